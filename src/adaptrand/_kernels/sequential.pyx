# cython: boundscheck=False, wraparound=False
"""The loops of the designs that assign by covariates. csrc/sequential.h describes the arrays."""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "sequential.h" nogil:
    const double AR_RANK_TOLERANCE, AR_CONSTANT_TOLERANCE
    ctypedef struct ar_run:
        ptrdiff_t paths, units, arms
        ptrdiff_t *arm
        const double *uniforms
        double *law
    ctypedef struct ar_coin:
        ptrdiff_t n_cells, per_unit
        const double *weights
        const double *ratio
        const double *scale
        double at_random, preferred, tie
        int by_range
    ctypedef struct ar_blocks:
        ptrdiff_t n_strata
        ptrdiff_t *left
        ptrdiff_t *block
        ptrdiff_t *opened
    ctypedef struct ar_past:
        ptrdiff_t width, seen, rows
        const double *origin
        double *mean
        double *root
        ptrdiff_t most
        double *sums
        ptrdiff_t *counts
    void ar_minimize(const ar_run *, const ar_coin *, const ptrdiff_t *, ptrdiff_t *)
    void ar_fill_blocks(const ar_run *, const ar_blocks *, const ptrdiff_t *, const ptrdiff_t *,
                        const ptrdiff_t *, ptrdiff_t *)
    void ar_absorb(ar_past *, double *, ptrdiff_t)
    int ar_atkinson(const ar_run *, ar_past *, const double *, double, double *)
    int ar_pairwise(const ar_run *, ar_past *, const double *, const ptrdiff_t *, ptrdiff_t, double)


RANK_TOLERANCE = AR_RANK_TOLERANCE
CONSTANT_TOLERANCE = AR_CONSTANT_TOLERANCE


cdef void *address(array, dtype, tuple shape) except? NULL:
    """Of an array that the caller keeps alive."""
    if array.shape != shape or array.dtype != dtype or not array.flags.c_contiguous:
        raise ValueError(f"Expected a contiguous {np.dtype(dtype)} array of shape {shape}.")
    return <void *><size_t>array.ctypes.data


cdef double *reals(array, tuple shape) except? NULL:
    return <double *>address(array, np.float64, shape)


cdef ptrdiff_t *whole(array, tuple shape, below=None) except? NULL:
    if below is not None and not 0 <= array.min() <= array.max() < below:
        raise ValueError("A code is out of range.")
    return <ptrdiff_t *>address(array, np.intp, shape)


cdef start(ar_run *run, arm, uniforms, steps, arms):
    """Fill in the run, and return the array for its law."""
    paths, units = arm.shape
    law = np.empty((paths, units, arms))
    run.paths, run.units, run.arms = paths, units, arms
    run.arm = whole(arm, (paths, units), arms if uniforms is None else None)
    run.uniforms = NULL if uniforms is None else reals(uniforms, (paths, steps))
    run.law = reals(law, law.shape)
    return law


def minimize(arm, uniforms, cells, counts, weights, ratio, scale, at_random, preferred, tie,
             by_range):
    cdef ar_run run
    paths, units = arm.shape
    n_cells, per_unit, arms = counts.shape[1], len(weights), len(ratio)
    law = start(&run, arm, uniforms, units, arms)
    cdef ar_coin coin = ar_coin(
        n_cells, per_unit, reals(weights, (per_unit,)), reals(ratio, (arms,)),
        reals(scale, (arms,)), at_random, preferred, tie, by_range,
    )
    cdef ptrdiff_t *own = whole(cells, (units, per_unit), n_cells)
    cdef ptrdiff_t *tally = whole(counts, (paths, n_cells, arms))
    with nogil:
        ar_minimize(&run, &coin, own, tally)
    return law


def fill_blocks(arm, uniforms, strata, smallest, copies, left, block, opened):
    cdef ar_run run
    paths, units = arm.shape
    n_strata, arms, group = left.shape[1], len(smallest), np.empty(arm.shape, np.intp)
    places = start(&run, arm, uniforms, units, arms)
    cdef ar_blocks blocks = ar_blocks(
        n_strata, whole(left, (paths, n_strata, arms)), whole(block, (paths, n_strata)),
        whole(opened, (paths,)),
    )
    cdef ptrdiff_t *own = whole(strata, (units,), n_strata)
    cdef ptrdiff_t *least = whole(smallest, (arms,))
    cdef ptrdiff_t *times = whole(copies, arm.shape)
    cdef ptrdiff_t *numbers = whole(group, arm.shape)
    with nogil:
        ar_fill_blocks(&run, &blocks, own, least, times, numbers)
    return places, group


cdef recall(ar_past *past, arm, seen, shared, by_path):
    """Fill in the past, and give it a triangular root with room for the new units."""
    paths, units = arm.shape
    earlier, width = np.array(shared["root"], order="C"), len(shared["mean"])
    root = np.zeros((min(width, len(earlier) + units), width))
    past[0] = ar_past(
        width, seen, 0, reals(shared["origin"], (width,)), reals(shared["mean"], (width,)),
        reals(root, root.shape), len(root), reals(by_path["sums"], (paths, 2, width)),
        whole(by_path["counts"], (paths, 2)),
    )
    ar_absorb(past, reals(earlier, (len(earlier), width)), len(earlier))
    shared["root"] = root


def atkinson(arm, uniforms, x, seen, shared, paths, double floor):
    cdef ar_run run
    cdef ar_past past
    cdef double last[2]
    cdef int failed
    law = start(&run, arm, uniforms, len(x), 2)
    recall(&past, arm, seen, shared, paths)
    cdef double *features = reals(x, (run.units, past.width))
    last[0] = last[1] = 0
    with nogil:
        failed = ar_atkinson(&run, &past, features, floor, last)
    if failed:
        raise MemoryError
    return law, last[0], last[1]


def pairwise(arm, uniforms, x, starts, seen, shared, paths, double q):
    cdef ar_run run
    cdef ar_past past
    cdef ptrdiff_t steps = len(starts) - 1
    cdef int failed
    law, sizes = start(&run, arm, uniforms, steps, 2), np.diff(starts)
    if starts[0] or starts[steps] != run.units or not 1 <= sizes.min() <= sizes.max() <= 2:
        raise ValueError("starts must divide the units into ones and twos.")
    recall(&past, arm, seen, shared, paths)
    cdef double *features = reals(x, (run.units, past.width))
    cdef ptrdiff_t *offsets = whole(starts, (steps + 1,))
    with nogil:
        failed = ar_pairwise(&run, &past, features, offsets, steps, q)
    if failed:
        raise MemoryError
    return law
