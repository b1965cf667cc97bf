# cython: boundscheck=False, wraparound=False
"""A block's assignments as pairs of half-block sums. See csrc/split.h and csrc/sweep.h."""

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

import numpy as np


cdef extern from "sweep.h" nogil:
    enum: AR_LEAF

    ctypedef struct ar_table:
        int units, arms
        size_t size, leaves
        uint32_t *rank

    ctypedef struct ar_split:
        ar_table rows, columns

    ctypedef struct ar_band:
        double low, high
        uint64_t stride
        double *kept
        size_t capacity, n_kept
        uint64_t inside
        double least, most

    int ar_best_instruction_set()
    int ar_table_expand(const ar_table *, const uint32_t *, int64_t *)
    void ar_table_unrank(const ar_table *, uint64_t, int *, int32_t *)
    int ar_split_build(ar_split *, const double *, const double *, int, int,
                       const int *, size_t, const int *, size_t)
    void ar_split_free(ar_split *)
    void ar_split_sample(const ar_split *, size_t, double *)
    size_t ar_split_accepted_columns(const ar_split *, size_t, double, uint32_t *)
    int ar_sweep(const ar_split *, int, size_t, size_t, ar_band *, uint32_t *, uint32_t *)


LEAF = AR_LEAF
# Those that this processor has, narrowest first. A set's position is its code.
INSTRUCTION_SETS = ("portable", "avx2", "avx512")[: ar_best_instruction_set() + 1]


cdef check(int failed):
    if failed:
        raise MemoryError("Out of memory while enumerating a block. Use a smaller block.")


cdef class Split:
    cdef ar_split split
    cdef readonly size_t rows, columns, row_leaves, column_leaves

    def __cinit__(self, const double[:, :, ::1] terms, const double[::1] offset,
                  row_counts, size_t rows, column_counts, size_t columns):
        cdef const int[:, ::1] counts = np.array([row_counts, column_counts], dtype=np.intc)
        cdef int failed
        with nogil:
            failed = ar_split_build(
                &self.split, &terms[0, 0, 0], &offset[0], <int>terms.shape[1], <int>terms.shape[2],
                &counts[0, 0], rows, &counts[1, 0], columns,
            )
        check(failed)
        self.rows, self.row_leaves = rows, self.split.rows.leaves
        self.columns, self.column_leaves = columns, self.split.columns.leaves

    def __dealloc__(self):
        ar_split_free(&self.split)

    def sample(self, double[::1] out):
        if out.shape[0]:
            with nogil:
                ar_split_sample(&self.split, out.shape[0], &out[0])

    def sweep(self, int instruction_set, size_t first, size_t last, double low, double high,
              uint64_t stride, size_t capacity, uint32_t[::1] row_counts):
        cdef uint32_t[::1] column_counts = np.zeros(self.column_leaves * AR_LEAF, dtype=np.uint32)
        cdef double[::1] kept = np.empty(capacity + 1)
        cdef ar_band band = ar_band(low, high, stride, &kept[0], capacity, 0, 0, 0, 0)
        cdef int failed
        with nogil:
            failed = ar_sweep(
                &self.split, instruction_set, first, last, &band, &row_counts[0], &column_counts[0]
            )
        check(failed)
        values = kept.base[: band.n_kept].copy()
        return column_counts.base, band.inside, band.least, band.most, values

    def expand(self, const uint32_t[::1] row_counts, const uint32_t[::1] column_counts):
        cdef ar_table *rows = &self.split.rows
        cdef ar_table *columns = &self.split.columns
        cdef int64_t[:, ::1] totals = np.zeros((rows.units + columns.units, rows.arms), np.int64)
        cdef int failed
        with nogil:
            failed = (ar_table_expand(rows, &row_counts[0], &totals[0, 0])
                      or ar_table_expand(columns, &column_counts[0], &totals[rows.units, 0]))
        check(failed)
        return totals.base

    def by_rank(self, const uint32_t[::1] counts, bint of_columns=False):
        cdef ar_table *table = &self.split.columns if of_columns else &self.split.rows
        cdef int64_t[::1] ranked = np.empty(table.size, dtype=np.int64)
        cdef size_t slot
        for slot in range(table.size):
            ranked[table.rank[slot]] = counts[slot]
        return ranked.base

    def accepted(self, size_t row, double cut, const int64_t[::1] which):
        cdef ar_table *rows = &self.split.rows
        cdef ar_table *columns = &self.split.columns
        cdef uint32_t[::1] found = np.empty(self.columns, dtype=np.uint32)
        cdef int[::1] scratch = np.empty(rows.arms, dtype=np.intc)
        cdef int32_t[:, ::1] arm = np.empty((which.shape[0], rows.units + columns.units), np.int32)
        cdef int64_t n_found = ar_split_accepted_columns(&self.split, row, cut, &found[0])
        cdef Py_ssize_t k
        for k in range(which.shape[0]):
            if not 0 <= which[k] < n_found:
                raise IndexError(f"Row {row} accepts {n_found} columns, not {which[k] + 1}.")
            ar_table_unrank(rows, row, &scratch[0], &arm[k, 0])
            ar_table_unrank(columns, found[which[k]], &scratch[0], &arm[k, rows.units])
        return arm.base
