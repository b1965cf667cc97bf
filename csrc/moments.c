#include "moments.h"

#include <math.h>

/* Kahan's summation. */
static inline void add_compensated(double *sum, double *excess, double term)
{
    const double corrected = term - *excess, next = *sum + corrected;
    *excess = (next - *sum) - corrected;
    *sum = next;
}

static inline void raise_to(double *most, double value) { *most = value > *most ? value : *most; }

static inline void lower_to(double *least, double value)
{
    *least = value < *least ? value : *least;
}

static inline double part(const double *m, ptrdiff_t k, ptrdiff_t n_arms)
{
    return k < n_arms ? m[k] - m[0] : m[0];
}

void ar_score(const ar_units *units, const double *y, const double *propensity,
              double *restrict residual, double *restrict table)
{
    const ptrdiff_t n_arms = units->n_arms, d = n_arms + 1;
    double *predicted = table + AR_PREDICTED * d, *error = table + AR_PREDICTED_ERROR * d;
    for (ptrdiff_t z = 0; z < n_arms; z++) {
        table[AR_HIGHEST * d + z] = -INFINITY;
        table[AR_LOWEST * d + z] = table[AR_RAREST * d + z] = INFINITY;
    }
    for (ptrdiff_t i = 0; i < units->n_units; i++) {
        const ptrdiff_t z = units->arm[i];
        const double w = units->weights ? units->weights[i] : 1;
        const double inverse = w / propensity[i], size = inverse * y[i];
        double r = size, *column = table + z;
        if (units->predictions) {
            const double *m = units->predictions + i * n_arms;
            r = inverse * (y[i] - m[z]);
            for (ptrdiff_t k = 1; k < d; k++)
                add_compensated(predicted + k, error + k, w * part(m, k, n_arms));
        }
        residual[i] = r;
        if (w == 0)
            continue;
        add_compensated(column + AR_RESIDUAL * d, column + AR_RESIDUAL_ERROR * d, r);
        column[AR_SQUARES * d] += size * size;
        column[AR_COUNT * d] += 1;
        raise_to(column + AR_HIGHEST * d, y[i]);
        lower_to(column + AR_LOWEST * d, y[i]);
        raise_to(column + AR_LARGEST * d, fabs(r));
        lower_to(column + AR_RAREST * d, propensity[i]);
    }
}

static inline double residual_of(const ar_units *units, const double *y, ptrdiff_t i)
{
    return units->predictions ? y[i] - units->predictions[i * units->n_arms + units->arm[i]] : y[i];
}

void ar_profile(const ar_units *units, const double *y, const double *propensity,
                double *restrict records)
{
    for (ptrdiff_t z = 0; z < units->n_arms; z++) {
        records[z * AR_PROFILE_FIELDS + AR_PROFILE_HIGHEST] = -INFINITY;
        records[z * AR_PROFILE_FIELDS + AR_PROFILE_LOWEST] = INFINITY;
    }
    for (ptrdiff_t i = 0; i < units->n_units; i++) {
        if (units->weights && units->weights[i] == 0)
            continue;
        double *own = records + units->arm[i] * AR_PROFILE_FIELDS;
        own[AR_PROFILE_COUNT] += 1;
        own[AR_PROFILE_MEAN] += residual_of(units, y, i);
        raise_to(own + AR_PROFILE_HIGHEST, y[i]);
        lower_to(own + AR_PROFILE_LOWEST, y[i]);
    }
    for (ptrdiff_t z = 0; z < units->n_arms; z++) {
        double *own = records + z * AR_PROFILE_FIELDS;
        if (own[AR_PROFILE_COUNT] > 0)
            own[AR_PROFILE_MEAN] /= own[AR_PROFILE_COUNT];
    }
    for (ptrdiff_t i = 0; i < units->n_units; i++) {
        const double w = units->weights ? units->weights[i] : 1;
        if (w == 0)
            continue;
        double *own = records + units->arm[i] * AR_PROFILE_FIELDS;
        const double r = residual_of(units, y, i) - own[AR_PROFILE_MEAN];
        const double v = w / propensity[i];
        own[AR_PROFILE_AT_HIGHEST] += y[i] == own[AR_PROFILE_HIGHEST];
        own[AR_PROFILE_AT_LOWEST] += y[i] == own[AR_PROFILE_LOWEST];
        own[AR_PROFILE_SQUARES] += r * r;
        own[AR_PROFILE_CUBES] += r * r * r;
        own[AR_PROFILE_V2] += v * v;
        own[AR_PROFILE_V3] += v * v * v;
        own[AR_PROFILE_V4] += (v * v) * (v * v);
    }
}

void ar_received(const ar_units *units, const double *table, double *restrict entries)
{
    for (ptrdiff_t i = 0; i < units->n_units; i++)
        entries[i] = table[i * units->n_arms + units->arm[i]];
}

int ar_codes_in_range(const ptrdiff_t *codes, ptrdiff_t n, ptrdiff_t count)
{
    size_t signs = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        signs |= (size_t)codes[i] | ((size_t)count - 1 - (size_t)codes[i]);
    return count > 0 && signs <= (size_t)-1 / 2;
}

void ar_group_totals(const ar_units *units, const double *residual, const ptrdiff_t *starts,
                     ptrdiff_t n_groups, double *restrict totals)
{
    const ptrdiff_t n_arms = units->n_arms, d = n_arms + 1;
    for (ptrdiff_t t = 0; t < n_groups; t++, totals += d)
        for (ptrdiff_t i = starts[t]; i < starts[t + 1]; i++) {
            const double w = units->weights ? units->weights[i] : 1;
            for (ptrdiff_t k = 1; units->predictions && k < d; k++)
                totals[k] += w * part(units->predictions + i * n_arms, k, n_arms);
            totals[units->arm[i]] += residual[i];
        }
}

