/* Sequential rerandomization of consecutive blocks, on every path: to draw them, or to replay one
 * path. designs/_rerandomization/design.py takes the same steps for one block at a time. */
#ifndef AR_RERANDOMIZE_H
#define AR_RERANDOMIZE_H

#include "criterion.h"
#include "sequential.h"
#include "shared_tables.h"

/* The assignments with given arm counts: as a list if they are few, and otherwise by halves. */
typedef struct {
    size_t size;
    const int *counts;     /* [arm] */
    const int32_t *listed; /* [size][unit] in lexicographic order, or NULL */
    ar_halves halves;
} ar_assignments;

/* One way to round a block's arm counts, with its chance and its rule. */
typedef struct {
    const ar_assignments *assignments;
    double weight;
    size_t best; /* cut at the best-th smallest imbalance or, if 0, at the threshold */
    double threshold;
} ar_rounding;

typedef struct {
    ar_metric metric;
    double floor;         /* the least chance of any arm, or 0 */
    const double *shares; /* [arm] */
    /* Blocks of one size and rule are of one kind. */
    const ar_rounding *roundings;
    const ptrdiff_t *first_rounding; /* [kind + 1] */
    int instruction_set;
} ar_rerandomization;

/* Blocks in time order. */
typedef struct {
    ptrdiff_t blocks;
    const ptrdiff_t *kind;   /* [block] */
    const ptrdiff_t *starts; /* [block + 1] */
    const ptrdiff_t *rows;   /* [unit] its place among the run's units */
    const double *x;         /* [unit][width] */
    /* The uniform numbers of a path. A block takes one for its rounding and one for its assignment
     * and then, with a floor, one for each unit and one for the mixture. */
    ptrdiff_t n_uniforms;
} ar_stretch;

/* Takes the blocks, and advances the past. Returns how many it took, which is all unless a replay
 * meets one that the design cannot give; or -1 when out of memory. */
ptrdiff_t ar_rerandomize(const ar_run *run, const ar_rerandomization *design,
                         const ar_stretch *stretch, ar_past *past);

#endif
