# cython: boundscheck=False, wraparound=False
"""The acceptance rule on a short list of assignments. See csrc/listed.h."""

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t

import numpy as np


cdef extern from "listed.h" nogil:
    ctypedef struct ar_listed:
        size_t size, units, arms, dim
        const int32_t *arm
        const double *sums
        size_t best
        double threshold

    double ar_with_ties(double cut)
    int ar_listed_accept(const ar_listed *, const double *, size_t, int32_t *, int32_t *, double *)
    void ar_add_to_arms(const ptrdiff_t *, const double *, size_t, size_t, size_t, size_t,
                        double *, ptrdiff_t *)


def with_ties(double cut):
    return ar_with_ties(cut)


def accept(const int32_t[:, ::1] arm, size_t arms, const double[:, ::1] sums,
           const double[:, ::1] offsets, size_t best, double threshold):
    cdef size_t paths = offsets.shape[0]
    cdef ar_listed listed = ar_listed(
        arm.shape[0], arm.shape[1], arms, sums.shape[0], &arm[0, 0], &sums[0, 0], best, threshold
    )
    cdef int32_t[:, ::1] accepted = np.empty((paths, listed.size), dtype=np.int32)
    cdef int32_t[::1] n_accepted = np.empty(paths, dtype=np.int32)
    cdef double[:, :, ::1] marginals = np.empty((paths, listed.units, arms))
    cdef int failed
    with nogil:
        failed = ar_listed_accept(
            &listed, &offsets[0, 0], paths, &accepted[0, 0], &n_accepted[0], &marginals[0, 0, 0]
        )
    if failed:
        raise MemoryError("Out of memory while scoring a block's assignments.")
    return accepted.base, n_accepted.base, marginals.base


def add_to_arms(const ptrdiff_t[:, ::1] arm, const double[:, ::1] x, double[:, :, ::1] sums,
                ptrdiff_t[:, ::1] counts):
    ar_add_to_arms(&arm[0, 0], &x[0, 0], arm.shape[0], arm.shape[1], sums.shape[1], x.shape[1],
                   &sums[0, 0, 0], &counts[0, 0])
