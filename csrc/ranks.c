#include "ranks.h"

#include <stdlib.h>

/* The assignments that share their first arms have consecutive ranks, and the same last units'
 * arms follow every head that leaves the same counts. So each such tail is worked out once. */
enum { TAIL_UNITS = 8, TAIL_ARMS = 3, TAIL_ROOM = 560, LEAST_FOR_TAILS = 4096 };

typedef struct {
    size_t size;
    int32_t *arm;    /* [size][TAIL_UNITS] */
    double *sums;    /* [size][dim] */
    int64_t *weight; /* [size] */
} tail;

typedef struct {
    const ar_ranks *ranks;
    const double *terms; /* NULL when expanding */
    size_t dim;
    double *next;
    const uint32_t *weights;
    int64_t *totals;
    int failed;
    tail tails[TAIL_UNITS + 1][TAIL_UNITS + 1]; /* by the first two arms' counts */
} walker;

static int at_tail(const walker *w, int rest)
{
    return rest == TAIL_UNITS && w->ranks->arms <= TAIL_ARMS && w->ranks->size >= LEAST_FOR_TAILS;
}

static const tail *find_tail(walker *w, size_t size)
{
    const ar_ranks *ranks = w->ranks;
    tail *own = &w->tails[ranks->left[0]][ranks->left[1]];
    if (own->size || w->failed)
        return own;
    own->arm = malloc(size * TAIL_UNITS * sizeof(int32_t));
    own->sums = calloc(size * w->dim + 1, sizeof(double));
    own->weight = calloc(size, sizeof(int64_t));
    if ((w->failed = !(own->arm && own->sums && own->weight)))
        return own;
    int64_t which[TAIL_ROOM] = {0};
    for (size_t i = 0; i < size; i++)
        which[i] = (int64_t)i;
    ar_ranks_unrank(&(ar_ranks){TAIL_UNITS, ranks->arms, ranks->left, size}, which, size, own->arm);
    for (size_t i = 0; w->terms && i < size * TAIL_UNITS; i++) {
        size_t unit = (size_t)ranks->units - TAIL_UNITS + i % TAIL_UNITS;
        const double *term = w->terms + (unit * (size_t)ranks->arms + (size_t)own->arm[i]) * w->dim;
        for (size_t j = 0; j < w->dim; j++)
            own->sums[i / TAIL_UNITS * w->dim + j] += term[j];
    }
    own->size = size;
    return own;
}

/* Adds the tails' weights to any totals, and frees them. */
static int finish(walker *w)
{
    for (int k = 0; k < (TAIL_UNITS + 1) * (TAIL_UNITS + 1); k++) {
        tail *own = &w->tails[k / (TAIL_UNITS + 1)][k % (TAIL_UNITS + 1)];
        for (size_t i = 0; w->totals && i < own->size * TAIL_UNITS; i++) {
            int unit = w->ranks->units - TAIL_UNITS + (int)(i % TAIL_UNITS);
            w->totals[unit * w->ranks->arms + own->arm[i]] += own->weight[i / TAIL_UNITS];
        }
        free(own->arm);
        free(own->sums);
        free(own->weight);
    }
    return -w->failed;
}

static size_t share(size_t size, int count, int rest)
{
    return (size_t)((double)size * count / rest); /* exact, and quick */
}

/* `sum` holds the terms of the units before `unit`; the dim entries after it are scratch. */
static void sum_from(walker *w, int unit, size_t size, double *sum)
{
    const int arms = w->ranks->arms, rest = w->ranks->units - unit;
    int *left = w->ranks->left;
    const size_t dim = w->dim, stride = (size_t)arms * dim;
    if (at_tail(w, rest)) {
        const tail *own = find_tail(w, size);
        for (size_t j = 0; j < dim; j++)
            for (size_t i = 0; i < own->size; i++)
                w->next[i * dim + j] = sum[j] + own->sums[i * dim + j];
        w->next += size * dim;
        return;
    }
    for (int z = 0; z < arms; z++) {
        if (!left[z])
            continue;
        const double *term = w->terms + (size_t)unit * stride + (size_t)z * dim;
        if (left[z] == rest) { /* no choice is left */
            for (size_t j = 0; j < dim; j++) {
                double total = sum[j];
                for (int i = 0; i < rest; i++)
                    total += term[(size_t)i * stride + j];
                *w->next++ = total;
            }
            return;
        }
        for (size_t j = 0; j < dim; j++)
            sum[dim + j] = sum[j] + term[j];
        size_t part = share(size, left[z]--, rest);
        sum_from(w, unit + 1, part, sum + dim);
        left[z]++;
    }
}

int ar_ranks_sum(const ar_ranks *ranks, const double *terms, size_t dim, double *points)
{
    walker w = {.ranks = ranks, .terms = terms, .dim = dim, .next = points};
    double *sums = calloc((size_t)ranks->units + 1, dim * sizeof(double));
    if (!sums)
        return -1;
    sum_from(&w, 0, ranks->size, sums);
    free(sums);
    return finish(&w);
}

/* Returns the weight of the `size` assignments that come next. */
static int64_t expand_from(walker *w, int unit, size_t size)
{
    int *left = w->ranks->left, rest = w->ranks->units - unit, arms = w->ranks->arms;
    int64_t total = 0;
    if (at_tail(w, rest)) {
        const tail *own = find_tail(w, size);
        for (size_t i = 0, n = own->size; i < n; i++) {
            own->weight[i] += w->weights[i];
            total += w->weights[i];
        }
        w->weights += size;
        return total;
    }
    for (int z = 0; z < arms; z++) {
        if (!left[z])
            continue;
        if (left[z] == rest) {
            for (int i = unit; i < w->ranks->units; i++)
                w->totals[i * arms + z] += *w->weights;
            return *w->weights++;
        }
        size_t part = share(size, left[z]--, rest);
        int64_t weight = expand_from(w, unit + 1, part);
        left[z]++;
        w->totals[unit * arms + z] += weight;
        total += weight;
    }
    return total;
}

int ar_ranks_expand(const ar_ranks *ranks, const uint32_t *weights, int64_t *totals)
{
    walker w = {.ranks = ranks, .weights = weights, .totals = totals};
    expand_from(&w, 0, ranks->size);
    return finish(&w);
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
