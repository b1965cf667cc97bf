/* One pass over a split: counts the pairs at or below `low`, and samples those in (low, high]. */
#ifndef AR_SWEEP_H
#define AR_SWEEP_H

#include "split.h"

enum { AR_PORTABLE, AR_AVX2, AR_AVX512 };

/* The widest instruction set that this build and this processor both have. */
int ar_best_instruction_set(void);

/* A pass may take several calls. It starts with its results at 0, least and most apart. */
typedef struct {
    double low, high;
    /* Of the pairs in the band, every `stride`-th goes to `kept` while there is room. */
    uint64_t stride;
    uint64_t *kept; /* doubles, which sort as their bits do since none is negative */
    size_t capacity;
    /* If not 0, and below capacity: `high` falls as it can while this many smallest are kept. */
    size_t smallest;
    /* Results. */
    size_t n_kept;
    uint64_t below, inside;
    double least, most;
} ar_band;

/* Each slot's count of pairs at or below low, padded to whole leaves; and for each node of the
 * columns' tree, the rows that accept all of it. */
typedef struct {
    uint32_t *rows, *columns, *whole;
} ar_counts;

/* Sweeps the rows' branches [first, last). Returns 0, or -1 when out of memory. */
int ar_sweep(const ar_split *split, int instruction_set, size_t first, size_t last, ar_band *band,
             const ar_counts *counts);

/* Ends a pass, by handing counts->whole down to counts->columns. */
void ar_sweep_finish(const ar_split *split, const ar_counts *counts);

#endif
