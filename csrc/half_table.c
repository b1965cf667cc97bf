#include "half_table.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "select.h"

/* The squared norm of a padding slot: no cut reaches it. */
#define FAR_AWAY 1e30f

typedef struct {
    const double *terms;
    int units, arms;
    size_t dim;
    int *left;
    double *next;
} lister;

/* `sum` holds the terms of the units before `unit`; the dim entries after it are scratch. */
static void list_from(lister *state, int unit, double *sum)
{
    size_t dim = state->dim;
    int last = unit + 1 == state->units;
    for (int z = 0; z < state->arms; z++) {
        if (!state->left[z])
            continue;
        const double *term = state->terms + (size_t)(unit * state->arms + z) * dim;
        double *out = last ? state->next : sum + dim;
        for (size_t j = 0; j < dim; j++)
            out[j] = sum[j] + term[j];
        if (last) {
            state->next += dim;
        } else {
            state->left[z]--;
            list_from(state, unit + 1, out);
            state->left[z]++;
        }
    }
}

int ar_table_list(ar_table *table, const double *terms, int units, int arms, int dim,
                  const int *counts, size_t size)
{
    *table = (ar_table){.units = units, .arms = arms, .dim = dim, .size = size};
    table->leaves = (size + AR_LEAF - 1) / AR_LEAF;
    table->counts = malloc((size_t)arms * sizeof(int));
    table->points = calloc(size, (size_t)dim * sizeof(double));
    double *sums = calloc((size_t)units + 1, (size_t)dim * sizeof(double));
    int ok = table->counts && table->points && sums;
    if (ok) {
        memcpy(table->counts, counts, (size_t)arms * sizeof(int));
        lister state = {terms, units, arms, (size_t)dim, table->counts, table->points};
        list_from(&state, 0, sums);
    }
    free(sums);
    return ok ? 0 : -1;
}

static const double *point_of(const ar_table *table, uint64_t key)
{
    return table->points + (size_t)(uint32_t)key * (size_t)table->dim;
}

/* Judged from a few points: the choice affects speed alone. */
static int widest_dimension(const ar_table *table, const uint64_t *keys, size_t size)
{
    size_t step = size > 64 ? size / 32 : 2;
    int widest = 0;
    double best = -1;
    for (int j = 0; j < table->dim && table->dim > 1; j++) {
        double low = INFINITY, high = -INFINITY;
        for (size_t i = 0; i < size; i += step) {
            double x = point_of(table, keys[i])[j];
            low = x < low ? x : low;
            high = x > high ? x : high;
        }
        if (high - low > best) {
            best = high - low;
            widest = j;
        }
    }
    return widest;
}

/* A key holds a coordinate, as bits that sort like it, above the point's rank. */
static void sort_into_leaves(const ar_table *table, uint64_t *keys, size_t size)
{
    if (size <= AR_LEAF)
        return;
    int j = widest_dimension(table, keys, size);
    for (size_t i = 0; i < size; i++) {
        float x = (float)point_of(table, keys[i])[j];
        uint32_t bits;
        memcpy(&bits, &x, sizeof bits);
        bits ^= (0u - (bits >> 31)) | 0x80000000u;
        keys[i] = (uint64_t)bits << 32 | (uint32_t)keys[i];
    }
    size_t unit = size > AR_LEAF * AR_BRANCH ? AR_LEAF * AR_BRANCH : AR_LEAF;
    size_t front = (size + unit - 1) / unit / 2 * unit;
    ar_select(keys, size, front);
    sort_into_leaves(table, keys, front);
    sort_into_leaves(table, keys + front, size - front);
}

static void fill_leaf(ar_table *table, size_t leaf)
{
    size_t dim = (size_t)table->dim, size = ar_leaf_size(table, leaf);
    const uint32_t *rank = table->rank + leaf * AR_LEAF;
    float *tile = table->tiles + leaf * (dim + 1) * AR_LEAF;
    double norms[AR_LEAF] = {0}, diagonal = 0, largest = 0;
    for (size_t j = 0; j < dim; j++) {
        double low = INFINITY, high = -INFINITY;
        for (size_t i = 0; i < size; i++) {
            double x = table->points[rank[i] * dim + j];
            tile[j * AR_LEAF + i] = (float)x;
            norms[i] += x * x;
            low = x < low ? x : low;
            high = x > high ? x : high;
        }
        float *bounds = ar_branch_bounds(table, leaf / AR_BRANCH, (int)j) + leaf % AR_BRANCH;
        bounds[0] = (float)(low - fabs(low) * 0x1p-22 - 1e-18);
        bounds[AR_BRANCH] = (float)(high + fabs(high) * 0x1p-22 + 1e-18);
        diagonal += (high - low) * (high - low);
    }
    for (size_t i = 0; i < AR_LEAF; i++) {
        tile[dim * AR_LEAF + i] = i < size ? (float)norms[i] : FAR_AWAY;
        largest = norms[i] > largest ? norms[i] : largest;
    }
    table->spread[leaf] = sqrt(diagonal);
    table->radius[leaf] = sqrt(largest);
    table->max_radius = fmax(table->max_radius, table->radius[leaf]);
}

