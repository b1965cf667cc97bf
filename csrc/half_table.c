#include "half_table.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "select.h"

/* The squared norm of a padding slot: no cut reaches it. */
#define FAR_AWAY 1e30f
/* As shares of the largest possible coordinate: rounding error, and a cell of the hash's grid. */
#define SAME 4e-15
#define CELL 0x1p-30

enum { PROBED = 512, DIGIT_BITS = 11, DIGITS = 1 << DIGIT_BITS };

/* The place in `known` that holds the point equal to x, counted from 1, or else 0. */
static uint32_t *look_up(const ar_table *table, uint32_t *known, size_t room, const double *x,
                         double scale)
{
    uint64_t hash = 0;
    const double per_cell = 1 / (CELL * scale);
    for (size_t j = 0; j < table->dim; j++) /* the odd offset keeps round values off the edges */
        hash = (hash + (uint64_t)(int64_t)(x[j] * per_cell + 0x1p32 + 0.37)) * 0x9E3779B97F4A7C15u;
    for (size_t place = (size_t)(hash >> 32);; place++) {
        uint32_t *entry = known + (place & (room - 1));
        if (!*entry)
            return entry;
        const double *other = table->points + (size_t)(*entry - 1) * table->dim;
        size_t j = 0;
        while (j < table->dim && fabs(x[j] - other[j]) <= SAME * scale)
            j++;
        if (j == table->dim)
            return entry;
    }
}

/* Gives tied assignments one point, unless the first few show no tie. */
static int merge_ties(ar_table *table, double scale)
{
    size_t n = 0, room = 0, rank = 0, dim = table->dim;
    uint32_t *known = NULL;
    if (!(table->owner = malloc(table->size * sizeof(uint32_t))))
        return -1;
    for (; rank < table->size && (rank < PROBED || n < rank); rank++) {
        if (2 * n >= room) {
            free(known);
            if (!(known = calloc(room = room ? 4 * room : 4 * PROBED, sizeof(uint32_t))))
                return -1;
            for (size_t i = 0; i < n; i++)
                *look_up(table, known, room, table->points + i * dim, scale) = (uint32_t)i + 1;
        }
        const double *x = table->points + rank * dim;
        uint32_t *entry = look_up(table, known, room, x, scale);
        if (!*entry) {
            memmove(table->points + n * dim, x, dim * sizeof(double));
            *entry = (uint32_t)++n;
        }
        table->owner[rank] = *entry - 1;
    }
    free(known);
    table->n_points = n < rank ? n : table->size;
    if (n == rank) {
        free(table->owner);
        table->owner = NULL;
    }
    return 0;
}

int ar_table_list(ar_table *table, const ar_ranks *ranks, const double *terms, size_t dim)
{
    *table = (ar_table){.dim = dim, .size = ranks->size};
    if (table->size >= UINT32_MAX || !(table->points = calloc(table->size, dim * sizeof(double))))
        return -1;
    double largest = 1e-100;
    for (size_t i = 0; i < (size_t)ranks->units * (size_t)ranks->arms * dim; i++)
        largest = fmax(largest, fabs(terms[i]));
    return ar_ranks_sum(ranks, terms, dim, table->points) ||
                   merge_ties(table, largest * (ranks->units + 1))
               ? -1
               : 0;
}

static const double *point_of(const ar_table *table, uint64_t key)
{
    return table->points + (size_t)(uint32_t)key * table->dim;
}

