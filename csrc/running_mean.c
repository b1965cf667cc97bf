#include "running_mean.h"

enum { COUNT, ORIGIN, POOLED, HEADER };

ptrdiff_t ar_mean_state_size(ptrdiff_t n_arms) { return HEADER + 3 * n_arms; }

void ar_running_mean(double *state, const ptrdiff_t *arm, const double *y, const ptrdiff_t *starts,
                     ptrdiff_t n_groups, ptrdiff_t n_arms, double *predictions)
{
    double *means = state + HEADER, *sums = means + n_arms, *counts = sums + n_arms;
    /* Summing about the first outcome keeps precision when outcomes are far from 0. */
    if (state[COUNT] == 0)
        state[ORIGIN] = y[starts[0]];
    const double origin = state[ORIGIN];
    double count = state[COUNT], pooled = state[POOLED];
    ptrdiff_t unseen = 0;
    for (ptrdiff_t z = 0; z < n_arms; z++)
        unseen += counts[z] == 0;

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
        count += (double)(end - first);
        for (ptrdiff_t z = 0; unseen && z < n_arms; z++)
            if (counts[z] == 0)
                means[z] = origin + pooled / count;
    }
    state[COUNT] = count;
    state[POOLED] = pooled;
}
