/* Each arm's mean outcome over earlier groups. */
#ifndef ADAPTRAND_RUNNING_MEAN_H
#define ADAPTRAND_RUNNING_MEAN_H

#include <stddef.h>

/* The number of doubles in a state. All zeros is the state before the first unit. */
ptrdiff_t ar_mean_state_size(ptrdiff_t n_arms);

/* Fills a row of n_arms predictions for each unit, and advances the state past them.
 * starts has n_groups + 1 offsets. An arm not yet seen gets the pooled mean, and a group with
 * no past gets 0. */
void ar_running_mean(double *state, const ptrdiff_t *arm, const double *y, const ptrdiff_t *starts,
                     ptrdiff_t n_groups, ptrdiff_t n_arms, double *predictions);

#endif
