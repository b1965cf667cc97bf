/* Atkinson's coin and pairwise randomization. Each step whitens the covariates once for all paths,
 * by the rules of designs/_balance.py for constant and collinear columns. */
#include "listed.h"
#include "sequential.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* A leverage this close to 1 means that the unit lies outside the span of the earlier ones. */
#define OUTSIDE_SPAN 1e-8
#define MOST_SWEEPS 60

/* For x in the span of the centred units, |map x|^2 is x' (co-moments)^+ x. */
typedef struct {
    ptrdiff_t rank;
    double *map, *scaled;     /* each most x width */
    double *norms, *row, *to; /* each width; the last two are scratch */
} whitener;

static int allocate(whitener *w, const ar_past *past)
{
    size_t width = (size_t)past->width, matrix = (size_t)past->most * width;
    if (!(w->map = malloc((2 * matrix + 3 * width) * sizeof(double))))
        return 0;
    w->scaled = w->map + matrix;
    w->norms = w->scaled + matrix;
    w->row = w->norms + width;
    w->to = w->row + width;
    return 1;
}

/* Four partial sums, in a fixed order, so that additions need not wait for each other. */
static inline double dot(const double *a, const double *b, ptrdiff_t n)
{
    double sum[4] = {0};
    for (; n >= 4; n -= 4, a += 4, b += 4)
        for (int lane = 0; lane < 4; lane++)
            sum[lane] += a[lane] * b[lane];
    for (ptrdiff_t j = 0; j < n; j++)
        sum[0] += a[j] * b[j];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

static double length(const double *a, ptrdiff_t n, ptrdiff_t stride)
{
    double sum = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        sum += a[i * stride] * a[i * stride];
    if (sum > 1e-280 && sum < 1e280)
        return sqrt(sum);
    sum = 0; /* the squares left the range of a double */
    for (ptrdiff_t i = 0; i < n; i++)
        sum = a[i * stride] != 0 ? hypot(sum, a[i * stride]) : sum;
    return sum;
}

static void rotate(double *restrict a, double *restrict b, ptrdiff_t n, double c, double s)
{
    for (ptrdiff_t j = 0; j < n; j++) {
        double first = c * a[j] + s * b[j];
        b[j] = c * b[j] - s * a[j];
        a[j] = first;
    }
}

/* Rotates two rows so that b starts with 0. */
static void eliminate(double *a, double *b, ptrdiff_t n)
{
    if (b[0] == 0)
        return;
    double both = length((double[]){a[0], b[0]}, 2, 1);
    rotate(a + 1, b + 1, n - 1, a[0] / both, b[0] / both);
    a[0] = both;
    b[0] = 0;
}

void ar_absorb(ar_past *past, double *rows, ptrdiff_t n)
{
    ptrdiff_t width = past->width;
    for (double *row = rows; n--; row += width) {
        for (ptrdiff_t j = 0; j < past->rows; j++)
            eliminate(past->root + j * width + j, row + j, width - j);
        if (past->rows < past->most)
            memcpy(past->root + past->rows++ * width, row, (size_t)width * sizeof(double));
    }
}

static void add_unit(ar_past *past, const double *x, double *row)
{
    double share = 1 / (double)(past->seen + 1), weight = sqrt((double)past->seen * share);
    for (ptrdiff_t j = 0; j < past->width; j++) {
        double gap = x[j] - past->mean[j];
        row[j] = weight * gap;
        past->mean[j] += share * gap;
    }
    past->seen++;
    ar_absorb(past, row, 1);
}

static void divide_by_norms(const whitener *w, const double *from, ptrdiff_t rows, ptrdiff_t width,
                            double *to)
{
    for (ptrdiff_t i = 0; i < rows; i++)
        for (ptrdiff_t j = 0; j < width; j++)
            to[i * width + j] = from[i * width + j] / w->norms[j];
}

/* Leaves out the columns that earlier ones give up to rounding, and inverts the rest. Returns
 * whether every direction that remains is surely above the rank tolerance. */
static int invert_triangle(whitener *w, const ar_past *past)
{
    ptrdiff_t width = past->width, rank = 0;
    double rounding = 8 * DBL_EPSILON * ((double)width + sqrt((double)past->seen)), squares = 0;
    for (ptrdiff_t j = 0; j < width && rank < past->rows; j++) {
        double *pivot = w->scaled + rank * width + j, *row = w->map + rank * width;
        ptrdiff_t below = (j < past->rows ? j + 1 : past->rows) - rank;
        if (length(pivot, below, width) <= rounding)
            continue;
        for (ptrdiff_t i = 1; i < below; i++)
            eliminate(pivot, pivot + i * width, width - j);
        memset(row, 0, (size_t)width * sizeof(double));
        row[j] = 1 / *pivot;
        for (ptrdiff_t i = 0; i < rank; i++) {
            double factor = w->scaled[i * width + j] * row[j];
            const double *earlier = w->map + i * width;
            for (ptrdiff_t k = 0; k < j; k++)
                row[k] -= factor * earlier[k];
        }
        squares += dot(row, row, j + 1);
        rank++;
    }
    w->rank = rank;
    /* The squared singular values lie between 1 / squares and width. */
    return squares * (double)width * AR_RANK_TOLERANCE * AR_RANK_TOLERANCE < 1;
}

/* Jacobi's rotations, after which each row is a singular value times its direction. Each leaves
 * the longer row first, which takes fewer sweeps. */
static void orthogonalise(double *a, ptrdiff_t rows, ptrdiff_t width, double *squares)
{
    const double noise = DBL_EPSILON * DBL_EPSILON;
    for (int sweep = 0, moved = 1; moved && sweep < MOST_SWEEPS; sweep++) {
        moved = 0;
        for (ptrdiff_t i = 0; i < rows; i++)
            squares[i] = dot(a + i * width, a + i * width, width);
        for (ptrdiff_t i = 0; i < rows; i++) {
            for (ptrdiff_t k = i + 1; k < rows; k++) {
                if (squares[i] < noise || squares[k] < noise)
                    continue;
                double *first = a + i * width, *second = a + k * width;
                double cross = dot(first, second, width);
                if (cross * cross <= noise * (double)width * squares[i] * squares[k])
                    continue;
                double gap = (squares[i] - squares[k]) / 2;
                double t = cross / (fabs(gap) + sqrt(gap * gap + cross * cross));
                double c = 1 / sqrt(1 + t * t);
                double longer = (gap < 0 ? squares[k] : squares[i]) + t * cross;
                squares[k] = (gap < 0 ? squares[i] : squares[k]) - t * cross;
                squares[i] = longer;
                rotate(first, second, width, gap < 0 ? c * t : c, gap < 0 ? c : c * t);
                moved = 1;
            }
        }
    }
}

static void invert_strong_directions(whitener *w, ptrdiff_t rows, ptrdiff_t width)
{
    double *squares = w->row, largest = 0;
    orthogonalise(w->scaled, rows, width, squares);
    for (ptrdiff_t i = 0; i < rows; i++)
        largest = squares[i] > largest ? squares[i] : largest;
    w->rank = 0;
    for (ptrdiff_t i = 0; i < rows; i++) {
        if (squares[i] <= AR_RANK_TOLERANCE * AR_RANK_TOLERANCE * largest)
            continue;
        for (ptrdiff_t j = 0; j < width; j++)
            w->map[w->rank * width + j] = w->scaled[i * width + j] / squares[i];
        w->rank++;
    }
}

static void whiten(whitener *w, const ar_past *past)
{
    ptrdiff_t width = past->width, rows = past->rows;
    double constant = AR_CONSTANT_TOLERANCE * sqrt((double)past->seen);
    for (ptrdiff_t j = 0; j < width; j++) {
        double norm = length(past->root + j, j < rows ? j + 1 : rows, width);
        /* Dividing by infinity leaves a constant column out. */
        w->norms[j] = norm > constant * fabs(past->origin[j] + past->mean[j]) ? norm : INFINITY;
    }
    divide_by_norms(w, past->root, rows, width, w->scaled);
    if (!invert_triangle(w, past)) {
        divide_by_norms(w, past->root, rows, width, w->scaled);
        invert_strong_directions(w, rows, width);
    }
    divide_by_norms(w, w->map, w->rank, width, w->map);
}

static void add_to_arm(ar_past *past, ptrdiff_t path, ptrdiff_t arm, const double *x)
{
    double *sums = past->sums + (2 * path + arm) * past->width;
    past->counts[2 * path + arm]++;
    for (ptrdiff_t j = 0; j < past->width; j++)
        sums[j] += x[j];
}

/* Sets w->to to (co-moments)^+ times the centred unit, and returns the unit's leverage. */
static double solve(whitener *w, const ar_past *past, const double *unit)
{
    ptrdiff_t width = past->width;
    double leverage = 1 / (double)past->seen;
    for (ptrdiff_t j = 0; j < width; j++) {
        w->row[j] = unit[j] - past->mean[j];
        w->to[j] = 0;
    }
    for (ptrdiff_t k = 0; k < w->rank; k++) {
        double along = dot(w->map + k * width, w->row, width);
        leverage += along * along;
        for (ptrdiff_t j = 0; j < width; j++)
            w->to[j] += along * w->map[k * width + j];
    }
    return leverage;
}

/* The code h is predicted by leaving the new unit out of a fit that includes it with code 0. */
int ar_atkinson(const ar_run *run, ar_past *past, const double *x, double least, double last[2])
{
    ptrdiff_t width = past->width;
    whitener w;
    if (!allocate(&w, past))
        return -1;
    for (ptrdiff_t i = 0; i < run->units; i++, x += width) {
        add_unit(past, x, w.row);
        whiten(&w, past);
        double slack = 1 - solve(&w, past, x), h = 0;
        slack = slack < OUTSIDE_SPAN ? 0 : slack;
        for (ptrdiff_t path = 0; path < run->paths; path++) {
            ptrdiff_t at = path * run->units + i;
            if (slack > 0) {
                const double *sums = past->sums + 2 * path * width;
                double lead = (double)(past->counts[2 * path + 1] - past->counts[2 * path]);
                h = lead / (double)past->seen;
                for (ptrdiff_t j = 0; j < width; j++)
                    h += (sums[width + j] - sums[j] - lead * past->mean[j]) * w.to[j];
                h /= slack;
            }
            double *law = run->law + 2 * at, tilt = h / (1 + h * h);
            for (int z = 0; z < 2; z++) {
                double p = z ? 0.5 - tilt : 0.5 + tilt;
                law[z] = p < least ? least : p > 1 - least ? 1 - least : p;
            }
            if (run->uniforms)
                run->arm[at] = ar_arm_for(law, 2, run->uniforms[at]);
            add_to_arm(past, path, run->arm[at], x);
        }
        last[0] = h;
        last[1] = slack;
    }
    free(w.map);
    return 0;
}

/* The Mahalanobis distance between the arms if this unit of the pair joins the first. Centred
 * covariates sum to 0 over both arms, so the first arm's sum gives it. */
static double distance(whitener *w, const ar_past *past, ptrdiff_t path, const double *unit)
{
    ptrdiff_t width = past->width;
    const ptrdiff_t *counts = past->counts + 2 * path;
    const double *sums = past->sums + 2 * path * width;
    double squares = 0, first = (double)(counts[0] + 1), second = (double)(counts[1] + 1);
    for (ptrdiff_t j = 0; j < width; j++)
        w->row[j] = sums[j] + unit[j] - first * past->mean[j];
    for (ptrdiff_t k = 0; k < w->rank; k++) {
        double along = dot(w->map + k * width, w->row, width);
        squares += along * along;
    }
    return squares * (double)(past->seen - 1) * (1 / first + 1 / second);
}

int ar_pairwise(const ar_run *run, ar_past *past, const double *x, const ptrdiff_t *starts,
                ptrdiff_t steps, double q)
{
    ptrdiff_t width = past->width;
    whitener w;
    if (!allocate(&w, past))
        return -1;
    for (ptrdiff_t step = 0; step < steps; step++) {
        ptrdiff_t size = starts[step + 1] - starts[step];
        const double *pair = x + starts[step] * width;
        for (ptrdiff_t i = 0; i < size; i++)
            add_unit(past, pair + i * width, w.row);
        if (size == 2)
            whiten(&w, past);
        for (ptrdiff_t path = 0; path < run->paths; path++) {
            ptrdiff_t at = path * run->units + starts[step];
            double law[2] = {0.5, 0.5}; /* of the first unit, and so of the orderings */
            if (size == 2) {
                double a = distance(&w, past, path, pair);
                double b = distance(&w, past, path, pair + width);
                if (a > ar_with_ties(b) || b > ar_with_ties(a)) {
                    law[b < a] = q;
                    law[a < b] = 1 - q;
                }
            }
            for (ptrdiff_t i = 0; i < size; i++) {
                if (run->uniforms)
                    run->arm[at + i] = i ^ ar_arm_for(law, 2, run->uniforms[path * steps + step]);
                run->law[2 * (at + i)] = law[i];
                run->law[2 * (at + i) + 1] = law[1 - i];
                add_to_arm(past, path, run->arm[at + i], pair + i * width);
            }
        }
    }
    free(w.map);
    return 0;
}
