# cython: boundscheck=False, wraparound=False, auto_pickle=True
"""A one-pass, centred, mergeable accumulator of scores. See csrc/moments.h for "parts"."""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "moments.h" nogil:
    ctypedef struct ar_units:
        ptrdiff_t n_arms, n_groups
        const ptrdiff_t *starts
        const ptrdiff_t *arm
        const double *y
        const double *propensity
        const double *weights
        const double *predictions

    ctypedef struct ar_spread:
        int residual, group_means
        double total_weight

    ctypedef struct ar_tally:
        ptrdiff_t groups
        double weight, largest_weight

    void ar_merge_cell(double *into, const double *other, ptrdiff_t d)
    int ar_accumulate(const ar_units *units, const ar_spread *spread, const ptrdiff_t *slots,
                      double *cells, double *sums, ar_tally *tally)


cdef class Moments:
    """Means and covariance of the scores, from whole groups added in any order.

    The b weights need the total weight. If it is given they are applied as groups arrive.
    If not, one cell is kept for each group size, and units cannot have weights.
    """

    cdef readonly Py_ssize_t n_arms, n_groups
    cdef readonly bint residual, b_weighted
    cdef readonly double weight, largest_weight, total_weight
    cdef object sums
    cdef dict cells  # by group size, or one cell under 0

    def __init__(self, Py_ssize_t n_arms, *, bint residual=False, bint b_weighted=False,
                 double total_weight=0):
        if n_arms < 1:
            raise ValueError("n_arms must be positive.")
        self.n_arms, self.residual, self.b_weighted = n_arms, residual, b_weighted
        self.total_weight = total_weight if b_weighted else 0
        self.sums = np.zeros((3, n_arms + 1))
        self.cells = {}

    def add(self, const ptrdiff_t[::1] arm not None, const double[::1] y not None,
            const double[::1] propensity not None, const ptrdiff_t[::1] starts not None,
            const double[::1] weights=None, const double[:, ::1] predictions=None):
        """Add the groups whose rows run from starts[t] to starts[t + 1]."""
        cdef Py_ssize_t n = y.shape[0], n_groups = starts.shape[0] - 1, d = self.n_arms + 1, i
        if (arm.shape[0] != n or propensity.shape[0] != n
                or (weights is not None and weights.shape[0] != n)
                or (predictions is not None
                    and (predictions.shape[0] != n or predictions.shape[1] != self.n_arms))):
            raise ValueError("The arrays' shapes do not match.")
        if n_groups < 1:
            return
        if starts[0] < 0 or starts[n_groups] > n:
            raise ValueError("starts lies outside the rows.")
        for i in range(n_groups):
            if starts[i] >= starts[i + 1]:
                raise ValueError("starts must increase.")
        for i in range(starts[0], starts[n_groups]):
            if not 0 <= arm[i] < self.n_arms:
                raise ValueError("An arm's code is out of range.")

        cdef const ptrdiff_t[::1] slots
        cdef const ptrdiff_t *first_slot = NULL
        keys = [0]
        if self.b_weighted and self.total_weight == 0:
            if weights is not None:
                raise ValueError("b weights with unit weights need total_weight in advance.")
            sizes, slots = np.unique(np.diff(starts), return_inverse=True)
            keys, first_slot = sizes.tolist(), &slots[0]
        fresh = np.zeros((len(keys), 1 + d + d * d))

        cdef double[:, ::1] cells = fresh, sums = self.sums
        cdef ar_units units
        units.n_arms, units.n_groups = self.n_arms, n_groups
        units.starts, units.arm = &starts[0], &arm[0]
        units.y, units.propensity = &y[0], &propensity[0]
        units.weights = &weights[0] if weights is not None else NULL
        units.predictions = &predictions[0, 0] if predictions is not None else NULL
        cdef ar_spread spread = ar_spread(self.residual, self.b_weighted, self.total_weight)
        cdef ar_tally tally = ar_tally(self.n_groups, self.weight, self.largest_weight)
        cdef int status
        with nogil:
            status = ar_accumulate(&units, &spread, first_slot, &cells[0, 0], &sums[0, 0], &tally)
        if status:
            raise MemoryError(f"No memory for the moments of {self.n_arms} arms.")
        self.n_groups, self.weight = tally.groups, tally.weight
        self.largest_weight = tally.largest_weight
        for i, key in enumerate(keys):
            self._absorb(key, fresh[i])

    cdef _absorb(self, key, cell):
        cdef double[::1] into, other
        if key in self.cells:
            into, other = self.cells[key], cell
            ar_merge_cell(&into[0], &other[0], self.n_arms + 1)
        else:
            self.cells[key] = cell.copy()

    def merge(self, Moments other not None):
        """Add every group of another accumulator."""
        if other is self or (
            (other.n_arms, other.residual, other.b_weighted, other.total_weight)
            != (self.n_arms, self.residual, self.b_weighted, self.total_weight)
        ):
            raise ValueError("Only another accumulator with the same settings can be merged.")
        for key, cell in other.cells.items():
            self._absorb(key, cell)
        self.sums += other.sums
        self.n_groups += other.n_groups
        self.weight += other.weight
        self.largest_weight = max(self.largest_weight, other.largest_weight)

    def mean(self):
        """The weighted mean of the scores, in parts."""
        return (self.sums[0] + self.sums[1]) / self.weight

    def magnitude(self):
        """For each part, the root sum of squares of w y / e over the total weight."""
        return np.sqrt(self.sums[2]) / self.weight

    def covariance(self):
        """The estimated covariance of mean(), which is V / T."""
        cdef Py_ssize_t d = self.n_arms + 1
        if self.n_groups < 2:
            raise ValueError("A covariance needs two groups of positive weight.")
        if not self.b_weighted:
            scale = self.n_groups / (self.n_groups - 1.0) / self.weight / self.weight
            return self.cells[0][1 + d:].reshape(d, d) * scale
        if 2 * self.largest_weight >= (self.total_weight or self.weight):
            raise ValueError("b weights need every group to hold less than half the weight.")
        centre = self.sums[1] / self.weight if self.residual else self.mean()
        total, mass = np.zeros((d, d)), 1.0
        for size, cell in self.cells.items():
            share = size / self.weight
            factor = share * share / (1 - 2 * share) if size else 1.0
            offset = cell[1:1 + d] - centre
            total += factor * (cell[1 + d:].reshape(d, d) + cell[0] * np.outer(offset, offset))
            mass += factor * cell[0]
        return total / mass
