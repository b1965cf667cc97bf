/* A unit is the row (1, x, y), taken about an early unit's values so that a large offset costs
 * no precision. Each arm sums the lower triangle of its rows' outer products, and solves for its
 * slopes whenever it has grown by about 3%. The state does not depend on groups or on calls. */
#include "running_linear.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { BATCH = 4 }; /* rows added to the products in one pass */
static const double LEAST_PENALTY = 1e-8; /* for each unit; keeps collinear columns solvable */
static const double TRUSTED_UNITS = 10;   /* the weight of a prior belief that the factor is 1 */
static const double LARGEST = 1e100;      /* of a scaled covariate, so that its square is finite */

typedef struct {
    double count, y_origin, y_sum, n_scaled;
    double columns[]; /* each covariate's origin, then each one's scale */
} Pooled;

typedef struct {
    double count, next_solve, n_waiting;
    double y_origin, y_low, y_high;
    double y_mean, offset, limit; /* as of the last solve */
    double agreement, energy;     /* sums of linear part x residual, and of linear part squared */
    double factor;
    double slopes[]; /* followed by the waiting rows and the products */
} Arm;

static ptrdiff_t triangle(ptrdiff_t n) { return n * (n + 1) / 2; }

static ptrdiff_t pooled_size(ptrdiff_t J)
{
    return (ptrdiff_t)(sizeof(Pooled) / sizeof(double)) + 2 * J;
}

static ptrdiff_t arm_size(ptrdiff_t J)
{
    return (ptrdiff_t)(sizeof(Arm) / sizeof(double)) + J + BATCH * (J + 2) + triangle(J + 2);
}

ptrdiff_t ar_linear_state_size(ptrdiff_t K, ptrdiff_t J)
{
    return pooled_size(J) + K * arm_size(J);
}

ptrdiff_t ar_linear_scratch_size(ptrdiff_t J) { return 2 * J + triangle(J); }

static Arm *arm_at(const ar_linear *model, ptrdiff_t z)
{
    return (Arm *)(model->state + ar_linear_state_size(z, model->n_covariates));
}

static double *waiting(Arm *arm, ptrdiff_t J) { return arm->slopes + J; }
static double *products(Arm *arm, ptrdiff_t J) { return waiting(arm, J) + BATCH * (J + 2); }

static inline double dot(const double *a, const double *b, ptrdiff_t n)
{
    double even = 0, odd = 0;
    ptrdiff_t j = 0;
    for (; j + 1 < n; j += 2) {
        even += a[j] * b[j];
        odd += a[j + 1] * b[j + 1];
    }
    return even + odd + (j < n ? a[j] * b[j] : 0);
}

static void add_waiting(Arm *arm, ptrdiff_t J)
{
    const ptrdiff_t width = J + 2, n = (ptrdiff_t)arm->n_waiting;
    if (n < BATCH)
        memset(waiting(arm, J) + n * width, 0, (size_t)((BATCH - n) * width) * sizeof(double));
    const double *restrict a = waiting(arm, J), *b = a + width, *c = b + width, *d = c + width;
    double *restrict sums = products(arm, J);
    for (ptrdiff_t j = 0; j < width; j++) {
        const double aj = a[j], bj = b[j], cj = c[j], dj = d[j];
        for (ptrdiff_t k = 0; k <= j; k++)
            sums[k] += (aj * a[k] + bj * b[k]) + (cj * c[k] + dj * d[k]);
        sums += j + 1;
    }
    arm->n_waiting = 0;
}

double ar_linear_penalty(double n, ptrdiff_t J)
{
    return fmax((double)(J + 1) * (double)(J + 1) / n, LEAST_PENALTY * n);
}

double ar_linear_factor(double agreement, double energy, double n)
{
    const double trust = TRUSTED_UNITS * energy / n;
    return agreement + trust > 0 ? fmin((agreement + trust) / (energy + trust), 1) : 0;
}

/* A solve costs J^3, so with many covariates they are spaced out from the start. */
double ar_linear_next_solve(double n, ptrdiff_t J)
{
    return n + 1 + floor(fmax(n, fmin(16 * n, (double)J)) / 32);
}

