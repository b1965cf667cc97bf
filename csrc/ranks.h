/* The assignments with given arm counts, by `rank`: their place in lexicographic order. */
#ifndef AR_RANKS_H
#define AR_RANKS_H

#include <stddef.h>
#include <stdint.h>

/* `left` has each arm's count. It is scratch during a call, and whole again after it. */
typedef struct {
    int units, arms;
    int *left;
    size_t size;
} ar_ranks;

/* Writes points[rank][dim], each the sum of its units' terms[unit][arm][dim].
 * Returns 0, or -1 when out of memory, as does the next. */
int ar_ranks_sum(const ar_ranks *ranks, const double *terms, size_t dim, double *points);
/* Adds each rank's weight to totals[unit][arm], for the arms that its assignment gives. */
int ar_ranks_expand(const ar_ranks *ranks, const uint32_t *weights, int64_t *totals);
/* Writes arm[n][units] for the n given ranks. */
void ar_ranks_unrank(const ar_ranks *ranks, const int64_t *which, size_t n, int32_t *arm);

#endif
