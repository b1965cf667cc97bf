/* The bandits' loop, and what they remember. Arrays are C-ordered, with any paths first. */
#ifndef ADAPTRAND_BANDIT_H
#define ADAPTRAND_BANDIT_H

#include <stddef.h>

/* What each rule totals in an arm. */
typedef enum {
    AR_GREEDY, /* 1, y, |y| */
    AR_NEYMAN, /* the count, the mean, and the sum of squares about it */
    AR_BETA,   /* y, 1 - y */
    AR_NORMAL, /* y, 1 */
    AR_LINEAR  /* the cross-products of (y, 1, features), so that new levels go last */
} ar_bandit_rule;

typedef struct {
    ar_bandit_rule rule;
    ptrdiff_t n_paths, n_arms, n_features, n_cells; /* n_cells totals in each arm */
    ptrdiff_t n_units;                              /* assigned so far */
    ptrdiff_t window, ring_length;                  /* window is 0 if nothing is forgotten */
    double *totals, *rounding;                      /* without a window; no rounding for Neyman */
    double *at_batch;                               /* if batch > 1 */
    ptrdiff_t *ring_arm, *ring_seen;                /* with a window, as are the next two */
    double *ring_y, *ring_features;                 /* the paths share the features */
    double *change;                                 /* scratch, for one path's totals */
} ar_bandit_memory;

typedef struct {
    ptrdiff_t burn_in, batch;
    int exploration;
    double mix, sigma, least_y, most_y;
    const double *prior; /* a pair for each arm */
} ar_bandit_settings;

typedef struct {
    ptrdiff_t n_steps;
    const ptrdiff_t *starts;
    const double *features, *floor, *epsilon; /* for each unit */
    const double *uniforms;                   /* NULL to follow arm */
    const double *outcomes;                   /* units x arms for each path, or NULL */
    ptrdiff_t outcomes_stride;                /* from a path's to the next's: 0 if they share */
    ptrdiff_t *arm;
    double *laws; /* NULL to follow arm without them */
} ar_bandit_steps;

/* Returns how many units were taken, or -1 if memory is short. It stops after a step in which an
 * outcome is out of bounds. */
ptrdiff_t ar_bandit_run(ar_bandit_memory *memory, const ar_bandit_settings *settings,
                        const ar_bandit_steps *steps);

/* One path's totals, arms x cells; and every path's. */
void ar_bandit_totals(const ar_bandit_memory *memory, ptrdiff_t path, double *totals);
void ar_bandit_all_totals(const ar_bandit_memory *memory, double *totals);

/* Notes on one path the n units that come next. The caller then counts them in n_units. */
void ar_bandit_push(ar_bandit_memory *memory, ptrdiff_t path, ptrdiff_t n, const ptrdiff_t *arm,
                    const double *features, const double *y);

/* On every path, y replaces previous (or NULL) for the n units assigned at times. NaN is none. */
void ar_bandit_learn(ar_bandit_memory *memory, ptrdiff_t n, const ptrdiff_t *times,
                     const ptrdiff_t *arm, const double *features, const double *y,
                     const double *previous);

/* Smaller eigenvalues of a precision matrix with unit diagonal are rounding error. */
#define AR_LEAST_EIGENVALUE 1e-13

/* An arm's regression, as (n_features + 2) x (n_features + 1) numbers in fit. scratch has as many.
 * prior_count is the prior's precision, in units of the noise's. */
void ar_bandit_fit(ptrdiff_t n_features, const double *totals, double prior_mean,
                   double prior_count, double *fit, double *scratch);

/* A unit's posterior mean less the prior's, and its standard deviation over the noise's. */
void ar_bandit_predict(ptrdiff_t n_features, const double *fit, const double *features,
                       double *pair, double *scratch);

#endif
