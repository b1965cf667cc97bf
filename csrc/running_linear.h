/* Each arm's ridge regression on earlier groups. */
#ifndef ADAPTRAND_RUNNING_LINEAR_H
#define ADAPTRAND_RUNNING_LINEAR_H

#include <stddef.h>

typedef struct {
    const double *x; /* unit i's covariate j is x[i * row_step + j * column_step] */
    ptrdiff_t row_step, column_step;
    const ptrdiff_t *arm;
    const double *y;
} ar_linear_rows;

typedef struct {
    ptrdiff_t n_arms, n_covariates;
    double *state;   /* all zeros before the first unit */
    double *scratch; /* need not be kept between calls */
} ar_linear;

/* The numbers of doubles in the state and in the scratch space. */
ptrdiff_t ar_linear_state_size(ptrdiff_t n_arms, ptrdiff_t n_covariates);
ptrdiff_t ar_linear_scratch_size(ptrdiff_t n_covariates);

/* Advances the state over units first to end - 1. On reaching the start of a group, it first
 * fills that whole group's rows of n_arms predictions. starts points to the first group offset
 * that is at least first; the pointer for the next call is returned. */
const ptrdiff_t *ar_running_linear(const ar_linear *model, const ar_linear_rows *rows,
                                   const ptrdiff_t *starts, ptrdiff_t first, ptrdiff_t end,
                                   double *predictions);

#endif
