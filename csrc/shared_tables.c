#include "shared_tables.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "listed.h"

static size_t n_units(const ar_halves *halves)
{
    return halves->half[AR_ROWS].units + halves->half[AR_COLUMNS].units;
}

static size_t n_assignments(const ar_halves *halves, int side)
{
    return halves->half[side].starts[halves->splits];
}

/* A half's assignments in one split. Ranking spoils the arm counts, so `left` gets a copy. */
static ar_ranks ranks_of(const ar_halves *halves, int side, size_t split, int *left)
{
    const ar_half *half = &halves->half[side];
    memcpy(left, half->counts + split * halves->arms, halves->arms * sizeof(int));
    size_t size = half->starts[split + 1] - half->starts[split];
    return (ar_ranks){(int)half->units, (int)halves->arms, left, size};
}

static double *home_of(const ar_shared *tables, size_t split)
{
    return tables->home + tables->halves->half[AR_ROWS].starts[split] * tables->dim;
}

static int build_splits(ar_shared *tables)
{
    const ar_halves *halves = tables->halves;
    int *left = malloc(2 * halves->arms * sizeof(int));
    double *no_offset = calloc(tables->dim, sizeof(double));
    int ok = left && no_offset;
    for (size_t s = 0; ok && s < halves->splits; s++) {
        ar_split *split = &tables->splits[s];
        ar_ranks rows = ranks_of(halves, AR_ROWS, s, left);
        ar_ranks columns = ranks_of(halves, AR_COLUMNS, s, left + halves->arms);
        ok = !ar_split_build(split, &rows, &columns, tables->terms, no_offset, tables->dim);
        size_t bytes = split->rows.n_points * tables->dim * sizeof(double);
        if (ok)
            memcpy(home_of(tables, s), split->rows.points, bytes);
    }
    free(left);
    free(no_offset);
    return ok;
}

void ar_shared_build(ar_shared *tables, const ar_halves *halves, const double *terms, size_t dim,
                     int instruction_set)
{
    size_t rows = n_assignments(halves, AR_ROWS), columns = n_assignments(halves, AR_COLUMNS);
    /* More than any one table has of slots, or of nodes. */
    size_t room = (rows > columns ? rows : columns) + AR_LEVELS * AR_BRANCH;
    size_t capacity = 16 * (size_t)sqrt((double)halves->size) + 64;
    *tables = (ar_shared){
        .halves = halves,
        .terms = terms,
        .dim = dim,
        .instruction_set = instruction_set,
        .splits = calloc(halves->splits, sizeof(ar_split)),
        .home = malloc(rows * dim * sizeof(double)),
        .by_slot.rows = calloc(room, sizeof(uint32_t)),
        .by_slot.columns = calloc(room, sizeof(uint32_t)),
        .by_slot.whole = calloc(room, sizeof(uint32_t)),
        .weight = malloc(room * sizeof(uint32_t)),
        .by_point = malloc(room * sizeof(uint32_t)),
        .columns = malloc(room * sizeof(int64_t)),
        .kept = malloc(capacity * sizeof(uint64_t)),
        .sample = malloc(capacity * sizeof(double)),
        .capacity = capacity,
        .by_half[AR_ROWS] = malloc(rows * sizeof(uint32_t)),
        .by_half[AR_COLUMNS] = malloc(columns * sizeof(uint32_t)),
        .by_cell = malloc(n_units(halves) * halves->arms * sizeof(uint32_t)),
    };
    int has_room = tables->splits && tables->home && tables->by_slot.rows &&
                   tables->by_slot.columns && tables->by_slot.whole && tables->weight &&
                   tables->by_point && tables->columns && tables->kept && tables->sample &&
                   tables->by_half[AR_ROWS] && tables->by_half[AR_COLUMNS] && tables->by_cell;
    tables->failed = !(has_room && build_splits(tables));
}

void ar_shared_free(ar_shared *tables)
{
    for (size_t s = 0; tables->splits && s < tables->halves->splits; s++)
        ar_split_free(&tables->splits[s]);
    void *arrays[] = {tables->splits,          tables->home,          tables->by_slot.rows,
                      tables->by_slot.columns, tables->by_slot.whole, tables->weight,
                      tables->by_point,        tables->columns,       tables->kept,
                      tables->by_half[0],      tables->by_half[1],    tables->by_cell,
                      tables->sample};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        free(arrays[i]);
}

static void count_by_half(ar_shared *tables, double cut)
{
    const ar_half *half = tables->halves->half;
    const ar_counts *by_slot = &tables->by_slot;
    ar_band band = {.low = cut, .high = cut};
    for (size_t s = 0; s < tables->halves->splits; s++) {
        const ar_split *split = &tables->splits[s];
        const ar_table *columns = &split->columns;
        memset(by_slot->columns, 0, columns->nodes[0] * AR_LEAF * sizeof(uint32_t));
        memset(by_slot->whole, 0, columns->first[columns->levels] * sizeof(uint32_t));
        ar_shared_sweep(tables, split, &band);
        ar_sweep_finish(split, by_slot);
        uint32_t *by_row = tables->by_half[AR_ROWS] + half[AR_ROWS].starts[s];
        uint32_t *by_column = tables->by_half[AR_COLUMNS] + half[AR_COLUMNS].starts[s];
        if (ar_table_by_rank(&split->rows, by_slot->rows, by_row) ||
            ar_table_by_rank(columns, by_slot->columns, by_column))
            tables->failed = 1;
    }
    tables->n_accepted = (size_t)band.below;
}

