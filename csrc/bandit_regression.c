/* An arm's Bayesian regression. A fit is a root whose square inverts the precision, then the
 * moments in that root's directions. */
#include <math.h>
#include <string.h>

#include "bandit.h"

static void add_multiple(ptrdiff_t n, double factor, const double *from, double *to)
{
    if (factor != 0)
        for (ptrdiff_t j = 0; j < n; j++)
            to[j] += factor * from[j];
}

/* By Cholesky's factor. Fails unless every eigenvalue is surely above the least. */
static int triangular_root(ptrdiff_t n, double *a, double *root)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        double *row = a + i * n;
        if (!(row[i] > AR_LEAST_EIGENVALUE))
            return 0;
        double pivot = sqrt(row[i]);
        for (ptrdiff_t j = i; j < n; j++)
            row[j] /= pivot;
        for (ptrdiff_t k = i + 1; k < n; k++)
            add_multiple(n - k, -row[k], row + k, a + k * n + k);
    }
    double inverse_trace = 0;
    for (ptrdiff_t i = n - 1; i >= 0; i--) {
        double *row = root + i * n;
        for (ptrdiff_t k = i + 1; k < n; k++)
            add_multiple(n - k, -a[i * n + k], root + k * n + k, row + k);
        for (ptrdiff_t j = i; j < n; j++) {
            row[j] /= a[i * n + i];
            inverse_trace += row[j] * row[j];
        }
    }
    return inverse_trace < 1 / AR_LEAST_EIGENVALUE;
}

static void rotate(ptrdiff_t n, ptrdiff_t stride, double *x, double *y, double c, double s)
{
    for (ptrdiff_t j = 0; j < n * stride; j += stride) {
        double first = x[j];
        x[j] = c * first - s * y[j], y[j] = s * first + c * y[j];
    }
}

/* By Jacobi's rotations, with eigenvalues raised to the least. */
static void spectral_root(ptrdiff_t n, double *a, double *root)
{
    for (int sweep = 0, turned = 1; turned && sweep < 60; sweep++) {
        turned = 0;
        for (ptrdiff_t p = 0; p < n; p++)
            for (ptrdiff_t q = p + 1; q < n; q++) {
                double off = a[p * n + q], first = a[p * n + p], second = a[q * n + q];
                if (!(fabs(off) > 1e-16 * sqrt(fabs(first * second)) + 1e-24))
                    continue;
                double ratio = (second - first) / (2 * off);
                double t = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                double c = 1 / sqrt(1 + t * t);
                rotate(n, 1, a + p * n, a + q * n, c, t * c);
                rotate(n, n, a + p, a + q, c, t * c);
                rotate(n, n, root + p, root + q, c, t * c);
                a[p * n + p] = first - t * off, a[q * n + q] = second + t * off;
                a[p * n + q] = a[q * n + p] = 0;
                turned = 1;
            }
    }
    for (ptrdiff_t j = 0; j < n; j++) {
        double size = sqrt(fmax(a[j * n + j], AR_LEAST_EIGENVALUE));
        for (ptrdiff_t i = 0; i < n; i++)
            root[i * n + j] /= size;
    }
}

/* Sets a to the precision with unit diagonal, which makes covariates' units harmless. */
static void start(ptrdiff_t n, const double *totals, const double *scale, double *a, double *root)
{
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < n; j++) {
            a[i * n + j] = i == j ? 1 : totals[(i + 1) * (n + 1) + j + 1] / (scale[i] * scale[j]);
            root[i * n + j] = i == j;
        }
}

void ar_bandit_fit(ptrdiff_t n_features, const double *totals, double prior_mean,
                   double prior_count, double *fit, double *scratch)
{
    ptrdiff_t n = n_features + 1;
    double *scale = scratch + n * n, *effects = fit + n * n;
    for (ptrdiff_t i = 0; i < n; i++) /* A correction can leave a sum of squares below 0. */
        scale[i] = sqrt(fmax(totals[(i + 1) * (n + 2)], 0) + prior_count);
    start(n, totals, scale, scratch, fit);
    if (!triangular_root(n, scratch, fit)) {
        start(n, totals, scale, scratch, fit);
        spectral_root(n, scratch, fit);
    }
    memset(effects, 0, (size_t)n * sizeof *effects);
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *sums = totals + (i + 1) * (n + 1);
        for (ptrdiff_t j = 0; j < n; j++)
            fit[i * n + j] /= scale[i];
        add_multiple(n, sums[0] - prior_mean * sums[1], fit + i * n, effects);
    }
}

void ar_bandit_predict(ptrdiff_t n_features, const double *fit, const double *features,
                       double *pair, double *scratch)
{
    ptrdiff_t n = n_features + 1;
    double mean = 0, variance = 0;
    memcpy(scratch, fit, (size_t)n * sizeof *fit);
    for (ptrdiff_t i = 1; i < n; i++)
        add_multiple(n, features[i - 1], fit + i * n, scratch);
    for (ptrdiff_t j = 0; j < n; j++)
        mean += scratch[j] * fit[n * n + j], variance += scratch[j] * scratch[j];
    pair[0] = mean, pair[1] = sqrt(variance);
}
