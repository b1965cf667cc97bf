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

/* The rules for an arm of n units: its ridge penalty, its slopes' factor, its next solve. */
double ar_linear_penalty(double n, ptrdiff_t n_covariates);
double ar_linear_factor(double agreement, double energy, double n);
double ar_linear_next_solve(double n, ptrdiff_t n_covariates);

/* What all paths through the same units share. */
typedef struct {
    ptrdiff_t n_units, n_arms, n_covariates;
    double *x;                  /* [covariate][unit], scaled, and then AR_LINEAR_PADDING zeros */
    double *inverse_sd;         /* [unit][covariate], over the units up to this one */
    const ptrdiff_t *group_end; /* for each unit, the first unit of the next group */
} ar_linear_paths;

enum { AR_LINEAR_PADDING = 8 };

/* Fills x and inverse_sd from the rows' covariates. Both return 0, or -1 when out of memory. */
int ar_linear_prepare(const ar_linear_paths *data, const ar_linear_rows *rows);
/* From arm[path][unit] and y[path][unit], fills predictions[path][unit][arm]. Marks the paths on
 * which rounding decides a factor, where only ar_running_linear gives a single fit's numbers. */
int ar_running_linear_paths(const ar_linear_paths *data, ptrdiff_t n_paths, const ptrdiff_t *arm,
                            const double *y, double *predictions, char *fragile);

#endif
