/* A block's imbalance as |offset + sum_i terms[i][z_i]|^2. designs/_balance.py has the same steps
 * for one block at a time. */
#ifndef AR_CRITERION_H
#define AR_CRITERION_H

#include "whitening.h"

typedef struct {
    ptrdiff_t arms;
    int carry; /* whether earlier blocks count */
    /* Each set of columns is whitened alone, and its distance weighted. The Mahalanobis distance
     * has one set. */
    ptrdiff_t sets;
    const ptrdiff_t *set_of; /* [column] */
    const double *weights;   /* [set] */
} ar_metric;

typedef struct {
    const ar_metric *metric;
    ar_past *past;
    /* The block in hand. Each unit x is whitened as map (x - mean). */
    ptrdiff_t units, rank;
    ptrdiff_t dim; /* (arms - 1) rank */
    const double *mean;
    double *map;      /* [rank][width] */
    double *whitened; /* [unit][rank] */
    /* The arm counts in hand. */
    double *contrasts; /* [arms - 1][arm] */
    double *terms;     /* [unit][arm][dim] */
    /* Scratch. */
    ar_past alone, set;
    ar_whitener whitener;
    double *set_origin, *block_mean, *row;
    ptrdiff_t *columns;
} ar_criterion;

/* The past's root needs room for `width` rows. Returns 0, or -1 when out of memory. Free the
 * criterion either way. */
int ar_criterion_allocate(ar_criterion *c, const ar_metric *metric, ar_past *past,
                          ptrdiff_t most_units);
void ar_criterion_free(ar_criterion *c);

/* Adds x[units][width] to the past's mean and root, and whitens it. The arms' sums are left. */
void ar_criterion_take_block(ar_criterion *c, const double *x, ptrdiff_t units);
/* Sets the terms for a block with counts[arm], on the paths that have this path's arm counts. */
void ar_criterion_set_counts(ar_criterion *c, ptrdiff_t path, const int *counts);
/* Writes offsets[n][dim] for n of those paths. */
void ar_criterion_offsets(const ar_criterion *c, const ptrdiff_t *paths, ptrdiff_t n,
                          double *offsets);

#endif
