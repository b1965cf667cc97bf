#include "running_mean.h"

#include <stdlib.h>

int ar_running_mean(const ptrdiff_t *arm, const double *y, const ptrdiff_t *starts,
                    ptrdiff_t n_groups, ptrdiff_t n_arms, double *predictions)
{
    double *means = calloc(3 * (size_t)n_arms, sizeof *means);
    if (!means)
        return -1;
    double *sums = means + n_arms, *counts = sums + n_arms, pooled = 0;
    /* Summing about the first outcome keeps precision when outcomes are far from 0. */
    const double origin = y[0];
    ptrdiff_t unseen = n_arms;

    for (ptrdiff_t t = 0; t < n_groups; t++) {
        const ptrdiff_t first = starts[t], end = starts[t + 1];
        for (ptrdiff_t i = first; i < end; i++)
            for (ptrdiff_t z = 0; z < n_arms; z++)
                predictions[i * n_arms + z] = means[z];
        for (ptrdiff_t i = first; i < end; i++) {
            const ptrdiff_t z = arm[i];
            unseen -= counts[z] == 0;
            counts[z] += 1;
            sums[z] += y[i] - origin;
            pooled += y[i] - origin;
            means[z] = origin + sums[z] / counts[z];
        }
        for (ptrdiff_t z = 0; unseen && z < n_arms; z++)
            if (counts[z] == 0)
                means[z] = origin + pooled / (double)end;
    }
    free(means);
    return 0;
}
