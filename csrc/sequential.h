/* The loops of the designs that assign by covariates, a unit or a pair at a time. */
#ifndef ADAPTRAND_SEQUENTIAL_H
#define ADAPTRAND_SEQUENTIAL_H

#include <stddef.h>

#include "whitening.h"

/* Units in time order, on every path. */
typedef struct {
    ptrdiff_t paths, units, arms;
    ptrdiff_t *arm;         /* paths x units: drawn from the uniforms or, without them, followed */
    const double *uniforms; /* paths x steps, or NULL */
    double *law;            /* paths x units x arms: written */
} ar_run;

/* The arm that a uniform number falls in, rounded as designs/_protocol.py's choose rounds it. */
static inline ptrdiff_t ar_arm_for(const double *law, ptrdiff_t arms, double uniform)
{
    double total = 0, end = 0;
    ptrdiff_t arm = 0;
    for (ptrdiff_t z = 0; z < arms; z++)
        total += law[z];
    for (ptrdiff_t z = 0; z < arms - 1; z++) {
        end += law[z];
        arm += uniform * total >= end;
    }
    return arm;
}

typedef struct {
    ptrdiff_t n_cells, per_unit; /* cells in all, and those that a unit belongs to */
    const double *weights;       /* per_unit */
    const double *ratio, *scale; /* arms; scale is what a unit adds to its arm's scaled count */
    double at_random;            /* every arm gets this times its ratio */
    double preferred;            /* and the arms that balance best share this */
    double tie;                  /* imbalances this close are equal */
    int by_range;
} ar_coin;

/* cells is units x per_unit. counts, paths x n_cells x arms, advances. */
void ar_minimize(const ar_run *run, const ar_coin *coin, const ptrdiff_t *cells, ptrdiff_t *counts);

typedef struct {
    ptrdiff_t n_strata;
    ptrdiff_t *left;   /* paths x n_strata x arms: the free places */
    ptrdiff_t *block;  /* paths x n_strata: the latest block's number */
    ptrdiff_t *opened; /* paths */
} ar_blocks;

/* A block that opens at a unit is `copies` (paths x units) of the `smallest` (arms). The law
 * written is the free places that each unit finds, and group (paths x units) is its block. */
void ar_fill_blocks(const ar_run *run, const ar_blocks *blocks, const ptrdiff_t *strata,
                    const ptrdiff_t *smallest, const ptrdiff_t *copies, ptrdiff_t *group);

/* x is units x width. Both return -1 if memory runs out. Atkinson's `last` gets the last unit's
 * predicted code on the last path and one less its leverage, or zeros if nothing predicts it. */
int ar_atkinson(const ar_run *run, ar_past *past, const double *x, double least, double last[2]);
int ar_pairwise(const ar_run *run, ar_past *past, const double *x, const ptrdiff_t *starts,
                ptrdiff_t steps, double q);

#endif