int ar_table_index(ar_table *table, const double *shift)
{
    size_t dim = (size_t)table->dim, branches = (table->leaves + AR_BRANCH - 1) / AR_BRANCH;
    table->rank = malloc(table->size * sizeof(uint32_t));
    table->tiles = calloc(table->leaves, (dim + 1) * AR_LEAF * sizeof(float));
    table->boxes = calloc(branches, dim * 2 * AR_BRANCH * sizeof(float));
    table->radius = malloc(table->leaves * sizeof(double));
    table->spread = malloc(table->leaves * sizeof(double));
    uint64_t *keys = malloc(table->size * sizeof(uint64_t));
    int ok = table->rank && table->tiles && table->boxes && table->radius && table->spread && keys;
    if (ok) {
        for (size_t i = 0; i < table->size; i++) {
            keys[i] = i;
            for (size_t j = 0; j < dim; j++)
                table->points[i * dim + j] += shift[j];
        }
        sort_into_leaves(table, keys, table->size);
        for (size_t i = 0; i < table->size; i++)
            table->rank[i] = (uint32_t)keys[i];
        for (size_t leaf = 0; leaf < table->leaves; leaf++)
            fill_leaf(table, leaf);
    }
    free(keys);
    return ok ? 0 : -1;
}

void ar_table_free(ar_table *table)
{
    free(table->counts);
    free(table->points);
    free(table->rank);
    free(table->tiles);
    free(table->boxes);
    free(table->radius);
    free(table->spread);
    *table = (ar_table){0};
}

/* The `size` assignments that share their first `unit` arms have consecutive ranks, so their
 * weight is a difference of running totals. */
static void expand_from(const ar_table *table, int unit, int *left, const int64_t *running,
                        uint64_t size, int64_t *totals)
{
    uint64_t rest = (uint64_t)(table->units - unit);
    for (int z = 0; z < table->arms; z++) {
        if (!left[z])
            continue;
        if ((uint64_t)left[z] == rest) {
            for (int i = unit; i < table->units; i++)
                totals[i * table->arms + z] += running[1] - running[0];
            return;
        }
        uint64_t part = (uint64_t)((double)size * left[z] / (double)rest); /* exact, and quick */
        int64_t weight = running[part] - running[0];
        if (weight) {
            totals[unit * table->arms + z] += weight;
            left[z]--;
            expand_from(table, unit + 1, left, running, part, totals);
            left[z]++;
        }
        running += part;
    }
}

int ar_table_expand(const ar_table *table, const uint32_t *weights, int64_t *totals)
{
    int64_t *running = calloc(table->size + 1, sizeof(int64_t));
    int *left = malloc((size_t)table->arms * sizeof(int));
    int ok = running && left;
    if (ok) {
        for (size_t slot = 0; slot < table->size; slot++)
            running[(size_t)table->rank[slot] + 1] = weights[slot];
        for (size_t i = 0; i < table->size; i++)
            running[i + 1] += running[i];
        memcpy(left, table->counts, (size_t)table->arms * sizeof(int));
        expand_from(table, 0, left, running, table->size, totals);
    }
    free(running);
    free(left);
    return ok ? 0 : -1;
}

void ar_table_unrank(const ar_table *table, uint64_t rank, int *left, int32_t *arm)
{
    uint64_t size = table->size;
    memcpy(left, table->counts, (size_t)table->arms * sizeof(int));
    for (int unit = 0; unit < table->units; unit++) {
        for (int z = 0; z < table->arms; z++) {
            uint64_t part = size * (uint64_t)left[z] / (uint64_t)(table->units - unit);
            if (rank < part) {
                arm[unit] = z;
                left[z]--;
                size = part;
                break;
            }
            rank -= part;
        }
    }
}
