#include "listed.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "select.h"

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
static double first_cut(const ar_listed *list, const double *imbalance, uint64_t *keys)
{
    if (!list->best)
        return list->threshold;
    double cut;
    memcpy(keys, imbalance, list->size * sizeof(double));
    ar_select(keys, list->size, list->best - 1);
    memcpy(&cut, keys + list->best - 1, sizeof cut);
    return cut;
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
    for (size_t path = 0; ok && path < paths; path++) {
        int32_t *chosen = accepted + path * list->size;
        score(list, offsets + path * list->dim, imbalance);
        double cut = first_cut(list, imbalance, keys);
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
