/* The regression of running_linear.c on many paths that share their covariates.
 *
 * An arm is solved at counts that are the same on every path. So one arm of several paths goes
 * through its own first, second, ... unit in step, a path to each lane of a vector. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "compiler.h"
#include "running_linear.h"

enum { LANES = AR_LINEAR_PADDING };
typedef double Lanes[LANES];
#ifdef AR_GNU
/* Left whole, so that it is this loop that the compiler vectorises. */
#define EACH_LANE _Pragma("GCC ivdep") _Pragma("GCC unroll 4") for (int l = 0; l < LANES; l++)
#else
#define EACH_LANE for (int l = 0; l < LANES; l++)
#endif

typedef struct {
    Lanes y_origin, y_low, y_high, y_mean, offset, limit, agreement, energy, factor;
    Lanes slopes[]; /* followed by a row, the inverse deviations, the products and their factor */
} Arms;

static ptrdiff_t triangle(ptrdiff_t n) { return n * (n + 1) / 2; }

static size_t arms_size(ptrdiff_t J)
{
    return sizeof(Arms) + (size_t)(3 * J + 2 + triangle(J + 2) + triangle(J)) * sizeof(Lanes);
}

AR_INLINE double bounded(double value, double limit)
{
    const double known = value == value ? value : 0, capped = known < limit ? known : limit;
    return capped > -limit ? capped : -limit;
}

AR_INLINE void learn(Arms *arms, Lanes *row, Lanes *sums, ptrdiff_t J)
{
    Lanes linear = {0};
    for (ptrdiff_t j = 0; j < J; j++)
        EACH_LANE linear[l] += arms->slopes[j][l] * row[j + 1][l];
    EACH_LANE {
        const double y = row[J + 1][l], part = bounded(linear[l] - arms->offset[l], arms->limit[l]);
        arms->agreement[l] += part * (y - arms->y_mean[l]);
        arms->energy[l] += part * part;
        arms->y_low[l] = y < arms->y_low[l] ? y : arms->y_low[l];
        arms->y_high[l] = y > arms->y_high[l] ? y : arms->y_high[l];
    }
    for (ptrdiff_t j = 0; j < J + 2; j++)
        for (ptrdiff_t k = 0; k <= j; k++, sums++)
            EACH_LANE sums[0][l] += row[j][l] * row[k][l];
}

/* Row J of the factor, which is the outcome's, is built in the slopes. */
AR_INLINE void solve(Arms *arms, Lanes *sums, Lanes *inverse_sd, Lanes *lower, ptrdiff_t J,
                     double n)
{
    const double penalty = ar_linear_penalty(n, J);
    Lanes *slopes = arms->slopes;
    for (ptrdiff_t j = 0; j <= J; j++) {
        Lanes *with_j = sums + triangle(j + 1), *row = j < J ? lower + triangle(j) : slopes;
        Lanes scale, rest;
        EACH_LANE arms->y_mean[l] = with_j[0][l] / n; /* the last is the outcome's */
        EACH_LANE scale[l] = j < J ? inverse_sd[j][l] : 1;
        for (ptrdiff_t k = 0; k <= j && k < J; k++) {
            Lanes *above = lower + triangle(k);
            EACH_LANE rest[l] = (with_j[k + 1][l] - arms->y_mean[l] * sums[triangle(k + 1)][l])
                                * scale[l] * inverse_sd[k][l];
            for (ptrdiff_t m = 0; m < k; m++)
                EACH_LANE rest[l] -= row[m][l] * above[m][l];
            if (k < j)
                EACH_LANE row[k][l] = rest[l] * above[k][l];
            else
                EACH_LANE row[k][l] = 1 / sqrt((rest[l] > 0 ? rest[l] : 0) + penalty);
        }
    }
    Lanes offset = {0}, slope;
    for (ptrdiff_t j = J - 1; j >= 0; j--) {
        Lanes *row = lower + triangle(j);
        EACH_LANE slope[l] = slopes[j][l] * row[j][l];
        for (ptrdiff_t k = 0; k < j; k++)
            EACH_LANE slopes[k][l] -= slope[l] * row[k][l];
        EACH_LANE slopes[j][l] = slope[l] * inverse_sd[j][l];
        EACH_LANE offset[l] += slopes[j][l] * (sums[triangle(j + 1)][l] / n);
    }
    EACH_LANE {
        arms->offset[l] = offset[l];
        arms->limit[l] = arms->y_high[l] - arms->y_low[l];
        arms->factor[l] = ar_linear_factor(arms->agreement[l], arms->energy[l], n);
    }
}

/* One path's predictions for units first to end - 1. Here the lanes are consecutive units. */
AR_INLINE void predict(const ar_linear_paths *data, const Arms *arms, int path, ptrdiff_t first,
                       ptrdiff_t end, double *out)
{
    for (ptrdiff_t i = first; i < end; i += LANES) {
        Lanes value = {0};
        for (ptrdiff_t j = 0; j < data->n_covariates; j++)
            EACH_LANE value[l] += arms->slopes[j][path] * data->x[j * data->n_units + i + l];
        EACH_LANE value[l] = bounded(value[l] - arms->offset[path], arms->limit[path]);
        EACH_LANE value[l] = arms->y_mean[path] + arms->factor[path] * value[l];
        for (ptrdiff_t l = 0; l < LANES && i + l < end; l++)
            out[(i + l) * data->n_arms] = arms->y_origin[path] + value[l];
    }
}

