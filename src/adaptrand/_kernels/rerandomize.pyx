# cython: boundscheck=False, wraparound=False, auto_pickle=False
"""Sequential rerandomization of consecutive blocks. csrc/rerandomize.h describes the arrays."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t

import numpy as np


cdef extern from "rerandomize.h" nogil:
    ctypedef struct ar_run:
        ptrdiff_t paths, units, arms
        ptrdiff_t *arm
        const double *uniforms
        double *law
    ctypedef struct ar_past:
        ptrdiff_t width, seen, rows
        const double *origin
        double *mean
        double *root
        ptrdiff_t most
        double *sums
        ptrdiff_t *counts
    ctypedef struct ar_half:
        size_t units
        const int *counts
        const size_t *starts
        const int32_t *arm
    ctypedef struct ar_halves:
        size_t size, splits, arms
        ar_half half[2]
        const size_t *row_order
        int as_listed
    ctypedef struct ar_assignments:
        size_t size
        const int *counts
        const int32_t *listed
        ar_halves halves
    ctypedef struct ar_rounding:
        const ar_assignments *assignments
        double weight
        size_t best
        double threshold
    ctypedef struct ar_metric:
        ptrdiff_t arms
        int carry
        ptrdiff_t sets
        const ptrdiff_t *set_of
        const double *weights
    ctypedef struct ar_rerandomization:
        ar_metric metric
        double floor
        const double *shares
        const ar_rounding *roundings
        const ptrdiff_t *first_rounding
        int instruction_set
    ctypedef struct ar_stretch:
        ptrdiff_t blocks
        const ptrdiff_t *kind
        const ptrdiff_t *starts
        const ptrdiff_t *rows
        const double *x
        ptrdiff_t n_uniforms
    void ar_absorb(ar_past *, double *, ptrdiff_t)
    ptrdiff_t ar_rerandomize(const ar_run *, const ar_rerandomization *, const ar_stretch *,
                             ar_past *)


cdef void *address(array, dtype, tuple shape) except? NULL:
    """Of an array that the caller keeps alive."""
    if array.shape != shape or array.dtype != dtype or not array.flags.c_contiguous:
        raise ValueError(f"Expected a contiguous {np.dtype(dtype)} array of shape {shape}.")
    return <void *><size_t>array.ctypes.data


cdef class _Owner:
    cdef list arrays

    def __cinit__(self):
        self.arrays = []

    cdef void *keep(self, values, dtype) except? NULL:
        """The address of these values, for as long as this object lives."""
        array = np.ascontiguousarray(values, dtype=dtype)
        self.arrays.append(array)
        return <void *><size_t>array.ctypes.data


cdef class Assignments(_Owner):
    """Those with given arm counts."""

    cdef ar_assignments own

    @staticmethod
    def from_list(counts, listed):
        cdef Assignments made = Assignments()
        made.own.size = len(listed)
        made.own.counts = <int *>made.keep(counts, np.intc)
        made.own.listed = <int32_t *>made.keep(listed, np.int32)
        return made

    @staticmethod
    def from_halves(counts, size, rows, columns, row_order, as_listed):
        cdef Assignments made = Assignments()
        cdef ar_halves *halves = &made.own.halves
        made.own.size = halves.size = size
        made.own.counts = <int *>made.keep(counts, np.intc)
        halves.splits = len(rows.counts)
        halves.arms = len(counts)
        halves.half[0] = made.half(rows)
        halves.half[1] = made.half(columns)
        halves.row_order = <size_t *>made.keep(row_order, np.uintp)
        halves.as_listed = as_listed
        return made

    cdef ar_half half(self, half) except *:
        return ar_half(
            half.arm.shape[1],
            <int *>self.keep(half.counts, np.intc),
            <size_t *>self.keep(half.starts, np.uintp),
            <int32_t *>self.keep(half.arm.T, np.int32),
        )


cdef class Rerandomization(_Owner):
    """A design, with the roundings of each kind of block that it will meet."""

    cdef ar_rerandomization own
    cdef ar_rounding *roundings
    cdef list kinds  # keeps their assignments alive
    cdef Py_ssize_t width

    def __init__(self, kinds, shares, floor, carry, set_of, weights, instruction_set):
        self.kinds = list(kinds)
        self.width = len(set_of)
        roundings = [rounding for kind in self.kinds for rounding in kind]
        self.roundings = <ar_rounding *>PyMem_Malloc(len(roundings) * sizeof(ar_rounding))
        if not self.roundings:
            raise MemoryError
        for r, (assignments, weight, (best, threshold)) in enumerate(roundings):
            self.roundings[r] = ar_rounding(
                &(<Assignments?>assignments).own, weight, best, threshold
            )
        first_rounding = np.cumsum([0, *map(len, self.kinds)])
        self.own.roundings = self.roundings
        self.own.first_rounding = <ptrdiff_t *>self.keep(first_rounding, np.intp)
        self.own.metric = ar_metric(
            len(shares), carry, len(weights), <ptrdiff_t *>self.keep(set_of, np.intp),
            <double *>self.keep(weights, float),
        )
        self.own.floor = floor
        self.own.shares = <double *>self.keep(shares, float)
        self.own.instruction_set = instruction_set

    def __dealloc__(self):
        PyMem_Free(self.roundings)

    def take(self, blocks, kind, seen, shared, sums, counts, uniforms, arm, law):
        """Advance ``sums`` and ``counts``, and write the blocks' rows of ``arm`` and ``law``.

        Returns how many blocks were possible, and the new mean and root.
        """
        cdef _Owner inputs = _Owner()
        cdef ptrdiff_t taken
        paths, units = arm.shape
        arms, width = self.own.metric.arms, self.width
        n_uniforms = 3 * len(blocks) + len(blocks.rows) if self.own.floor else 2 * len(blocks)
        cdef ar_run run = ar_run(
            paths, units, arms, <ptrdiff_t *>address(arm, np.intp, (paths, units)), NULL,
            <double *>address(law, float, (paths, units, arms)),
        )
        if uniforms is not None:
            run.uniforms = <double *>address(uniforms, float, (paths, n_uniforms))
        cdef ar_stretch stretch = ar_stretch(
            len(blocks), <ptrdiff_t *>inputs.keep(kind, np.intp),
            <ptrdiff_t *>inputs.keep(blocks.starts, np.intp),
            <ptrdiff_t *>inputs.keep(blocks.rows, np.intp),
            <double *>inputs.keep(blocks.features, float), n_uniforms,
        )
        mean, root = shared["mean"].copy(), np.zeros((width, width))
        cdef ar_past past = ar_past(
            width, seen, 0, <double *>address(shared["origin"], float, (width,)),
            <double *>address(mean, float, (width,)),
            <double *>address(root, float, (width, width)), width,
            <double *>address(sums, float, (paths, arms, width)),
            <ptrdiff_t *>address(counts, np.intp, (paths, arms)),
        )
        earlier = np.array(shared["root"], order="C")
        ar_absorb(&past, <double *>address(earlier, float, (len(earlier), width)), len(earlier))
        with nogil:
            taken = ar_rerandomize(&run, &self.own, &stretch, &past)
        if taken < 0:
            raise MemoryError("Out of memory while scoring a block's assignments.")
        return taken, mean, root[: past.rows]
