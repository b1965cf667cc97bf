/* Predictions that follow a drift: a moving level plus an offset for each arm. */
#ifndef ADAPTRAND_TRACKING_H
#define ADAPTRAND_TRACKING_H

#include <stddef.h>

typedef struct {
    ptrdiff_t n_arms, n_groups;
    const ptrdiff_t *starts; /* n_groups + 1 offsets */
    const ptrdiff_t *arm;
    const double *y;
    const double *regression; /* [unit][arm], from ar_running_linear; NULL without covariates */
} ar_tracking_rows;

/* The number of doubles in a state. All zeros is the state before the first unit. */
ptrdiff_t ar_tracking_state_size(ptrdiff_t n_arms);

/* Fills a row of n_arms predictions for each unit, and advances the state past them.
 * A group with no past gets 0. */
void ar_tracking(double *state, const ar_tracking_rows *rows, double *predictions);

#endif
