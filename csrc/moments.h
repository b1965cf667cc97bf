/* One-pass, centred moments of the groups' scores.
 *
 * A unit's score is m + r: its predictions, plus a residual in the arm received. It is held as
 * K + 1 "parts": m - m[0] + r for each arm, then the level m[0] that the arms share. A contrast
 * gives the level no weight, so outcomes far from 0 cost it no precision. */
#ifndef ADAPTRAND_MOMENTS_H
#define ADAPTRAND_MOMENTS_H

#include <stddef.h>

typedef struct {
    ptrdiff_t n_arms, n_groups;
    const ptrdiff_t *starts; /* n_groups + 1 row offsets */
    const ptrdiff_t *arm;
    const double *y, *propensity;
    const double *weights;     /* NULL for all 1 */
    const double *predictions; /* rows of n_arms; NULL for all 0 */
} ar_units;

typedef struct {
    int residual;    /* take the spread of r alone, not of m + r */
    int group_means; /* take it of each group's weighted mean, not of its total */
    /* If positive, a group with share p of this counts p^2 / (1 - 2p) times; otherwise once. */
    double total_weight;
} ar_spread;

typedef struct {
    ptrdiff_t groups; /* those of positive weight; the others are skipped */
    double weight, largest_weight;
} ar_tally;

/* A cell is 1 + d + d * d doubles, d = K + 1: a mass, a mean, and co-moments about that mean. */
void ar_merge_cell(double *into, const double *from, ptrdiff_t d);

/* Adds group t to cell slots[t], or to cell 0 if slots is NULL. All groups of one unit must share
 * a slot. sums is three rows of d: the weighted sums of the parts of m, of r, and of (w y / e)^2.
 * Returns 0, or -1 with nothing changed if memory ran out. */
int ar_accumulate(const ar_units *units, const ar_spread *spread, const ptrdiff_t *slots,
                  double *cells, double *sums, ar_tally *tally);

#endif
