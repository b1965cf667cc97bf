# cython: boundscheck=False, wraparound=False
"""Each arm's mean outcome over earlier groups."""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "running_mean.h" nogil:
    ptrdiff_t ar_mean_state_size(ptrdiff_t n_arms)
    void ar_running_mean(double *state, const ptrdiff_t *arm, const double *y,
                         const ptrdiff_t *starts, ptrdiff_t n_groups, ptrdiff_t n_arms,
                         double *predictions)


def check_rows(const ptrdiff_t[::1] arm not None, const double[::1] y not None,
               const ptrdiff_t[::1] starts not None, Py_ssize_t n_arms):
    """Refuse what would take a learner's kernel out of bounds."""
    cdef Py_ssize_t n = y.shape[0], n_groups = starts.shape[0] - 1, i
    if arm.shape[0] != n or n_groups < 1 or starts[0] != 0 or starts[n_groups] != n:
        raise ValueError("arm, y and starts must cover the same rows.")
    for i in range(n_groups):
        if starts[i] >= starts[i + 1]:
            raise ValueError("starts must increase.")
    for i in range(n):
        if not 0 <= arm[i] < n_arms:
            raise ValueError("An arm's code is out of range.")


class MeanState:
    """The running means, which continue from one call of run to the next."""

    def __init__(self, n_arms):
        self._n_arms = n_arms
        self._state = np.zeros(ar_mean_state_size(n_arms))

    def run(self, exog, arm, y, group_starts):
        """N x K predictions, 0 in a group with no past."""
        cdef Py_ssize_t n_arms = self._n_arms
        check_rows(arm, y, group_starts, n_arms)
        result = np.empty((len(y), n_arms))
        cdef const ptrdiff_t[::1] codes = arm, starts = group_starts
        cdef const double[::1] outcomes = y
        cdef double[::1] state = self._state
        cdef double[:, ::1] predictions = result
        with nogil:
            ar_running_mean(&state[0], &codes[0], &outcomes[0], &starts[0], starts.shape[0] - 1,
                            n_arms, &predictions[0, 0])
        return result
