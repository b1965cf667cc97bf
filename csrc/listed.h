/* The acceptance rule on a short list of assignments, for many histories at once. */
#ifndef AR_LISTED_H
#define AR_LISTED_H

#include <stddef.h>
#include <stdint.h>

/* Ties are accepted whole: this is the largest imbalance that counts as equal to `cut`. */
static inline double ar_with_ties(double cut)
{
    return cut + 1e-9 * (cut > 1e-3 ? cut : 1e-3);
}

typedef struct {
    size_t size, units, arms, dim;
    const int32_t *arm; /* [size][units] */
    const double *sums; /* [dim][size] */
    size_t best;        /* cut at the best-th smallest imbalance or, if 0, at the threshold */
    double threshold;
} ar_listed;

/* For each history's offsets[path][dim], finds the cut and widens it for positivity. Writes
 * accepted[path][size] (the first n_accepted[path] entries) and marginals[path][units][arms].
 * Returns 0, or -1 when out of memory. */
int ar_listed_accept(const ar_listed *list, const double *offsets, size_t paths, int32_t *accepted,
                     int32_t *n_accepted, double *marginals);

/* Adds each unit's x[units][width] to sums[path][arms][width], by its arm[path][units]. */
void ar_add_to_arms(const ptrdiff_t *arm, const double *x, size_t paths, size_t units, size_t arms,
                    size_t width, double *sums, ptrdiff_t *counts);

#endif
