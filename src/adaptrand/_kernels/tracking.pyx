# cython: boundscheck=False, wraparound=False
"""Predictions that follow a drift."""

import numpy as np

from adaptrand._kernels.running_mean import check_rows

from libc.stddef cimport ptrdiff_t


cdef extern from "tracking.h" nogil:
    ctypedef struct ar_tracking_rows:
        ptrdiff_t n_arms, n_groups
        const ptrdiff_t *starts
        const ptrdiff_t *arm
        const double *y
        const double *regression

    ptrdiff_t ar_tracking_state_size(ptrdiff_t n_arms)
    void ar_tracking(double *state, const ar_tracking_rows *rows, double *predictions)


class Trackers:
    """The levels, offsets and losses, which continue from one call of run to the next."""

    def __init__(self, n_arms):
        self._n_arms = n_arms
        self._state = np.zeros(ar_tracking_state_size(n_arms))

    def run(self, regression, arm, y, group_starts):
        """N x K predictions, 0 in a group with no past. regression is LinearState's, or None."""
        check_rows(arm, y, group_starts, self._n_arms)
        result = np.empty((len(y), self._n_arms))
        cdef const ptrdiff_t[::1] codes = arm, starts = group_starts
        cdef const double[::1] outcomes = y
        cdef const double[:, ::1] regressed
        cdef double[::1] state = self._state
        cdef double[:, ::1] predictions = result
        cdef ar_tracking_rows rows = ar_tracking_rows(
            self._n_arms, starts.shape[0] - 1, &starts[0], &codes[0], &outcomes[0], NULL
        )
        if regression is not None:
            if np.shape(regression) != result.shape:
                raise ValueError("regression must have a row for each unit and a column per arm.")
            regressed = regression
            rows.regression = &regressed[0, 0]
        with nogil:
            ar_tracking(&state[0], &rows, &predictions[0, 0])
        return result
