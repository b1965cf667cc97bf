/* Each arm's mean outcome over earlier groups. */
#ifndef ADAPTRAND_RUNNING_MEAN_H
#define ADAPTRAND_RUNNING_MEAN_H

#include <stddef.h>

/* Fills a row of n_arms predictions for each unit. starts has n_groups + 1 offsets, from 0.
 * An arm not yet seen gets the pooled mean, and the first group gets 0.
 * Returns 0, or -1 if memory ran out. */
int ar_running_mean(const ptrdiff_t *arm, const double *y, const ptrdiff_t *starts,
                    ptrdiff_t n_groups, ptrdiff_t n_arms, double *predictions);

#endif