/* Judged from a few points: the choice affects speed alone. */
static size_t widest_dimension(const ar_table *table, const uint64_t *keys, size_t size)
{
    size_t step = size > 64 ? size / 32 : 2, widest = 0;
    double best = -1;
    for (size_t j = 0; j < table->dim && table->dim > 1; j++) {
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

/* A key holds a coordinate, as bits that sort like it, above the point's number. */
static void set_keys(const ar_table *table, uint64_t *keys, size_t size, size_t j)
{
    for (size_t i = 0; i < size; i++) {
        float x = (float)point_of(table, keys[i])[j];
        uint32_t bits;
        memcpy(&bits, &x, sizeof bits);
        bits ^= (0u - (bits >> 31)) | 0x80000000u;
        keys[i] = (uint64_t)bits << 32 | (uint32_t)keys[i];
    }
}

static void sort_into_leaves(const ar_table *table, uint64_t *keys, size_t size)
{
    if (size <= AR_LEAF)
        return;
    set_keys(table, keys, size, widest_dimension(table, keys, size));
    size_t unit = AR_LEAF; /* cuts fall between the largest nodes that fit */
    while (unit * AR_BRANCH < size)
        unit *= AR_BRANCH;
    size_t front = (size + unit - 1) / unit / 2 * unit;
    ar_select(keys, size, front);
    sort_into_leaves(table, keys, front);
    sort_into_leaves(table, keys + front, size - front);
}

/* On a line the k-d order is the sorted one. Returns the half of `keys` that holds it. */
static uint64_t *sort_by_digits(const ar_table *table, uint64_t *keys, size_t size)
{
    uint64_t *from = keys, *to = keys + size;
    set_keys(table, keys, size, 0);
    for (int shift = 32; shift < 64; shift += DIGIT_BITS) {
        uint32_t place[DIGITS + 1] = {0};
        for (size_t i = 0; i < size; i++)
            place[(from[i] >> shift) % DIGITS + 1]++;
        for (size_t digit = 0; digit < DIGITS; digit++)
            place[digit + 1] += place[digit];
        for (size_t i = 0; i < size; i++)
            to[place[(from[i] >> shift) % DIGITS]++] = from[i];
        uint64_t *sorted = to;
        to = from;
        from = sorted;
    }
    return from;
}

static void fill_leaf(ar_table *table, size_t leaf)
{
    size_t dim = table->dim, rest = table->n_points - leaf * AR_LEAF;
    size_t size = rest < AR_LEAF ? rest : AR_LEAF;
    const uint32_t *point = table->point + leaf * AR_LEAF;
    float *tile = table->tiles + leaf * (dim + 1) * AR_LEAF;
    double norms[AR_LEAF] = {0}, largest = 0;
    for (size_t j = 0; j < dim; j++) {
        double low = INFINITY, high = -INFINITY;
        for (size_t i = 0; i < size; i++) {
            double x = table->points[point[i] * dim + j];
            tile[j * AR_LEAF + i] = (float)x;
            norms[i] += x * x;
            low = x < low ? x : low;
            high = x > high ? x : high;
        }
        float *bounds = ar_bounds(table, leaf, j);
        bounds[0] = (float)(low - fabs(low) * 0x1p-22 - 1e-18);
        bounds[AR_BRANCH] = (float)(high + fabs(high) * 0x1p-22 + 1e-18);
    }
    for (size_t i = 0; i < AR_LEAF; i++) {
        tile[dim * AR_LEAF + i] = i >= size ? FAR_AWAY : dim > AR_DIRECT ? (float)norms[i] : 0;
        largest = norms[i] > largest ? norms[i] : largest;
        table->mass[leaf] += table->weight[leaf * AR_LEAF + i];
    }
    table->radius[leaf] = sqrt(largest);
    table->max_radius = fmax(table->max_radius, table->radius[leaf]);
}

static void fill_level(ar_table *table, int level)
{
    for (size_t i = 0; i < table->nodes[level - 1]; i++) {
        size_t child = table->first[level - 1] + i, node = table->first[level] + i / AR_BRANCH;
        table->mass[node] += table->mass[child];
        for (size_t j = 0; j < table->dim; j++) {
            float *own = ar_bounds(table, node, j), *its = ar_bounds(table, child, j);
            if (i % AR_BRANCH == 0 || its[0] < own[0])
                own[0] = its[0];
            if (i % AR_BRANCH == 0 || its[AR_BRANCH] > own[AR_BRANCH])
                own[AR_BRANCH] = its[AR_BRANCH];
        }
    }
}

static void fill_tree(ar_table *table)
{
    for (size_t leaf = 0; leaf < table->nodes[0]; leaf++)
        fill_leaf(table, leaf);
    for (int level = 1; level < table->levels; level++)
        fill_level(table, level);
}

static void count_nodes(ar_table *table)
{
    size_t nodes = (table->n_points + AR_LEAF - 1) / AR_LEAF;
    do {
        table->nodes[table->levels] = nodes;
        nodes = (nodes + AR_BRANCH - 1) / AR_BRANCH;
        table->first[table->levels + 1] = table->first[table->levels] + nodes * AR_BRANCH;
    } while (++table->levels < 2 || nodes > 1);
}

static void fill_slots(ar_table *table, uint64_t *keys)
{
    size_t n = table->n_points;
    for (size_t i = 0; i < n; i++)
        keys[i] = i;
    if (table->dim == 1)
        keys = sort_by_digits(table, keys, n);
    else
        sort_into_leaves(table, keys, n);
    for (size_t slot = 0; slot < n; slot++) {
        table->point[slot] = (uint32_t)keys[slot];
        table->weight[slot] = !table->owner;
    }
    if (!table->owner)
        return;
    for (size_t slot = 0; slot < n; slot++)
        keys[table->point[slot]] = slot;
    for (size_t rank = 0; rank < table->size; rank++)
        table->weight[keys[table->owner[rank]]]++;
}

int ar_table_index(ar_table *table, const double *shift)
{
    count_nodes(table);
    size_t dim = table->dim, leaves = table->nodes[0], nodes = table->first[table->levels];
    table->point = calloc(leaves, AR_LEAF * sizeof(uint32_t));
    table->weight = calloc(leaves, AR_LEAF * sizeof(uint32_t));
    table->tiles = calloc(leaves, (dim + 1) * AR_LEAF * sizeof(float));
    table->radius = malloc(leaves * sizeof(double));
    table->boxes = calloc(nodes, dim * 2 * sizeof(float));
    table->mass = calloc(nodes, sizeof(uint32_t));
    uint64_t *keys = malloc(table->n_points * (dim == 1 ? 2 : 1) * sizeof(uint64_t));
    int ok = table->point && table->weight && table->tiles && table->radius && table->boxes &&
             table->mass && keys;
    if (ok) {
        for (size_t i = 0; i < table->n_points; i++)
            for (size_t j = 0; j < dim; j++)
                table->points[i * dim + j] += shift[j];
        fill_slots(table, keys);
        fill_tree(table);
    }
    free(keys);
    return ok ? 0 : -1;
}

void ar_table_move(ar_table *table, const double *home, const double *shift)
{
    size_t dim = table->dim;
    for (size_t i = 0; i < table->n_points; i++)
        for (size_t j = 0; j < dim; j++)
            table->points[i * dim + j] = home[i * dim + j] + shift[j];
    memset(table->mass, 0, table->first[table->levels] * sizeof(uint32_t));
    table->max_radius = 0;
    fill_tree(table);
}

int ar_table_by_rank(const ar_table *table, const uint32_t *by_slot, uint32_t *by_rank)
{
    uint32_t *by_point = table->owner ? malloc(table->n_points * sizeof(uint32_t)) : by_rank;
    if (!by_point)
        return -1;
    for (size_t slot = 0; slot < table->n_points; slot++)
        by_point[table->point[slot]] = by_slot[slot];
    if (table->owner) {
        for (size_t rank = 0; rank < table->size; rank++)
            by_rank[rank] = by_point[table->owner[rank]];
        free(by_point);
    }
    return 0;
}

void ar_table_free(ar_table *table)
{
    void *arrays[] = {table->points, table->owner,  table->point, table->weight,
                      table->tiles,  table->radius, table->boxes, table->mass};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        free(arrays[i]);
    *table = (ar_table){0};
}
