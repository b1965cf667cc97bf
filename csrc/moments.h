/* Sums and centred cross-moments of the scores.
 *
 * A unit's score is m + r: its predictions, plus a residual in the arm assigned. It is held as
 * K + 1 parts, which inference/core/parts.py explains: m - m[0] + r for each arm, then m[0]. */
#ifndef ADAPTRAND_MOMENTS_H
#define ADAPTRAND_MOMENTS_H

#include <stddef.h>

typedef struct {
    ptrdiff_t n_units, n_arms;
    const ptrdiff_t *arm;
    const double *weights;     /* NULL for all 1 */
    const double *predictions; /* rows of n_arms; NULL for all 0 */
} ar_units;

/* Rows of K + 1. Units of weight 0 are passed over. */
enum {
    AR_PREDICTED,       /* the sum of w m, in parts */
    AR_RESIDUAL,        /* by arm from here on: the sum of w r */
    AR_SQUARES,         /* the sum of (w y / e)^2 */
    AR_COUNT,
    AR_HIGHEST,         /* y */
    AR_LOWEST,          /* y */
    AR_LARGEST,         /* |w r| */
    AR_RAREST,          /* e */
    AR_PREDICTED_ERROR, /* what rounding has added to that sum */
    AR_RESIDUAL_ERROR,
    AR_ROWS
};

/* Writes each unit's w (y - m) / e, and fills the zeroed table of AR_ROWS rows. */
void ar_score(const ar_units *units, const double *y, const double *propensity, double *residual,
              double *table);

/* A record for each arm, of its units of positive weight: v = w / e, and r = y - m. */
enum {
    AR_PROFILE_COUNT,
    AR_PROFILE_HIGHEST,    /* y */
    AR_PROFILE_LOWEST,     /* y */
    AR_PROFILE_AT_HIGHEST, /* the units whose y is the highest */
    AR_PROFILE_AT_LOWEST,
    AR_PROFILE_MEAN,       /* of r */
    AR_PROFILE_SQUARES,    /* the sum of (r - mean)^2 */
    AR_PROFILE_CUBES,
    AR_PROFILE_V2,         /* the sum of v^2 */
    AR_PROFILE_V3,
    AR_PROFILE_V4,
    AR_PROFILE_FIELDS
};

/* Fills K zeroed records. */
void ar_profile(const ar_units *units, const double *y, const double *propensity, double *records);

/* Writes each unit's entry, for the arm that it received, of `table`: rows of K. */
void ar_received(const ar_units *units, const double *table, double *entries);

/* Whether every code lies in [0, count). */
int ar_codes_in_range(const ptrdiff_t *codes, ptrdiff_t n, ptrdiff_t count);

/* Adds each group's weighted score, in parts, to its row of the zeroed `totals`. */
void ar_group_totals(const ar_units *units, const double *residual, const ptrdiff_t *starts,
                     ptrdiff_t n_groups, double *totals);

/* Adds, for each arm, the sum of values / e(arm): from `table`, rows of K, or else from the received
 * arm's probability, with two arms. NULL values are all 1. */
void ar_over_probabilities(const ar_units *units, const double *propensity, const double *table,
                           const double *values, double *sums);

/* Rows of K. W is a group's total of 1{arm} / e, and n is its size. */
enum {
    AR_WEIGHT_TOTAL,   /* the sum of W */
    AR_WEIGHT_SQUARES, /* the sum of W (W - 2 n) */
    AR_WEIGHT_MOST,    /* the largest e */
    AR_WEIGHT_LEAST,   /* the smallest e */
    AR_WEIGHT_SCRATCH,
    AR_WEIGHT_ROWS
};

/* Fills the zeroed table of AR_WEIGHT_ROWS rows. */
void ar_weight_sums(const ar_units *units, const double *propensity, const ptrdiff_t *starts,
                    ptrdiff_t n_groups, double *sums);

/* Rows of d. The centred cross-products take d rows. */
enum { AR_LEFT_MEAN, AR_RIGHT_MEAN, AR_MOMENTS_SCRATCH, AR_PRODUCTS = AR_MOMENTS_SCRATCH + 3 };

/* Fills a zeroed cell of AR_PRODUCTS + d rows, from n > 0 pairs of points with the given masses
 * (NULL for all 1). */
void ar_cross_moments(const double *left, const double *right, const double *mass, ptrdiff_t n,
                      ptrdiff_t d, double *cell);
/* The same for points that each lie on one axis, as a lone unit's residual does. */
void ar_axis_moments(const ptrdiff_t *axis, const double *left, const double *right,
                     const double *mass, ptrdiff_t n, ptrdiff_t d, double *cell);

#endif
