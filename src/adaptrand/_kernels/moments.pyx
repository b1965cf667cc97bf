# cython: boundscheck=False, wraparound=False
"""Sums and cross-moments of scores, for a leading axis of replications. See csrc/moments.h."""

from collections import namedtuple

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "moments.h" nogil:
    ctypedef struct ar_units:
        ptrdiff_t n_units, n_arms
        const ptrdiff_t *arm
        const double *weights
        const double *predictions

    enum:
        AR_PREDICTED, AR_RESIDUAL, AR_SQUARES, AR_COUNT, AR_HIGHEST, AR_LOWEST, AR_LARGEST
        AR_RAREST, AR_PREDICTED_ERROR, AR_RESIDUAL_ERROR, AR_ROWS
        AR_PROFILE_COUNT, AR_PROFILE_HIGHEST, AR_PROFILE_LOWEST, AR_PROFILE_AT_HIGHEST
        AR_PROFILE_AT_LOWEST, AR_PROFILE_MEAN, AR_PROFILE_SQUARES, AR_PROFILE_CUBES
        AR_PROFILE_V2, AR_PROFILE_V3, AR_PROFILE_V4, AR_PROFILE_FIELDS
        AR_WEIGHT_TOTAL, AR_WEIGHT_SQUARES, AR_WEIGHT_MOST, AR_WEIGHT_LEAST, AR_WEIGHT_ROWS
        AR_LEFT_MEAN, AR_RIGHT_MEAN, AR_PRODUCTS

    void ar_score(const ar_units *, const double *, const double *, double *, double *)
    void ar_profile(const ar_units *, const double *, const double *, double *)
    void ar_received(const ar_units *, const double *, double *)
    bint ar_codes_in_range(const ptrdiff_t *, ptrdiff_t, ptrdiff_t)
    void ar_group_totals(const ar_units *, const double *, const ptrdiff_t *, ptrdiff_t, double *)
    void ar_over_probabilities(const ar_units *, const double *, const double *, const double *,
                               double *)
    void ar_weight_sums(const ar_units *, const double *, const ptrdiff_t *, ptrdiff_t, double *)
    void ar_cross_moments(const double *, const double *, const double *, ptrdiff_t, ptrdiff_t,
                          double *)
    void ar_axis_moments(const ptrdiff_t *, const double *, const double *, const double *,
                         ptrdiff_t, ptrdiff_t, double *)


ScoreSums = namedtuple(
    "ScoreSums", "predicted residual squares counts highest lowest largest rarest")
WeightTotals = namedtuple("WeightTotals", "total squares most least")


cdef const double[::1] _flat(array, shape):
    """The array's cells, if it is given and has this shape."""
    if array is None:
        return None
    if array.shape != shape:
        raise ValueError("The arrays' shapes do not match.")
    return np.ascontiguousarray(array).reshape(-1)


cdef const ptrdiff_t[::1] _codes(array, Py_ssize_t count):
    cdef const ptrdiff_t[::1] codes = np.ascontiguousarray(array).reshape(-1)
    if not ar_codes_in_range(&codes[0], codes.shape[0], count):
        raise ValueError("An arm's code is out of range.")
    return codes


cdef inline const double *_at(const double[::1] cells, Py_ssize_t offset) noexcept nogil:
    if cells is None:
        return NULL
    return &cells[offset]


cdef bint _differ(weights):
    """Whether each replication has weights of its own."""
    return weights is not None and weights.ndim == 2


cdef _check_starts(const ptrdiff_t[::1] starts, Py_ssize_t n):
    if not ar_codes_in_range(&starts[0], starts.shape[0], n + 1):
        raise ValueError("starts lies outside the rows.")