void ar_over_probabilities(const ar_units *units, const double *propensity, const double *table,
                           const double *values, double *restrict sums)
{
    const ptrdiff_t k = units->n_arms;
    double pair[2] = {0};
    for (ptrdiff_t i = 0; i < units->n_units; i++) {
        const double value = values ? values[i] : 1;
        if (k == 2) { /* in registers, and as one vector */
            const double e[2] = {propensity[i], 1 - propensity[i]};
            pair[0] += value / (table ? table[2 * i] : e[units->arm[i]]);
            pair[1] += value / (table ? table[2 * i + 1] : e[1 - units->arm[i]]);
        }
        for (ptrdiff_t z = 0; k != 2 && z < k; z++)
            sums[z] += value / table[i * k + z];
    }
    for (ptrdiff_t z = 0; k == 2 && z < k; z++)
        sums[z] += pair[z];
}

void ar_weight_sums(const ar_units *units, const double *propensity, const ptrdiff_t *starts,
                    ptrdiff_t n_groups, double *restrict sums)
{
    const ptrdiff_t k = units->n_arms;
    double *total = sums + AR_WEIGHT_TOTAL * k, *squares = sums + AR_WEIGHT_SQUARES * k;
    double *most = sums + AR_WEIGHT_MOST * k, *least = sums + AR_WEIGHT_LEAST * k;
    double *pending = sums + AR_WEIGHT_SCRATCH * k;
    for (ptrdiff_t z = 0; z < k; z++) {
        most[z] = -INFINITY;
        least[z] = INFINITY;
    }
    for (ptrdiff_t t = 0; t < n_groups; t++) {
        for (ptrdiff_t i = starts[t]; i < starts[t + 1]; i++) {
            const ptrdiff_t z = units->arm[i];
            const double e = propensity[i], inverse = e > 1e-100 ? 1 / e : 1e100;
            pending[z] += inverse;
            raise_to(most + z, e);
            lower_to(least + z, e);
        }
        for (ptrdiff_t i = starts[t]; i < starts[t + 1]; i++) {
            const ptrdiff_t z = units->arm[i];
            total[z] += pending[z];
            squares[z] += pending[z] * (pending[z] - 2.0 * (double)(starts[t + 1] - starts[t]));
            pending[z] = 0;
        }
    }
}

static double total_mass(const double *mass, ptrdiff_t n)
{
    double total = mass ? 0 : (double)n, excess = 0;
    for (ptrdiff_t t = 0; mass && t < n; t++)
        add_compensated(&total, &excess, mass[t]);
    return total;
}

/* Measured from the first point, so that a constant column has exactly its own mean. */
static void mean_of(const double *points, const double *mass, double total, ptrdiff_t n,
                    ptrdiff_t d, double *restrict mean)
{
    for (ptrdiff_t t = 0; t < n; t++)
        for (ptrdiff_t j = 0; j < d; j++)
            mean[j] += (mass ? mass[t] : 1) * (points[t * d + j] - points[j]);
    for (ptrdiff_t j = 0; j < d; j++)
        mean[j] = points[j] + mean[j] / total;
}

static inline void add_products(const double *left, const double *right, const double *mass,
                                ptrdiff_t n, const ptrdiff_t d, const double *restrict means,
                                double *restrict products)
{
    for (ptrdiff_t t = 0; t < n; t++)
        for (ptrdiff_t j = 0; j < d; j++) {
            const double gap = (mass ? mass[t] : 1) * (left[t * d + j] - means[j]);
            for (ptrdiff_t k = 0; k < d; k++)
                products[j * d + k] += gap * (right[t * d + k] - means[d + k]);
        }
}

void ar_cross_moments(const double *left, const double *right, const double *mass, ptrdiff_t n,
                      ptrdiff_t d, double *cell)
{
    const double total = total_mass(mass, n);
    mean_of(left, mass, total, n, d, cell);
    if (right != left)
        mean_of(right, mass, total, n, d, cell + d);
    for (ptrdiff_t j = 0; right == left && j < d; j++)
        cell[d + j] = cell[j];
    /* Two arms get their own copy, with the short loops unrolled. */
    if (d == 3)
        add_products(left, right, mass, n, 3, cell, cell + AR_PRODUCTS * d);
    else
        add_products(left, right, mass, n, d, cell, cell + AR_PRODUCTS * d);
}

void ar_axis_moments(const ptrdiff_t *axis, const double *left, const double *right,
                     const double *mass, ptrdiff_t n, ptrdiff_t d, double *restrict cell)
{
    const double total = total_mass(mass, n);
    double *excess = cell + AR_MOMENTS_SCRATCH * d, *products = cell + AR_PRODUCTS * d;
    for (ptrdiff_t t = 0; t < n; t++) {
        const ptrdiff_t z = axis[t];
        const double w = mass ? mass[t] : 1;
        add_compensated(cell + z, excess + z, w * left[t]);
        add_compensated(cell + d + z, excess + d + z, w * right[t]);
        add_compensated(products + z * d + z, excess + 2 * d + z, w * left[t] * right[t]);
    }
    for (ptrdiff_t j = 0; j < 2 * d; j++)
        cell[j] /= total;
    for (ptrdiff_t j = 0; j < d; j++)
        for (ptrdiff_t k = 0; k < d; k++)
            products[j * d + k] -= total * (cell[j] * cell[d + k]);
}