/* Arm z of up to LANES paths. `own` is scratch, for each path's units in the arm. */
AR_INLINE void run_arm(const ar_linear_paths *data, ptrdiff_t z, ptrdiff_t n_paths,
                       const ptrdiff_t *arm, const double *y, double *out, char *fragile,
                       Arms *arms, ptrdiff_t *own)
{
    const ptrdiff_t N = data->n_units, J = data->n_covariates, K = data->n_arms;
    Lanes *row = arms->slopes + J, *inverse_sd = row + J + 2, *sums = inverse_sd + J;
    ptrdiff_t count[LANES] = {0}, served[LANES], most = 0;
    memset(arms, 0, arms_size(J));
    for (int p = 0; p < n_paths; p++) {
        const double *outcome = y + p * N;
        ptrdiff_t n = 0;
        for (ptrdiff_t i = 0; i < N; i++) {
            own[p * N + n] = i;
            n += arm[p * N + i] == z;
        }
        count[p] = n;
        most = n > most ? n : most;
        served[p] = n ? data->group_end[own[p * N]] : N;
        arms->y_origin[p] = outcome[own[p * N]];
        /* Until it has a unit of its own, the arm gets the mean of all earlier groups. */
        double sum = 0, mean = 0;
        for (ptrdiff_t i = 0; i < served[p]; i++) {
            out[(p * N + i) * K + z] = mean;
            sum += outcome[i] - outcome[0];
            if (data->group_end[i] == i + 1)
                mean = outcome[0] + sum / (double)(i + 1);
        }
    }
    EACH_LANE row[0][l] = 1;
    for (ptrdiff_t n = 1, next_solve = 1; n <= most; n++) {
        /* A path that has run out of units idles on its last one. */
        for (int p = 0; p < n_paths; p++) {
            if (n > count[p])
                continue;
            const ptrdiff_t i = own[p * N + n - 1];
            for (ptrdiff_t j = 0; j < J; j++)
                row[j + 1][p] = data->x[j * N + i];
            row[J + 1][p] = y[p * N + i] - arms->y_origin[p];
            for (ptrdiff_t j = 0; n == next_solve && j < J; j++)
                inverse_sd[j][p] = data->inverse_sd[i * J + j];
        }
        learn(arms, row, sums, J);
        if (n < next_solve)
            continue;
        /* The factor is a ratio of rounding errors while every linear part is all but 0. */
        for (int p = 0; p < n_paths; p++)
            fragile[p] |=
                n <= count[p] && arms->energy[p] < 1e-10 * arms->limit[p] * arms->limit[p];
        solve(arms, sums, inverse_sd, sums + triangle(J + 2), J, (double)n);
        next_solve = (ptrdiff_t)ar_linear_next_solve((double)n, J);
        for (int p = 0; p < n_paths; p++) {
            const ptrdiff_t end =
                next_solve > count[p] ? N : data->group_end[own[p * N + next_solve - 1]];
            predict(data, arms, p, served[p], end, out + p * N * K + z);
            served[p] = end;
        }
    }
}

AR_INLINE int run(const ar_linear_paths *data, ptrdiff_t n_paths, const ptrdiff_t *arm,
                  const double *y, double *out, char *fragile)
{
    const ptrdiff_t N = data->n_units, K = data->n_arms;
    char *room = malloc(arms_size(data->n_covariates) + 64);
    ptrdiff_t *own = malloc((size_t)N * LANES * sizeof(ptrdiff_t));
    const int ok = room && own;
    for (ptrdiff_t p = 0; ok && p < n_paths; p += LANES)
        for (ptrdiff_t z = 0; z < K; z++)
            run_arm(data, z, n_paths - p < LANES ? n_paths - p : LANES, arm + p * N, y + p * N,
                    out + p * N * K, fragile + p, (Arms *)(room + -(size_t)room % 64), own);
    free(room);
    free(own);
    return ok ? 0 : -1;
}

#ifdef AR_X86
/* Wider vectors, without fused operations: the results are the same to the bit. */
__attribute__((target("avx2"))) static int run_avx2(const ar_linear_paths *data, ptrdiff_t n_paths,
                                                    const ptrdiff_t *arm, const double *y,
                                                    double *out, char *fragile)
{
    return run(data, n_paths, arm, y, out, fragile);
}
#endif

int ar_running_linear_paths(const ar_linear_paths *data, ptrdiff_t n_paths, const ptrdiff_t *arm,
                            const double *y, double *predictions, char *fragile)
{
#ifdef AR_X86
    if (AR_CPU_HAS("avx2"))
        return run_avx2(data, n_paths, arm, y, predictions, fragile);
#endif
    return run(data, n_paths, arm, y, predictions, fragile);
}
