/* One pass over a split: counts the pairs at or below `low`, and samples those in (low, high]. */
#ifndef AR_SWEEP_H
#define AR_SWEEP_H

#include "split.h"

enum { AR_PORTABLE, AR_AVX2, AR_AVX512 };

/* The widest instruction set that this build and this processor both have. */
int ar_best_instruction_set(void);

typedef struct {
    double low, high;
    /* Of the pairs in the band, every `stride`-th goes to `kept` while there is room. */
    uint64_t stride;
    double *kept;
    size_t capacity;
    /* Results. */
    size_t n_kept;
    uint64_t inside;
    double least, most;
} ar_band;

/* Sweeps row leaves [first, last). Adds each slot's count of pairs at or below band->low to
 * row_counts and column_counts, which are padded to whole leaves.
 * Returns 0, or -1 when out of memory. */
int ar_sweep(const ar_split *split, int instruction_set, size_t first, size_t last, ar_band *band,
             uint32_t *row_counts, uint32_t *column_counts);

#endif
