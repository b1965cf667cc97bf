/* The covariates' running covariance, and the map that whitens them, by the rules of
 * designs/_balance.py for constant and collinear columns. */
#ifndef AR_WHITENING_H
#define AR_WHITENING_H

#include <float.h>
#include <stddef.h>

/* These two tolerances also serve designs/_balance.py, which must drop the same columns.
 *
 * With columns scaled to length 1, a singular value below this share of the largest counts as
 * collinearity: whitening would magnify rounding error by its inverse. */
#define AR_RANK_TOLERANCE 1e-6
/* A column is constant if its standard deviation is within this share of its mean, since rounding
 * its values could make that much. */
#define AR_CONSTANT_TOLERANCE (4 * DBL_EPSILON)

/* The past of a design with numeric covariates, measured from `origin`. */
typedef struct {
    ptrdiff_t width, seen, rows;
    const double *origin;
    double *mean;
    double *root;      /* rows x width, upper triangular: root' root is the co-moment matrix */
    ptrdiff_t most;    /* room in root: the lesser of width and all the rows that it is given */
    double *sums;      /* paths x arms x width */
    ptrdiff_t *counts; /* paths x arms */
} ar_past;

/* Rotates n rows into the root, and spoils them. */
void ar_absorb(ar_past *past, double *rows, ptrdiff_t n);

/* For x in the span of the centred units, |map x|^2 is x' (co-moments)^+ x. */
typedef struct {
    ptrdiff_t rank;
    double *map, *scaled;     /* each most x width */
    double *norms, *row, *to; /* each width; the last two are scratch */
} ar_whitener;

/* Makes room for this past or a smaller one, and returns 0 if there is none. Free `map` alone. */
int ar_whitener_allocate(ar_whitener *w, const ar_past *past);
void ar_whiten(ar_whitener *w, const ar_past *past);

/* Four partial sums, in a fixed order, so that additions need not wait for each other. */
static inline double ar_dot(const double *a, const double *b, ptrdiff_t n)
{
    double sum[4] = {0};
    for (; n >= 4; n -= 4, a += 4, b += 4)
        for (int lane = 0; lane < 4; lane++)
            sum[lane] += a[lane] * b[lane];
    for (ptrdiff_t j = 0; j < n; j++)
        sum[0] += a[j] * b[j];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

#endif
