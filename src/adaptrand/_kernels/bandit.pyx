# cython: boundscheck=False, wraparound=False, auto_pickle=False
"""The bandits' loop and memory, and the probability of being best."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stddef cimport ptrdiff_t


cdef extern from "best.h" nogil:
    ctypedef struct ar_best
    void ar_best_prepare()
    ar_best *ar_best_new(ptrdiff_t n_arms, ptrdiff_t n_rows)
    void ar_best_free(ar_best *work)
    void ar_best_beta(ar_best *work, const double *pairs, double *best)
    void ar_best_normal(ar_best *work, const double *pairs, double *best)


cdef extern from "bandit.h" nogil:
    const double AR_LEAST_EIGENVALUE

    ctypedef enum ar_bandit_rule:
        pass

    ctypedef struct ar_bandit_memory:
        ar_bandit_rule rule
        ptrdiff_t n_paths, n_arms, n_features, n_cells, n_units, window, ring_length
        double *totals
        double *rounding
        double *at_batch
        ptrdiff_t *ring_arm
        ptrdiff_t *ring_seen
        double *ring_y
        double *ring_features
        double *change

    ctypedef struct ar_bandit_settings:
        ptrdiff_t burn_in, batch
        int exploration
        double mix, sigma, least_y, most_y
        const double *prior

    ctypedef struct ar_bandit_steps:
        ptrdiff_t n_steps
        const ptrdiff_t *starts
        const double *features
        const double *floor
        const double *epsilon
        const double *uniforms
        const double *outcomes
        ptrdiff_t outcomes_stride
        ptrdiff_t *arm
        double *laws

    ptrdiff_t ar_bandit_run(ar_bandit_memory *, const ar_bandit_settings *, const ar_bandit_steps *)
    void ar_bandit_all_totals(const ar_bandit_memory *, double *totals)
    void ar_bandit_learn(ar_bandit_memory *, ptrdiff_t n, const ptrdiff_t *times,
                         const ptrdiff_t *arm, const double *features, const double *y,
                         const double *previous)


ar_best_prepare()
LEAST_EIGENVALUE = AR_LEAST_EIGENVALUE
RULES = ("greedy", "neyman", "beta", "gaussian", "linear")


def totals_shape(rule, n_features):
    """The shape of one arm's totals."""
    return (n_features + 2,) * 2 if rule == "linear" else (3 if rule in RULES[:2] else 2,)


