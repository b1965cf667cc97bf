#include "listed.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "select.h"

enum { LANES = 16, MOST_INSERTED = 12 };

/* Leaves the smaller of each pair in `held` and the larger in `next`. */
static inline void order_pairs(double *restrict held, double *restrict next)
{
#ifdef __SSE2__ /* compilers turn the portable form into slower blends */
    for (size_t lane = 0; lane < LANES; lane += 2) {
        __m128d a = _mm_loadu_pd(held + lane), b = _mm_loadu_pd(next + lane);
        _mm_storeu_pd(held + lane, _mm_min_pd(a, b));
        _mm_storeu_pd(next + lane, _mm_max_pd(a, b));
    }
#else
    for (size_t lane = 0; lane < LANES; lane++) {
        double a = held[lane], b = next[lane];
        held[lane] = a < b ? a : b;
        next[lane] = a < b ? b : a;
    }
#endif
}

static void score(const ar_listed *list, const double *offset, double *restrict imbalance)
{
    memset(imbalance, 0, list->size * sizeof(double));
    for (size_t j = 0; j < list->dim; j++) {
        const double *sums = list->sums + j * list->size;
        for (size_t a = 0; a < list->size; a++)
            imbalance[a] += (sums[a] + offset[j]) * (sums[a] + offset[j]);
    }
}

/* Doubles that are not negative sort as their bits do. */
static double cut_by_selection(const ar_listed *list, const double *imbalance, uint64_t *keys)
{
    double cut;
    memcpy(keys, imbalance, list->size * sizeof(double));
    ar_select(keys, list->size, list->best - 1);
    memcpy(&cut, keys + list->best - 1, sizeof cut);
    return cut;
}

/* The same cuts for LANES histories at once. Insertion has no branches, so it vectorises. */
static void cuts_by_insertion(const ar_listed *list, const double *offsets, double *cuts)
{
    double least[MOST_INSERTED][LANES];
    for (size_t k = 0; k < list->best; k++)
        for (size_t lane = 0; lane < LANES; lane++)
            least[k][lane] = INFINITY;
    for (size_t a = 0; a < list->size; a++) {
        double value[LANES] = {0};
        for (size_t j = 0; j < list->dim; j++) {
            double sum = list->sums[j * list->size + a];
            for (size_t lane = 0; lane < LANES; lane++) {
                double x = sum + offsets[lane * list->dim + j];
                value[lane] += x * x;
            }
        }
        for (size_t k = 0; k < list->best; k++)
            order_pairs(least[k], value);
    }
    memcpy(cuts, least[list->best - 1], sizeof least[0]);
}

/* Lists the accepted assignments, and counts them in each cell (unit, arm). */
static size_t tally(const ar_listed *list, const double *imbalance, double cut,
                    int32_t *restrict accepted, int32_t *restrict counts)
{
    size_t found = 0;
    for (size_t a = 0; a < list->size; a++) {
        accepted[found] = (int32_t)a;
        found += imbalance[a] <= cut;
    }
    memset(counts, 0, list->units * list->arms * sizeof(int32_t));
    for (size_t k = 0; k < found; k++) {
        const int32_t *arm = list->arm + (size_t)accepted[k] * list->units;
        for (size_t i = 0; i < list->units; i++)
            counts[i * list->arms + (size_t)arm[i]]++;
    }
    return found;
}

/* The least cut that fills the empty cells that any listed assignment can fill, or -1. */
static double widened_cut(const ar_listed *list, const double *imbalance, const int32_t *counts)
{
    double cut = -1;
    for (size_t cell = 0; cell < list->units * list->arms; cell++) {
        if (counts[cell])
            continue;
        const int32_t *arm = list->arm + cell / list->arms;
        const double penalty[2] = {INFINITY, 0};
        int32_t z = (int32_t)(cell % list->arms);
        double least = INFINITY;
        for (size_t a = 0; a < list->size; a++) {
            double value = imbalance[a] + penalty[arm[a * list->units] == z];
            least = value < least ? value : least;
        }
        if (least > cut && least < INFINITY)
            cut = least;
    }
    return cut;
}

int ar_listed_accept(const ar_listed *list, const double *offsets, size_t paths, int32_t *accepted,
                     int32_t *n_accepted, double *marginals)
{
    size_t cells = list->units * list->arms;
    double *imbalance = malloc(list->size * sizeof(double));
    uint64_t *keys = malloc(list->size * sizeof(uint64_t));
    int32_t *counts = malloc(cells * sizeof(int32_t));
    int ok = imbalance && keys && counts;
    size_t in_lanes = list->best && list->best <= MOST_INSERTED ? paths - paths % LANES : 0;
    double cuts[LANES] = {0};
    for (size_t path = 0; ok && path < paths; path++) {
        int32_t *chosen = accepted + path * list->size;
        score(list, offsets + path * list->dim, imbalance);
        double cut = list->threshold;
        if (path < in_lanes) {
            if (path % LANES == 0)
                cuts_by_insertion(list, offsets + path * list->dim, cuts);
            cut = cuts[path % LANES];
        } else if (list->best) {
            cut = cut_by_selection(list, imbalance, keys);
        }
        size_t found = tally(list, imbalance, ar_with_ties(cut), chosen, counts);
        double widened = widened_cut(list, imbalance, counts);
        if (widened >= 0)
            found = tally(list, imbalance, ar_with_ties(widened), chosen, counts);
        n_accepted[path] = (int32_t)found;
        for (size_t cell = 0; cell < cells; cell++)
            marginals[path * cells + cell] = counts[cell] / (double)found;
    }
    free(imbalance);
    free(keys);
    free(counts);
    return ok ? 0 : -1;
}

void ar_add_to_arms(const ptrdiff_t *arm, const double *x, size_t paths, size_t units, size_t arms,
                    size_t width, double *sums, ptrdiff_t *counts)
{
    for (size_t path = 0; path < paths; path++) {
        for (size_t i = 0; i < units; i++) {
            size_t cell = path * arms + (size_t)arm[path * units + i];
            counts[cell]++;
            for (size_t j = 0; j < width; j++)
                sums[cell * width + j] += x[i * width + j];
        }
    }
}