static double inverse_deviation(double sum, double squares, double n)
{
    const double variance = (squares - sum * (sum / n)) / n;
    return variance > 0 && isfinite(variance) ? 1 / sqrt(variance) : 0;
}

/* 1 / each covariate's standard deviation over all arms, or 0 if it has none. */
static void standardise(const ar_linear *model, double *inverse_sd)
{
    const ptrdiff_t J = model->n_covariates;
    const double n = ((Pooled *)model->state)->count;
    for (ptrdiff_t z = 0; z < model->n_arms; z++)
        if (arm_at(model, z)->n_waiting > 0)
            add_waiting(arm_at(model, z), J);
    for (ptrdiff_t j = 0; j < J; j++) {
        double sum = 0, squares = 0;
        for (ptrdiff_t z = 0; z < model->n_arms; z++) {
            const double *row = products(arm_at(model, z), J) + triangle(j + 1);
            sum += row[0];
            squares += row[j + 1];
        }
        inverse_sd[j] = inverse_deviation(sum, squares, n);
    }
}

/* Ridge on standardised covariates, by a Cholesky factor built row by row. */
static void solve(const ar_linear *model, Arm *arm)
{
    const ptrdiff_t J = model->n_covariates;
    double *inverse_sd = model->scratch + J, *lower = inverse_sd + J, *slopes = arm->slopes;
    standardise(model, inverse_sd);
    const double n = arm->count, *sums = products(arm, J), *with_y = sums + triangle(J + 1);
    const double penalty = ar_linear_penalty(n, J);
    arm->y_mean = with_y[0] / n;

    for (ptrdiff_t j = 0; j < J; j++) {
        const double *with_j = sums + triangle(j + 1), mean = with_j[0] / n;
        double *row = lower + triangle(j);
        for (ptrdiff_t k = 0; k <= j; k++) {
            const double centred = with_j[k + 1] - mean * sums[triangle(k + 1)];
            const int used = inverse_sd[j] > 0 && inverse_sd[k] > 0;
            const double *above = lower + triangle(k);
            const double scaled = used ? centred * inverse_sd[j] * inverse_sd[k] : 0;
            const double rest = scaled - dot(row, above, k);
            /* The diagonal holds reciprocals. */
            row[k] = k < j ? rest * above[k] : 1 / sqrt(fmax(rest, 0) + penalty);
        }
        const double covariance = with_y[j + 1] - mean * with_y[0];
        const double target = inverse_sd[j] > 0 ? covariance * inverse_sd[j] : 0;
        slopes[j] = (target - dot(row, slopes, j)) * row[j];
    }
    arm->offset = 0;
    for (ptrdiff_t j = J - 1; j >= 0; j--) {
        const double *row = lower + triangle(j), slope = slopes[j] * row[j];
        for (ptrdiff_t k = 0; k < j; k++)
            slopes[k] -= slope * row[k];
        slopes[j] = slope * inverse_sd[j];
        arm->offset += slopes[j] * (sums[triangle(j + 1)] / n);
    }
    arm->limit = arm->y_high - arm->y_low;
    arm->factor = ar_linear_factor(arm->agreement, arm->energy, n);
    arm->next_solve = ar_linear_next_solve(n, J);
}

/* Bounded by the range of the arm's outcomes, so that one wild covariate does limited harm. */
static inline double linear_part(const Arm *arm, const double *x, ptrdiff_t J)
{
    const double value = dot(arm->slopes, x, J) - arm->offset;
    if (fabs(value) <= arm->limit)
        return value;
    return isnan(value) ? 0 : copysign(arm->limit, value);
}

/* A covariate's scale is the power of 2 that brings its first change near 1, against overflow. */
static void set_scales(Pooled *pooled, const double *x, ptrdiff_t step, ptrdiff_t J)
{
    double *origin = pooled->columns, *scale = origin + J;
    for (ptrdiff_t j = 0; j < J; j++) {
        if (pooled->count == 0)
            origin[j] = x[j * step];
        if (scale[j] == 0 && x[j * step] != origin[j]) {
            scale[j] = ldexp(1, -(int)fmin(fmax(logb(x[j * step] - origin[j]), -1000), 1000));
            pooled->n_scaled += 1;
        }
    }
}

