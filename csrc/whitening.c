#include "whitening.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define MOST_SWEEPS 60

int ar_whitener_allocate(ar_whitener *w, const ar_past *past)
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

static void divide_by_norms(const ar_whitener *w, const double *from, ptrdiff_t rows,
                            ptrdiff_t width, double *to)
{
    for (ptrdiff_t i = 0; i < rows; i++)
        for (ptrdiff_t j = 0; j < width; j++)
            to[i * width + j] = from[i * width + j] / w->norms[j];
}

/* Leaves out the columns that earlier ones give up to rounding, and inverts the rest. Returns
 * whether every direction that remains is surely above the rank tolerance. */
static int invert_triangle(ar_whitener *w, const ar_past *past)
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
        squares += ar_dot(row, row, j + 1);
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
            squares[i] = ar_dot(a + i * width, a + i * width, width);
        for (ptrdiff_t i = 0; i < rows; i++) {
            for (ptrdiff_t k = i + 1; k < rows; k++) {
                if (squares[i] < noise || squares[k] < noise)
                    continue;
                double *first = a + i * width, *second = a + k * width;
                double cross = ar_dot(first, second, width);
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

static void invert_strong_directions(ar_whitener *w, ptrdiff_t rows, ptrdiff_t width)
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

void ar_whiten(ar_whitener *w, const ar_past *past)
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
