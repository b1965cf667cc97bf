# cython: boundscheck=False, wraparound=False, auto_pickle=False
"""A block's assignments as pairs of half-block sums. See csrc/split.h and csrc/sweep.h."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

import numpy as np


cdef extern from "sweep.h" nogil:
    enum: AR_LEAF

    ctypedef struct ar_ranks:
        int units, arms
        int *left
        size_t size

    ctypedef struct ar_table:
        size_t size, n_points
        int levels
        size_t *nodes
        size_t *first

    ctypedef struct ar_split:
        ar_table rows, columns

    ctypedef struct ar_band:
        double low, high
        uint64_t stride
        uint64_t *kept
        size_t capacity, smallest, n_kept
        uint64_t below, inside
        double least, most

    ctypedef struct ar_counts:
        uint32_t *rows
        uint32_t *columns
        uint32_t *whole

    int ar_best_instruction_set()
    int ar_ranks_expand(const ar_ranks *, const uint32_t *, int64_t *)
    void ar_ranks_unrank(const ar_ranks *, const int64_t *, size_t, int32_t *)
    int ar_table_by_rank(const ar_table *, const uint32_t *, uint32_t *)
    int ar_split_build(ar_split *, const ar_ranks *, const ar_ranks *, const double *,
                       const double *, size_t)
    void ar_split_free(ar_split *)
    void ar_split_sample(const ar_split *, size_t, double *)
    size_t ar_split_accepted_columns(const ar_split *, size_t, double, int64_t *)
    int ar_sweep(const ar_split *, int, size_t, size_t, ar_band *, const ar_counts *)
    void ar_sweep_finish(const ar_split *, const ar_counts *)


# Those that this processor has, narrowest first. A set's position is its code.
INSTRUCTION_SETS = ("portable", "avx2", "avx512")[: ar_best_instruction_set() + 1]


cdef check(int failed):
    if failed:
        raise MemoryError("Out of memory while enumerating a block. Use a smaller block.")


cdef class _Ranks:
    """Its counts are a call's scratch, so each call makes its own."""

    cdef ar_ranks ranks
    cdef int[::1] left

    def __cinit__(self, counts, size_t size):
        self.left = np.array(counts, dtype=np.intc)
        self.ranks = ar_ranks(sum(counts), len(counts), &self.left[0], size)


def expand(counts, const uint32_t[::1] weights):
    """Units x arms: the total weight of the assignments, by rank, that put a unit in an arm."""
    cdef _Ranks own = _Ranks(counts, weights.shape[0])
    cdef int64_t[:, ::1] totals = np.zeros((own.ranks.units, own.ranks.arms), np.int64)
    cdef int failed
    with nogil:
        failed = ar_ranks_expand(&own.ranks, &weights[0], &totals[0, 0])
    check(failed)
    return totals.base


def unrank(counts, size, ranks):
    """The assignments at these places among the ``size`` that have these counts."""
    if len(ranks) and not 0 <= np.min(ranks) <= np.max(ranks) < size:
        raise IndexError("A rank is out of range.")
    cdef _Ranks own = _Ranks(counts, size)
    cdef const int64_t[::1] which = np.ascontiguousarray(ranks, dtype=np.int64)
    cdef int32_t[:, ::1] arm = np.empty((which.shape[0], own.ranks.units), np.int32)
    with nogil:
        ar_ranks_unrank(&own.ranks, &which[0], which.shape[0], &arm[0, 0])
    return arm.base


cdef class Split:
    cdef ar_split split
    cdef readonly size_t branches, column_points

    def __cinit__(self, const double[:, :, ::1] terms, const double[::1] offset,
                  row_counts, rows, column_counts, columns):
        cdef _Ranks first = _Ranks(row_counts, rows), second = _Ranks(column_counts, columns)
        cdef int failed
        with nogil:
            failed = ar_split_build(&self.split, &first.ranks, &second.ranks, &terms[0, 0, 0],
                                    &offset[0], terms.shape[2])
        check(failed)
        self.branches, self.column_points = self.split.rows.nodes[1], self.split.columns.n_points

    def __dealloc__(self):
        ar_split_free(&self.split)

    def sample(self, size_t size):
        cdef double[::1] out = np.empty(size)
        with nogil:
            ar_split_sample(&self.split, size, &out[0])
        return out.base

    def accepted_columns(self, size_t row, double cut):
        cdef int64_t[::1] found = np.empty(self.split.columns.size, dtype=np.int64)
        return found.base[: ar_split_accepted_columns(&self.split, row, cut, &found[0])]


cdef class Pass:
    """One thread's sweep of some of a split's branches."""

    cdef Split split
    cdef ar_band band
    cdef uint32_t[::1] rows, columns, whole
    cdef uint64_t[::1] values

    def __cinit__(self, Split split not None, double low, double high, uint64_t stride,
                  size_t capacity, size_t smallest):
        cdef ar_table *columns = &split.split.columns
        if smallest and smallest >= capacity:
            raise ValueError("capacity must exceed smallest.")
        self.split, self.values = split, np.empty(capacity + 1, np.uint64)
        self.rows = np.zeros(split.split.rows.nodes[0] * AR_LEAF, np.uint32)
        self.columns = np.zeros(columns.nodes[0] * AR_LEAF, np.uint32)
        self.whole = np.zeros(columns.first[columns.levels], np.uint32)
        self.band = ar_band(low, high, stride, &self.values[0], capacity, smallest, 0, 0, 0,
                            INFINITY, -INFINITY)

    cdef ar_counts counts(self) noexcept:
        return ar_counts(&self.rows[0], &self.columns[0], &self.whole[0])

    def run(self, int instruction_set, size_t first, size_t last):
        cdef ar_counts counts = self.counts()
        cdef int failed
        last = min(last, self.split.branches)
        with nogil:
            failed = ar_sweep(&self.split.split, instruction_set, first, last, &self.band, &counts)
        check(failed)

    def found(self):
        """The numbers below and inside the band, its least and most, and the values kept."""
        kept = self.values.base[: self.band.n_kept].view(float).copy()
        return self.band.below, self.band.inside, self.band.least, self.band.most, kept

    def finish(self):
        """By rank, each row's and each column's count of pairs at or below ``low``."""
        cdef ar_split *split = &self.split.split
        cdef ar_counts counts = self.counts()
        cdef uint32_t[::1] rows = np.empty(split.rows.size, np.uint32)
        cdef uint32_t[::1] columns = np.empty(split.columns.size, np.uint32)
        cdef int failed
        with nogil:
            ar_sweep_finish(split, &counts)
            failed = (ar_table_by_rank(&split.rows, counts.rows, &rows[0])
                      or ar_table_by_rank(&split.columns, counts.columns, &columns[0]))
        check(failed)
        return rows.base, columns.base
