#include "ranks.h"

#include <stdlib.h>

typedef struct {
    const ar_ranks *ranks;
    const double *terms;
    size_t dim;
    double *next;
} lister;

/* `sum` holds the terms of the units before `unit`; the dim entries after it are scratch. */
static void sum_from(lister *state, int unit, double *sum)
{
    const int arms = state->ranks->arms, rest = state->ranks->units - unit;
    int *left = state->ranks->left;
    const size_t dim = state->dim, stride = (size_t)arms * dim;
    for (int z = 0; z < arms; z++) {
        if (!left[z])
            continue;
        const double *term = state->terms + (size_t)unit * stride + (size_t)z * dim;
        if (left[z] == rest) { /* no choice is left */
            for (size_t j = 0; j < dim; j++) {
                double total = sum[j];
                for (int i = 0; i < rest; i++)
                    total += term[(size_t)i * stride + j];
                *state->next++ = total;
            }
            return;
        }
        for (size_t j = 0; j < dim; j++)
            sum[dim + j] = sum[j] + term[j];
        left[z]--;
        sum_from(state, unit + 1, sum + dim);
        left[z]++;
    }
}

int ar_ranks_sum(const ar_ranks *ranks, const double *terms, size_t dim, double *points)
{
    double *sums = calloc((size_t)ranks->units + 1, dim * sizeof(double));
    if (!sums)
        return -1;
    sum_from(&(lister){ranks, terms, dim, points}, 0, sums);
    free(sums);
    return 0;
}

/* The `size` assignments that share their first `unit` arms have consecutive ranks, so their
 * weight is a difference of running totals. */
static void expand_from(const ar_ranks *ranks, int unit, const int64_t *running, uint64_t size,
                        int64_t *totals)
{
    int *left = ranks->left, rest = ranks->units - unit;
    for (int z = 0; z < ranks->arms; z++) {
        if (!left[z])
            continue;
        if (left[z] == rest) {
            for (int i = unit; i < ranks->units; i++)
                totals[i * ranks->arms + z] += running[1] - running[0];
            return;
        }
        uint64_t part = (uint64_t)((double)size * left[z] / rest); /* exact, and quick */
        int64_t weight = running[part] - running[0];
        if (weight) {
            totals[unit * ranks->arms + z] += weight;
            left[z]--;
            expand_from(ranks, unit + 1, running, part, totals);
            left[z]++;
        }
        running += part;
    }
}

int ar_ranks_expand(const ar_ranks *ranks, const uint32_t *weights, int64_t *totals)
{
    int64_t *running = malloc((ranks->size + 1) * sizeof(int64_t));
    if (!running)
        return -1;
    running[0] = 0;
    for (size_t i = 0; i < ranks->size; i++)
        running[i + 1] = running[i] + weights[i];
    expand_from(ranks, 0, running, ranks->size, totals);
    free(running);
    return 0;
}

void ar_ranks_unrank(const ar_ranks *ranks, const int64_t *which, size_t n, int32_t *arm)
{
    for (size_t k = 0; k < n; k++, arm += ranks->units) {
        uint64_t rank = (uint64_t)which[k], size = ranks->size;
        for (int unit = 0; unit < ranks->units; unit++) {
            for (int z = 0;; z++) {
                uint64_t part = size * (uint64_t)ranks->left[z] / (uint64_t)(ranks->units - unit);
                if (rank < part) {
                    ranks->left[arm[unit] = z]--;
                    size = part;
                    break;
                }
                rank -= part;
            }
        }
        for (int unit = 0; unit < ranks->units; unit++)
            ranks->left[arm[unit]]++;
    }
}
