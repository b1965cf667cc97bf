# cython: boundscheck=False, wraparound=False
"""Each arm's mean outcome over earlier groups."""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "running_mean.h" nogil:
    int ar_running_mean(const ptrdiff_t *arm, const double *y, const ptrdiff_t *starts,
                        ptrdiff_t n_groups, ptrdiff_t n_arms, double *predictions)


def running_mean(const ptrdiff_t[::1] arm not None, const double[::1] y not None,
                 const ptrdiff_t[::1] starts not None, Py_ssize_t n_arms):
    """N x K predictions, 0 in the first group."""
    cdef Py_ssize_t n = y.shape[0], n_groups = starts.shape[0] - 1, i
    if arm.shape[0] != n or n_groups < 1 or starts[0] != 0 or starts[n_groups] != n:
        raise ValueError("arm, y and starts must cover the same rows.")
    for i in range(n_groups):
        if starts[i] >= starts[i + 1]:
            raise ValueError("starts must increase.")
    for i in range(n):
        if not 0 <= arm[i] < n_arms:
            raise ValueError("An arm's code is out of range.")
    result = np.empty((n, n_arms))
    cdef double[:, ::1] predictions = result
    cdef int status
    with nogil:
        status = ar_running_mean(&arm[0], &y[0], &starts[0], n_groups, n_arms, &predictions[0, 0])
    if status:
        raise MemoryError(f"No memory for the running means of {n_arms} arms.")
    return result