cdef void *data(array, shape, dtype, bint written) except? NULL:
    """The numbers of an array that the caller keeps alive, or NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    if array.shape != shape or array.dtype != dtype or not array.flags.aligned:
        raise ValueError(f"Expected {dtype.__name__} {shape}, not {array.dtype} {array.shape}.")
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | (PyBUF_WRITABLE if written else 0))
    cdef void *numbers = view.buf
    PyBuffer_Release(&view)
    return numbers


cdef double *floats(array, shape, bint written=False) except? NULL:
    return <double *>data(array, shape, np.float64, written)


cdef ptrdiff_t *below(array, shape, end, bint written=False) except? NULL:
    if array.size and not 0 <= array.min() <= array.max() < end:
        raise ValueError(f"Expected whole numbers from 0 to {end - 1}.")
    return <ptrdiff_t *>data(array, shape, np.intp, written)


cdef class Memory:
    """A view of a state's arrays, which change in place. window is 0 for none."""

    cdef ar_bandit_memory c
    cdef object arrays, shape

    def __init__(self, rule, n_paths, n_arms, n_features, n_units, window, arrays):
        self.arrays = arrays = dict(arrays)
        self.shape = shape = (n_paths, n_arms, *totals_shape(rule, n_features))
        self.c.rule = <ar_bandit_rule><int>RULES.index(rule)
        self.c.n_paths, self.c.n_arms, self.c.n_features = n_paths, n_arms, n_features
        self.c.n_cells = shape[2] * shape[2] if rule == "linear" else shape[2]
        self.c.n_units, self.c.window = n_units, window
        self.c.at_batch = floats(arrays.get("totals_at_batch"), shape, True)
        if not window:
            arrays["change"] = np.empty(shape[1:])
            self.c.change = floats(arrays["change"], shape[1:], True)
            self.c.totals = floats(arrays["totals"], shape, True)
            self.c.rounding = floats(arrays.get("totals_rounding"), shape, True)
            return
        self.c.ring_length = length = arrays["ring_y"].shape[1]
        self.c.ring_y = floats(arrays["ring_y"], (n_paths, length), True)
        self.c.ring_arm = below(arrays["ring_arm"], (n_paths, length), n_arms, True)
        self.c.ring_seen = below(arrays["ring_seen"], (n_paths, length), 2, True)
        if not n_features:
            arrays["ring_features"] = np.empty((length, 0))
        self.c.ring_features = floats(arrays["ring_features"], (length, n_features), True)

    cdef require_ring(self, n_more):
        if self.c.ring_length < min(self.c.n_units + n_more, self.c.window):
            raise ValueError("The ring is too short for its units.")

    def totals(self):
        result = np.empty(self.shape)
        cdef double *totals = floats(result, self.shape, True)
        with nogil:
            ar_bandit_all_totals(&self.c, totals)
        return result

    def learn(self, times, arm, features, y, previous):
        """Outcomes (paths x units; NaN for none) replace any previous ones."""
        cdef ptrdiff_t n = len(times)
        self.require_ring(0)
        shape = self.c.n_paths, n
        cdef ptrdiff_t *when = below(times, (n,), self.c.n_units if self.c.window else np.inf)
        cdef ptrdiff_t *arms = below(arm, shape, self.c.n_arms)
        cdef double *x = floats(features, (n, self.c.n_features))
        cdef double *now = floats(y, shape)
        cdef double *before = floats(previous, shape)
        with nogil:
            ar_bandit_learn(&self.c, n, when, arms, x, now, before)

    def run(self, starts, features, arm, uniforms, outcomes, laws, /, *, floor, epsilon, burn_in,
            batch, mix, bounds, prior=None, sigma=0.0, exploration=False):
        """Take the steps, up to one with an outcome out of bounds. Returns the units taken."""
        n, n_arms = len(features), self.c.n_arms
        self.require_ring(n)
        if starts[0] != 0 or starts[len(starts) - 1] != n or (np.diff(starts) < 0).any():
            raise ValueError("starts must rise from 0 to the number of units.")
        if (batch > 1 and self.c.at_batch == NULL) or (uniforms is not None and laws is None):
            raise ValueError("Batches need their totals, and draws need room for their laws.")
        if prior is None and RULES[self.c.rule] not in RULES[:2]:
            raise ValueError("Thompson sampling needs a prior.")
        if uniforms is not None:
            arm.fill(0)
        shape = self.c.n_paths, n
        is_shared = outcomes is None or outcomes.ndim == 2
        cdef ar_bandit_settings settings = ar_bandit_settings(
            burn_in, batch, exploration, mix, sigma, bounds[0], bounds[1],
            floats(prior, (n_arms, 2)),
        )
        cdef ar_bandit_steps steps = ar_bandit_steps(
            len(starts) - 1, below(starts, (len(starts),), n + 1),
            floats(features, (n, self.c.n_features)), floats(floor, (n,)), floats(epsilon, (n,)),
            floats(uniforms, shape),
            floats(outcomes, (n, n_arms) if is_shared else (*shape, n_arms)),
            0 if is_shared else n * n_arms,
            below(arm, shape, n_arms, True), floats(laws, (*shape, n_arms), True),
        )
        cdef ptrdiff_t taken
        with nogil:
            taken = ar_bandit_run(&self.c, &settings, &steps)
        if taken < 0:
            raise MemoryError
        return taken


def chance_of_best(pairs, bint is_beta):
    """The loop's quadrature alone, for arms x 2 parameters: (a, b), or (mean, sd)."""
    result = np.empty(len(pairs))
    cdef double *given = floats(pairs, (max(len(pairs), 1), 2))
    cdef double *best = floats(result, result.shape, True)
    cdef ar_best *work = ar_best_new(len(pairs), 1)
    if work == NULL:
        raise MemoryError
    with nogil:
        if is_beta:
            ar_best_beta(work, given, best)
        else:
            ar_best_normal(work, given, best)
        ar_best_free(work)
    return result
