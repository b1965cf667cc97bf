/* The acceptance rule on a block of middling size, for one history after another.
 *
 * Histories differ only in the offset that they carry into the block. So the half tables of
 * split.h are built once, and each history moves their rows by its own offset.
 */
#ifndef AR_SHARED_TABLES_H
#define AR_SHARED_TABLES_H

#include "sweep.h"

enum { AR_ROWS, AR_COLUMNS }; /* the block's first half, and its second */

/* The assignments of half a block, by split and then by rank. */
typedef struct {
    size_t units;
    const int *counts;    /* [split][arm] */
    const size_t *starts; /* [split + 1] */
    const int32_t *arm;   /* [unit][assignment] */
} ar_half;

typedef struct {
    size_t size, splits, arms;
    ar_half half[2];
    /* The accepted assignments are numbered by their rows in this order, and then by column. */
    const size_t *row_order;
    /* Whether to widen the cut as listed.h does. The two ways differ only among near ties. */
    int as_listed;
} ar_halves;

typedef struct {
    const ar_halves *halves;
    const double *terms; /* [unit][arm][dim] */
    size_t dim;
    int instruction_set;
    int failed; /* memory ran out, and no result since means anything */
    ar_split *splits;
    double *home; /* [row][dim] the rows' points at an offset of 0 */
    /* Scratch. */
    ar_counts by_slot;
    uint32_t *weight, *by_point;
    int64_t *columns;
    uint64_t *kept;
    double *sample;
    size_t capacity; /* of these two */
    /* The latest history: its cut, ties included, and how many assignments it accepts. */
    const double *offset;
    double cut;
    size_t n_accepted;
    uint32_t *by_half[2]; /* [assignment of the half] those that include it */
    uint32_t *by_cell;    /* [unit][arm] those that put the unit in the arm */
} ar_shared;

/* Keeps the pointers. Free the tables even if they have `failed`. */
void ar_shared_build(ar_shared *tables, const ar_halves *halves, const double *terms, size_t dim,
                     int instruction_set);
void ar_shared_free(ar_shared *tables);

/* Takes up a history. Cuts at the best-th smallest imbalance or, if best is 0, at the threshold,
 * and widens the cut for positivity. */
void ar_shared_accept(ar_shared *tables, const double *offset, size_t best, double threshold);
/* Writes arm[unit] for the accepted assignment with this number. */
void ar_shared_take(const ar_shared *tables, size_t number, ptrdiff_t *arm);
/* Whether `arm`, which has the right arm counts, is accepted. */
int ar_shared_holds(const ar_shared *tables, const ptrdiff_t *arm);

/* In shared_selection.c: the latest history's k-th smallest imbalance, and its least among the
 * assignments that put a unit in an arm. */
double ar_shared_kth_smallest(ar_shared *tables, size_t k);
double ar_shared_least_in_cell(ar_shared *tables, size_t unit, int32_t arm);

static inline void ar_shared_sweep(ar_shared *tables, const ar_split *split, ar_band *band)
{
    size_t branches = split->rows.nodes[1];
    if (ar_sweep(split, tables->instruction_set, 0, branches, band, &tables->by_slot))
        tables->failed = 1;
}

#endif