static inline void load(const Pooled *pooled, const double *x, ptrdiff_t step, ptrdiff_t J,
                        double *restrict out)
{
    for (ptrdiff_t j = 0; j < J; j++) {
        const double value = (x[j * step] - pooled->columns[j]) * pooled->columns[J + j];
        const double capped = value < LARGEST ? value : LARGEST;
        out[j] = capped > -LARGEST ? capped : -LARGEST;
    }
}

static inline void predict(const ar_linear *model, const double *x, double *out)
{
    const Pooled *pooled = (Pooled *)model->state;
    for (ptrdiff_t z = 0; z < model->n_arms; z++) {
        const Arm *arm = arm_at(model, z);
        const double part = linear_part(arm, x, model->n_covariates);
        if (arm->count > 0)
            out[z] = arm->y_origin + (arm->y_mean + arm->factor * part);
        else
            out[z] = pooled->count > 0 ? pooled->y_origin + pooled->y_sum / pooled->count : 0;
    }
}

/* x is the arm's next waiting row, already loaded. */
static inline void learn(const ar_linear *model, Arm *arm, double *x, double outcome)
{
    const ptrdiff_t J = model->n_covariates;
    Pooled *pooled = (Pooled *)model->state;
    if (pooled->count == 0)
        pooled->y_origin = outcome;
    if (arm->count == 0)
        arm->y_origin = outcome;
    pooled->count += 1;
    pooled->y_sum += outcome - pooled->y_origin;

    const double y = outcome - arm->y_origin, part = linear_part(arm, x, J);
    arm->agreement += part * (y - arm->y_mean);
    arm->energy += part * part;
    arm->y_low = y < arm->y_low ? y : arm->y_low;
    arm->y_high = y > arm->y_high ? y : arm->y_high;
    x[-1] = 1;
    x[J] = y;
    if (++arm->n_waiting == BATCH)
        add_waiting(arm, J);
    if (++arm->count >= arm->next_solve)
        solve(model, arm);
}

const ptrdiff_t *ar_running_linear(const ar_linear *model, const ar_linear_rows *rows,
                                   const ptrdiff_t *starts, ptrdiff_t first, ptrdiff_t end,
                                   double *predictions)
{
    const ptrdiff_t J = model->n_covariates, K = model->n_arms, step = rows->column_step;
    Pooled *pooled = (Pooled *)model->state;
    for (ptrdiff_t i = first; i < end; i++) {
        const double *raw = rows->x + i * rows->row_step;
        if (pooled->n_scaled < (double)J)
            set_scales(pooled, raw, step, J);
        Arm *arm = arm_at(model, rows->arm[i]);
        double *x = waiting(arm, J) + (ptrdiff_t)arm->n_waiting * (J + 2) + 1;
        load(pooled, raw, step, J, x);
        if (i == *starts) {
            starts++;
            predict(model, x, predictions + i * K);
            for (ptrdiff_t other = i + 1; other < *starts; other++) {
                load(pooled, rows->x + other * rows->row_step, step, J, model->scratch);
                predict(model, model->scratch, predictions + other * K);
            }
        }
        learn(model, arm, x, rows->y[i]);
    }
    return starts;
}

int ar_linear_prepare(const ar_linear_paths *data, const ar_linear_rows *rows)
{
    const ptrdiff_t N = data->n_units, J = data->n_covariates;
    Pooled *pooled = calloc((size_t)(pooled_size(J) + 3 * J), sizeof(double));
    if (!pooled)
        return -1;
    double *x = pooled->columns + 2 * J, *sums = x + J, *squares = sums + J;
    for (ptrdiff_t i = 0; i < N; i++) {
        set_scales(pooled, rows->x + i * rows->row_step, rows->column_step, J);
        load(pooled, rows->x + i * rows->row_step, rows->column_step, J, x);
        pooled->count += 1;
        for (ptrdiff_t j = 0; j < J; j++) {
            data->x[j * N + i] = x[j];
            sums[j] += x[j];
            squares[j] += x[j] * x[j];
            data->inverse_sd[i * J + j] = inverse_deviation(sums[j], squares[j], pooled->count);
        }
    }
    free(pooled);
    return 0;
}
