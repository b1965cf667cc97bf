#include "moments.h"

#include <stdlib.h>
#include <string.h>

#ifdef __GNUC__
#define ALWAYS_INLINE inline __attribute__((always_inline))
#else
#define ALWAYS_INLINE inline
#endif

/* Kahan's summation. */
static inline void add_compensated(double *sum, double *excess, double term)
{
    const double corrected = term - *excess, next = *sum + corrected;
    *excess = (next - *sum) - corrected;
    *sum = next;
}

/* Welford's update by a point of positive mass. Overwrites the point. */
static ALWAYS_INLINE void add_point(double *restrict cell, double *restrict point, double mass,
                                    ptrdiff_t d)
{
    double *mean = cell + 1, *comoments = mean + d;
    const double share = mass / (cell[0] + mass), gain = cell[0] * share;
    cell[0] += mass;
    for (ptrdiff_t j = 0; j < d; j++) {
        point[j] -= mean[j];
        mean[j] += share * point[j];
    }
    for (ptrdiff_t j = 0; j < d; j++)
        for (ptrdiff_t k = 0; k < d; k++)
            comoments[j * d + k] += gain * (point[j] * point[k]);
}

void ar_merge_cell(double *into, const double *from, ptrdiff_t d)
{
    if (from[0] == 0)
        return;
    double *mean = into + 1, *comoments = mean + d;
    const double *other = from + 1, *other_comoments = other + d;
    const double share = from[0] / (into[0] + from[0]), gain = into[0] * share;
    for (ptrdiff_t j = 0; j < d; j++)
        for (ptrdiff_t k = 0; k < d; k++)
            comoments[j * d + k] += other_comoments[j * d + k] +
                                    gain * ((other[j] - mean[j]) * (other[k] - mean[k]));
    for (ptrdiff_t j = 0; j < d; j++)
        mean[j] += share * (other[j] - mean[j]);
    into[0] += from[0];
}

/* A lone unit's residual lies on its arm's axis, so each axis keeps a cell of dimension 1. */
enum { AXIS_CELL = 3 };

/* Writes the cell of all the points on all the axes into the zeroed `cell`. */
static void join_axes(double *cell, const double *axes, ptrdiff_t n_arms)
{
    const ptrdiff_t d = n_arms + 1;
    double *mean = cell + 1, *comoments = mean + d, mass = 0;
    for (ptrdiff_t z = 0; z < n_arms; z++)
        mass += axes[AXIS_CELL * z];
    cell[0] = mass;
    for (ptrdiff_t z = 0; z < n_arms; z++)
        mean[z] = axes[AXIS_CELL * z] / mass * axes[AXIS_CELL * z + 1];
    for (ptrdiff_t z = 0; z < n_arms; z++) {
        const double *axis = axes + AXIS_CELL * z;
        for (ptrdiff_t k = 0; k < n_arms; k++)
            comoments[z * d + k] = -mass * (mean[z] * mean[k]);
        comoments[z * d + z] = axis[2] + (mass - axis[0]) * mean[z] * axis[1];
    }
}

static ALWAYS_INLINE int accumulate(const ar_units *restrict units, const ptrdiff_t n_arms,
                                    const ar_spread *restrict spread, const ptrdiff_t *slots,
                                    double *restrict cells, double *restrict sums, ar_tally *tally)
{
    const ptrdiff_t d = n_arms + 1, cell_size = 1 + d + d * d;
    double *point = calloc((size_t)((3 + AXIS_CELL) * d + cell_size), sizeof *point);
    if (!point)
        return -1;
    double *excess = point + d, *axes = excess + 2 * d, *joined = axes + AXIS_CELL * d;
    double *axes_target = NULL, weight_excess = 0;
    const int with_predictions = units->predictions && !spread->residual;
    ar_tally seen = *tally;

    for (ptrdiff_t t = 0; t < units->n_groups; t++) {
        const ptrdiff_t first = units->starts[t], end = units->starts[t + 1];
        const int on_axis = end - first == 1 && !with_predictions;
        double weight = 0, residual = 0;
        if (!on_axis)
            memset(point, 0, (size_t)d * sizeof *point);

        for (ptrdiff_t i = first; i < end; i++) {
            const ptrdiff_t z = units->arm[i];
            const double w = units->weights ? units->weights[i] : 1;
            const double inverse = w / units->propensity[i], size = inverse * units->y[i];
            weight += w;
            residual = size;
            if (units->predictions) {
                const double *m = units->predictions + i * n_arms;
                residual = inverse * (units->y[i] - m[z]);
                for (ptrdiff_t k = 1; k < d; k++) {
                    const double part = w * (k < n_arms ? m[k] - m[0] : m[0]);
                    add_compensated(sums + k, excess + k, part);
                    if (with_predictions)
                        point[k] += part;
                }
            }
            add_compensated(sums + d + z, excess + d + z, residual);
            sums[2 * d + z] += size * size;
            if (!on_axis)
                point[z] += residual;
        }
        if (weight == 0)
            continue;

        seen.groups++;
        add_compensated(&seen.weight, &weight_excess, weight);
        if (weight > seen.largest_weight)
            seen.largest_weight = weight;
        double mass = 1;
        if (spread->total_weight > 0) {
            const double share = weight / spread->total_weight;
            mass = share * share / (1 - 2 * share);
            if (mass == 0) /* underflow */
                continue;
        }
        double *cell = cells + (slots ? slots[t] : 0) * cell_size;
        if (on_axis) {
            if (spread->group_means)
                residual /= weight;
            add_point(axes + AXIS_CELL * units->arm[first], &residual, mass, 1);
            axes_target = cell;
        } else {
            if (spread->group_means)
                for (ptrdiff_t k = 0; k < d; k++)
                    point[k] /= weight;
            add_point(cell, point, mass, d);
        }
    }
    if (axes_target) {
        join_axes(joined, axes, n_arms);
        ar_merge_cell(axes_target, joined, d);
    }
    *tally = seen;
    free(point);
    return 0;
}

int ar_accumulate(const ar_units *units, const ar_spread *spread, const ptrdiff_t *slots,
                  double *cells, double *sums, ar_tally *tally)
{
    /* Two arms get their own copy, with the short loops unrolled. */
    return units->n_arms == 2 ? accumulate(units, 2, spread, slots, cells, sums, tally)
                              : accumulate(units, units->n_arms, spread, slots, cells, sums, tally);
}
