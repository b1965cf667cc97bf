# cython: boundscheck=False, wraparound=False
"""Each arm's ridge regression on earlier groups."""

import numpy as np

from adaptrand._kernels.running_mean import check_rows

from cpython.exc cimport PyErr_CheckSignals
from libc.stddef cimport ptrdiff_t


cdef extern from "running_linear.h" nogil:
    ctypedef struct ar_linear_rows:
        const double *x
        ptrdiff_t row_step, column_step
        const ptrdiff_t *arm
        const double *y

    ctypedef struct ar_linear:
        ptrdiff_t n_arms, n_covariates
        double *state
        double *scratch

    ptrdiff_t ar_linear_state_size(ptrdiff_t n_arms, ptrdiff_t n_covariates)
    ptrdiff_t ar_linear_scratch_size(ptrdiff_t n_covariates)
    const ptrdiff_t *ar_running_linear(const ar_linear *model, const ar_linear_rows *rows,
                                       const ptrdiff_t *starts, ptrdiff_t first, ptrdiff_t end,
                                       double *predictions)

    ctypedef struct ar_linear_paths:
        ptrdiff_t n_units, n_arms, n_covariates
        double *x
        double *inverse_sd
        const ptrdiff_t *group_end

    enum: AR_LINEAR_PADDING
    int ar_linear_prepare(const ar_linear_paths *, const ar_linear_rows *)
    int ar_running_linear_paths(const ar_linear_paths *, ptrdiff_t, const ptrdiff_t *,
                                const double *, double *, char *)


def run_paths(exog, arm, y, group_starts, n_arms):
    """What a new LinearState predicts on each path, and the paths where rounding could tell."""
    check_rows(arm[0], y[0], group_starts, n_arms)
    if arm.shape != y.shape or len(exog) != y.shape[1] or not 0 <= arm.min() <= arm.max() < n_arms:
        raise ValueError("exog, arm and y must cover the same rows, with arms' codes in range.")
    cdef const double[:, ::1] x = np.ascontiguousarray(exog, np.float64), outcomes = y
    cdef const ptrdiff_t[:, ::1] codes = arm
    cdef const ptrdiff_t[::1] ends = np.repeat(group_starts[1:], np.diff(group_starts))
    cdef double[:, ::1] shared = np.zeros((2, exog.size + AR_LINEAR_PADDING))
    cdef double[:, :, ::1] predictions = np.empty((*y.shape, n_arms))
    cdef ar_linear_rows rows = ar_linear_rows(&x[0, 0], x.shape[1], 1, NULL, NULL)
    cdef ar_linear_paths data = ar_linear_paths(
        x.shape[0], n_arms, x.shape[1], &shared[0, 0], &shared[1, 0], &ends[0]
    )
    cdef char[::1] fragile = np.zeros(len(y), np.int8)
    cdef int failed
    with nogil:
        failed = ar_linear_prepare(&data, &rows) or ar_running_linear_paths(
            &data, codes.shape[0], &codes[0, 0], &outcomes[0, 0], &predictions[0, 0, 0],
            &fragile[0]
        )
    if failed:
        raise MemoryError("Out of memory while fitting the running regressions.")
    return predictions.base, np.flatnonzero(fragile.base)


class LinearState:
    """The running regressions, which continue from one call of run to the next."""

    def __init__(self, n_arms, n_covariates):
        self._shape = n_arms, n_covariates
        self._state = np.zeros(ar_linear_state_size(n_arms, n_covariates))

    def run(self, exog, arm, y, group_starts):
        """N x K predictions, 0 in a group with no past. exog is read in place, in any layout."""
        n_arms, n_covariates = self._shape
        check_rows(arm, y, group_starts, n_arms)
        if np.shape(exog) != (len(y), n_covariates):
            raise ValueError(f"exog must have a row for each unit and {n_covariates} columns.")
        result = np.empty((len(y), n_arms))
        cdef const double[:, :] x = np.require(exog, np.float64, "A")
        cdef const ptrdiff_t[::1] codes = arm, starts = group_starts
        cdef const double[::1] outcomes = y
        cdef double[::1] state = self._state
        cdef double[::1] scratch = np.empty(ar_linear_scratch_size(n_covariates))
        cdef double[:, ::1] predictions = result
        cdef ptrdiff_t size = sizeof(double)
        cdef ar_linear model = ar_linear(n_arms, n_covariates, &state[0], &scratch[0])
        cdef ar_linear_rows rows = ar_linear_rows(
            &x[0, 0], x.strides[0] // size, x.strides[1] // size, &codes[0], &outcomes[0]
        )
        cdef const ptrdiff_t *next_start = &starts[0]
        # Pause for Ctrl-C after about the same amount of work, whatever the width.
        cdef ptrdiff_t first = 0, end, stride = 1 + 20_000_000 // (n_covariates + 2) ** 2
        while first < outcomes.shape[0]:
            end = min(first + stride, outcomes.shape[0])
            with nogil:
                next_start = ar_running_linear(&model, &rows, next_start, first, end,
                                               &predictions[0, 0])
            PyErr_CheckSignals()
            first = end
        return result