static uint32_t total_in_arm(const uint32_t *counts, const int32_t *arm, size_t size, int32_t z)
{
    uint32_t total = 0;
    for (size_t a = 0; a < size; a++) {
        uint32_t count = counts[a];
        total += arm[a] == z ? count : 0;
    }
    return total;
}

/* Accepts the assignments at or below the cut, and counts them. */
static void count_at(ar_shared *tables, double cut)
{
    const ar_halves *halves = tables->halves;
    tables->cut = cut;
    count_by_half(tables, cut);
    uint32_t *by_arm = tables->by_cell;
    for (int side = AR_ROWS; side <= AR_COLUMNS; side++) {
        size_t size = n_assignments(halves, side);
        for (size_t i = 0; i < halves->half[side].units; i++, by_arm += halves->arms) {
            const int32_t *arm = halves->half[side].arm + i * size;
            by_arm[0] = (uint32_t)tables->n_accepted;
            for (size_t z = 1; z < halves->arms; z++) {
                by_arm[z] = total_in_arm(tables->by_half[side], arm, size, (int32_t)z);
                by_arm[0] -= by_arm[z];
            }
        }
    }
}

/* The first cell (unit, arm) that some assignment fills but no accepted one does, or -1. */
static ptrdiff_t first_empty_cell(const ar_shared *tables)
{
    const ar_halves *halves = tables->halves;
    for (size_t cell = 0; cell < n_units(halves) * halves->arms; cell++) {
        if (tables->by_cell[cell])
            continue;
        size_t z = cell % halves->arms;
        if (halves->half[AR_ROWS].counts[z] + halves->half[AR_COLUMNS].counts[z])
            return (ptrdiff_t)cell;
    }
    return -1;
}

/* Filling one empty cell fills about half of the others, so few rounds are needed. */
static void widen_for_positivity(ar_shared *tables)
{
    const ar_halves *halves = tables->halves;
    int lacks_ties = 0;
    for (ptrdiff_t cell; !tables->failed && (cell = first_empty_cell(tables)) >= 0;) {
        size_t unit = (size_t)cell / halves->arms, arm = (size_t)cell % halves->arms;
        double least = ar_shared_least_in_cell(tables, unit, (int32_t)arm);
        /* A list takes the ties only of the last cell to fill. */
        lacks_ties = halves->as_listed;
        count_at(tables, lacks_ties ? least : ar_with_ties(least));
    }
    if (lacks_ties)
        count_at(tables, ar_with_ties(tables->cut));
}

void ar_shared_accept(ar_shared *tables, const double *offset, size_t best, double threshold)
{
    if (tables->failed)
        return;
    tables->offset = offset;
    for (size_t s = 0; s < tables->halves->splits; s++)
        ar_table_move(&tables->splits[s].rows, home_of(tables, s), offset);
    double cut = best ? ar_shared_kth_smallest(tables, best) : threshold;
    count_at(tables, ar_with_ties(cut));
    widen_for_positivity(tables);
}

static void copy_half(const ar_halves *halves, int side, size_t assignment, ptrdiff_t *arm)
{
    for (size_t i = 0; i < halves->half[side].units; i++)
        arm[i] = halves->half[side].arm[i * n_assignments(halves, side) + assignment];
}

void ar_shared_take(const ar_shared *tables, size_t number, ptrdiff_t *arm)
{
    const ar_halves *halves = tables->halves;
    const ar_half *rows = &halves->half[AR_ROWS], *columns = &halves->half[AR_COLUMNS];
    const size_t *row = halves->row_order;
    for (; number >= tables->by_half[AR_ROWS][*row]; row++)
        number -= tables->by_half[AR_ROWS][*row];
    size_t s = 0;
    while (rows->starts[s + 1] <= *row)
        s++;
    size_t rank = *row - rows->starts[s];
    ar_split_accepted_columns(&tables->splits[s], rank, tables->cut, tables->columns);
    size_t column = columns->starts[s] + (size_t)tables->columns[number];
    copy_half(halves, AR_ROWS, *row, arm);
    copy_half(halves, AR_COLUMNS, column, arm + rows->units);
}

int ar_shared_holds(const ar_shared *tables, const ptrdiff_t *arm)
{
    const size_t dim = tables->dim, arms = tables->halves->arms;
    double imbalance = 0;
    for (size_t j = 0; j < dim; j++) {
        double sum = tables->offset[j];
        for (size_t i = 0; i < n_units(tables->halves); i++)
            sum += tables->terms[(i * arms + (size_t)arm[i]) * dim + j];
        imbalance += sum * sum;
    }
    /* This sum is in another order than the tables', so allow for its rounding. */
    return imbalance <= tables->cut * (1 + 1e-13);
}