def received(arm, table not None):
    """Each unit's entry for its arm. The table may be one for all replications."""
    shape = arm.shape
    cdef Py_ssize_t n = shape[len(shape) - 1], n_arms = table.shape[table.ndim - 1], r
    cdef Py_ssize_t step = 0 if table.ndim == 2 else n * n_arms
    cdef const ptrdiff_t[::1] z = _codes(arm, n_arms)
    cdef const double[::1] cells = _flat(table, (*shape, n_arms) if step else (n, n_arms))
    entries = np.empty(shape)
    cdef double[::1] out = entries.reshape(-1)
    cdef ar_units units
    with nogil:
        for r in range(z.shape[0] // n if n else 0):
            units = ar_units(n, n_arms, &z[r * n], NULL, NULL)
            ar_received(&units, &cells[r * step], &out[r * n])
    return entries


def score(arm, y, propensity, weights, predictions, Py_ssize_t n_arms):
    """Each unit's w (y - m) / e, and the ScoreSums."""
    shape = arm.shape
    cdef Py_ssize_t n = shape[len(shape) - 1], d = n_arms + 1, r
    cdef const ptrdiff_t[::1] z = _codes(arm, n_arms)
    cdef const double[::1] outcome = _flat(y, shape), e = _flat(propensity, shape)
    cdef Py_ssize_t step = n if _differ(weights) else 0
    cdef const double[::1] w = _flat(weights, shape if _differ(weights) else (n,))
    cdef const double[::1] m = _flat(predictions, (*shape, n_arms))
    if outcome is None or e is None:
        raise ValueError("y and propensity are required.")
    residual, table = np.empty(shape), np.zeros((*shape[:len(shape) - 1], AR_ROWS, d))
    cdef double[::1] out = residual.reshape(-1)
    cdef double[:, ::1] cells = table.reshape(-1, AR_ROWS * d)
    cdef ar_units units
    with nogil:
        for r in range(cells.shape[0]):
            units = ar_units(n, n_arms, &z[r * n], _at(w, r * step), _at(m, r * n * n_arms))
            ar_score(&units, &outcome[r * n], &e[r * n], &out[r * n], &cells[r, 0])
    # Long doubles take back what was rounded away, so a stream's sums do not depend on its chunks.
    arms = table[..., :n_arms]
    return residual, ScoreSums(
        table[..., AR_PREDICTED, :].astype(np.longdouble) - table[..., AR_PREDICTED_ERROR, :],
        arms[..., AR_RESIDUAL, :].astype(np.longdouble) - arms[..., AR_RESIDUAL_ERROR, :],
        arms[..., AR_SQUARES, :],
        arms[..., AR_COUNT, :].astype(np.intp),
        arms[..., AR_HIGHEST, :],
        arms[..., AR_LOWEST, :],
        arms[..., AR_LARGEST, :],
        arms[..., AR_RAREST, :],
    )


def profile(arm, y not None, propensity not None, weights, predictions, Py_ssize_t n_arms):
    """The fields of the arms' profiles, by name."""
    shape = arm.shape
    cdef Py_ssize_t n = shape[len(shape) - 1], r
    cdef const ptrdiff_t[::1] z = _codes(arm, n_arms)
    cdef const double[::1] outcome = _flat(y, shape), e = _flat(propensity, shape)
    cdef Py_ssize_t step = n if _differ(weights) else 0
    cdef const double[::1] w = _flat(weights, shape if _differ(weights) else (n,))
    cdef const double[::1] m = _flat(predictions, (*shape, n_arms))
    records = np.zeros((*shape[:len(shape) - 1], n_arms, AR_PROFILE_FIELDS))
    cdef double[:, ::1] out = records.reshape(-1, n_arms * AR_PROFILE_FIELDS)
    cdef ar_units units
    with nogil:
        for r in range(out.shape[0]):
            units = ar_units(n, n_arms, &z[r * n], _at(w, r * step), _at(m, r * n * n_arms))
            ar_profile(&units, &outcome[r * n], &e[r * n], &out[r, 0])
    return {
        "count": records[..., AR_PROFILE_COUNT],
        "highest": records[..., AR_PROFILE_HIGHEST],
        "lowest": records[..., AR_PROFILE_LOWEST],
        "at_highest": records[..., AR_PROFILE_AT_HIGHEST],
        "at_lowest": records[..., AR_PROFILE_AT_LOWEST],
        "mean": records[..., AR_PROFILE_MEAN],
        "squares": records[..., AR_PROFILE_SQUARES],
        "cubes": records[..., AR_PROFILE_CUBES],
        "v2": records[..., AR_PROFILE_V2],
        "v3": records[..., AR_PROFILE_V3],
        "v4": records[..., AR_PROFILE_V4],
    }


def group_totals(arm, residual not None, weights, predictions,
                 const ptrdiff_t[::1] starts not None, Py_ssize_t n_arms):
    """The total score, in parts, of the rows from each starts[t] to starts[t + 1]."""
    shape = arm.shape
    cdef Py_ssize_t n = shape[len(shape) - 1], n_groups = starts.shape[0] - 1, d = n_arms + 1, r
    cdef const ptrdiff_t[::1] z = _codes(arm, n_arms)
    cdef const double[::1] given = _flat(residual, shape)
    cdef const double[::1] w = _flat(weights, (n,)), m = _flat(predictions, (*shape, n_arms))
    _check_starts(starts, n)
    totals = np.zeros((*shape[:len(shape) - 1], n_groups, d))
    cdef double[::1] out = totals.reshape(-1)
    cdef ar_units units
    with nogil:
        for r in range(z.shape[0] // n if n else 0):
            units = ar_units(n, n_arms, &z[r * n], _at(w, 0), _at(m, r * n * n_arms))
            ar_group_totals(&units, &given[r * n], &starts[0], n_groups, &out[r * n_groups * d])
    return totals


def over_probabilities(arm, propensity not None, table, values, Py_ssize_t n_arms):
    """For each arm, the sum over all units of values / e(arm)."""
    shape = arm.shape
    cdef Py_ssize_t n = shape[len(shape) - 1], r
    cdef const ptrdiff_t[::1] z = _codes(arm, n_arms)
    cdef const double[::1] e = _flat(propensity, shape), every = _flat(table, (*shape, n_arms))
    cdef const double[::1] given = _flat(values, shape)
    if table is None and n_arms != 2:
        raise ValueError("More than two arms need a table of probabilities.")
    sums = np.zeros((*shape[:len(shape) - 1], n_arms))
    cdef double[:, ::1] out = sums.reshape(-1, n_arms)
    cdef ar_units units
    with nogil:
        for r in range(out.shape[0]):
            units = ar_units(n, n_arms, &z[r * n], NULL, NULL)
            ar_over_probabilities(
                &units, &e[r * n], _at(every, r * n * n_arms), _at(given, r * n), &out[r, 0])
    return sums


def weight_sums(arm, propensity not None, const ptrdiff_t[::1] starts not None, Py_ssize_t n_arms):
    """The WeightTotals of the inverse-propensity weights."""
    shape = arm.shape
    cdef Py_ssize_t n = shape[len(shape) - 1], r
    cdef const ptrdiff_t[::1] z = _codes(arm, n_arms)
    cdef const double[::1] e = _flat(propensity, shape)
    _check_starts(starts, n)
    sums = np.zeros((*shape[:len(shape) - 1], AR_WEIGHT_ROWS, n_arms))
    cdef double[:, ::1] out = sums.reshape(-1, AR_WEIGHT_ROWS * n_arms)
    cdef ar_units units
    with nogil:
        for r in range(out.shape[0]):
            units = ar_units(n, n_arms, &z[r * n], NULL, NULL)
            ar_weight_sums(&units, &e[r * n], &starts[0], starts.shape[0] - 1, &out[r, 0])
    return WeightTotals(
        sums[..., AR_WEIGHT_TOTAL, :],
        sums[..., AR_WEIGHT_SQUARES, :],
        sums[..., AR_WEIGHT_MOST, :],
        sums[..., AR_WEIGHT_LEAST, :],
    )


def cross_moments(left not None, right not None, mass, axis, Py_ssize_t d):
    """Both sides' means, and their centred cross-products. Given an axis, points lie on it."""
    shape = left.shape
    cdef Py_ssize_t last = len(shape) - 1 - (axis is None), r
    cdef Py_ssize_t n = shape[last]
    if n < 1 or (shape[last + 1] != d if axis is None else axis.shape != shape):
        raise ValueError("The arrays' shapes do not match.")
    cdef const double[::1] a = _flat(left, shape), b = _flat(right, shape), w = _flat(mass, (n,))
    cdef const ptrdiff_t[::1] z = None if axis is None else _codes(axis, d)
    table = np.zeros((*shape[:last], AR_PRODUCTS + d, d))
    cdef double[:, ::1] cells = table.reshape(-1, (AR_PRODUCTS + d) * d)
    with nogil:
        for r in range(cells.shape[0]):
            if z is None:
                ar_cross_moments(&a[r * n * d], &b[r * n * d], _at(w, 0), n, d, &cells[r, 0])
            else:
                ar_axis_moments(&z[r * n], &a[r * n], &b[r * n], _at(w, 0), n, d, &cells[r, 0])
    return table[..., AR_LEFT_MEAN, :], table[..., AR_RIGHT_MEAN, :], table[..., AR_PRODUCTS:, :]
