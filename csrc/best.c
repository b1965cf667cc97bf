/* The chance is the integral of one variable's density times the others' distribution functions.
 * Panels are laid from the right, each narrow enough for every density that has mass in it.
 * Distribution functions come from integrating those same densities, so large samples cost no
 * more than small. Beta variables are taken as log odds, whose densities are smooth and
 * log-concave for any a and b. In a panel, each log density is a line less a multiple of one
 * curve that the arms share, so an arm costs one exp a node. */
#include "best.h"

#include <math.h>
#include <stdlib.h>

#include "compiler.h"
#include "elementary.h"

/* GCC would unroll a short loop before it could vectorise it. */
#if defined(AR_GNU) && !defined(__clang__)
#define KEEP_LOOP _Pragma("GCC unroll 1")
#else
#define KEEP_LOOP
#endif

enum { NODES = 32, HALF = NODES / 2 };
/* Tails are cut where the density is e^-36 of its peak, which leaves out less than 1e-15. */
#define TAIL_DROP 36.0
/* Each arm's distribution function is divided out of the product of all, so it cannot be 0. */
#define LEAST_CDF 1e-30
#define ROOT_TWO_PI 2.5066282746310002

/* Gauss-Legendre on [0, 1]. The integral up to a node is half the whole, plus a part that is odd
 * about the middle and comes from the integrand's even part, plus an even one from its odd part. */
static double node[NODES], weight[NODES], from_even[HALF][HALF], from_odd[HALF][HALF];

typedef struct {
    double a, b; /* or the mean and the standard deviation */
    double mode, lower, upper, peak, log1p_n;
} density;

typedef struct {
    density is;
    int entered;
    double drop, below; /* at the panel's right end: the log density's fall, and the mass left */
    double mass[NODES], cdf[NODES];
} variable;

struct ar_best {
    ptrdiff_t n_arms;
    double reach; /* the standard deviations that a panel may span */
    variable *arms;
    /* A step changes one arm, and replications with binary outcomes share whole posteriors. */
    size_t density_mask, row_mask;
    density *densities;
    double *rows; /* pairs, then their answer */
};

AR_INLINE double lesser(double a, double b) { return a < b ? a : b; }
AR_INLINE double greater(double a, double b) { return a > b ? a : b; }

void ar_best_prepare(void)
{
    double p[HALF][NODES + 1]; /* Legendre polynomials at the nodes of the first half */
    for (int i = 0; i < HALF; i++) {
        double x = -(float)cos(3.141592653589793 * (i + 0.75) / (NODES + 0.5)), slope = 0;
        for (int round = 0; round < 8; round++) {
            p[i][0] = 1, p[i][1] = x;
            for (int n = 1; n < NODES; n++)
                p[i][n + 1] = ((2 * n + 1) * x * p[i][n] - n * p[i][n - 1]) / (n + 1);
            slope = NODES * (p[i][NODES - 1] - x * p[i][NODES]) / ((1 - x) * (1 + x));
            x -= p[i][NODES] / slope;
        }
        /* The second half mirrors the first, in the same order. */
        node[i] = (1 + x) / 2, node[HALF + i] = (1 - x) / 2;
        weight[i] = weight[HALF + i] = 1 / ((1 - x) * (1 + x) * slope * slope);
    }
    for (int i = 0; i < HALF; i++)
        for (int j = 0; j < HALF; j++) {
            double sums[2] = {p[j][1], 0};
            for (int n = 1; n < NODES; n++)
                sums[n % 2] += p[i][n] * (p[j][n + 1] - p[j][n - 1]);
            from_even[i][j] = weight[i] * sums[0] / 2, from_odd[i][j] = weight[i] * sums[1] / 2;
        }
}

static size_t mask_for(ptrdiff_t wanted, ptrdiff_t most)
{
    ptrdiff_t size = 1;
    while (size < wanted && 2 * size <= most)
        size *= 2;
    return (size_t)size - 1;
}

ar_best *ar_best_new(ptrdiff_t n_arms, ptrdiff_t n_rows)
{
    ar_best *work = malloc(sizeof *work);
    if (!work)
        return NULL;
    work->n_arms = n_arms;
    /* The largest of many variables is more concentrated than any one of them. */
    work->reach = 10 / sqrt(3 + ar_log((double)n_arms));
    work->density_mask = mask_for(16 * n_arms * n_rows, 1 << 14);
    work->row_mask = mask_for(8 * n_rows, (1 << 16) / n_arms);
    work->arms = calloc((size_t)n_arms, sizeof(variable));
    work->densities = calloc(work->density_mask + 1, sizeof(density));
    work->rows = calloc((work->row_mask + 1) * 3 * (size_t)n_arms, sizeof(double));
    if (work->arms && work->densities && work->rows)
        return work;
    ar_best_free(work);
    return NULL;
}

void ar_best_free(ar_best *work)
{
    if (work)
        free(work->arms), free(work->densities), free(work->rows), free(work);
}

static double exp_less(double x, double less)
{
    return ar_exp_less(greater(lesser(x, 700), -700), less);
}

/* How far the log density is below its peak, and its slope, at log odds logit(p) + d. */
static double beta_drop(double n, double p, double d, double *slope)
{
    double capped = lesser(d, 600); /* The logarithm is linear in d long before exp overflows. */
    double rise = p * exp_less(capped, 1);
    *slope = n * (1 - p) * (rise / (1 + rise));
    return n * (ar_log1p(rise) + (d - capped) - p * d);
}

/* log Gamma(x) less Stirling's formula, without the cancellation at large x. */
static double stirling_error(double x)
{
    double y = x, product = 1;
    for (; y < 15; y++)
        product *= y;
    double r = 1 / (y * y);
    double series = 1. / 12 - r * (1. / 360 - r * (1. / 1260 - r * (1. / 1680 - r / 1188)));
    if (y == x)
        return series / y;
    return series / y + (y - 0.5) * ar_log(y) - (x - 0.5) * ar_log(x) - (y - x) - ar_log(product);
}

static density beta_density(double a, double b)
{
    /* Mirrored so that p <= 1/2, which keeps beta_drop accurate. */
    double n = a + b, p = lesser(a, b) / n, sign = a <= b ? 1 : -1, curvature = a * b / n;
    double mode = ar_log(a / b), ends[2];
    for (int side = 0; side < 2; side++) { /* Newton's method finds where each tail is cut. */
        double d = (side ? sign : -sign) * sqrt(2 * TAIL_DROP / curvature), excess, slope;
        for (int i = 0; i < 999 && fabs(excess = beta_drop(n, p, d, &slope) - TAIL_DROP) > 1; i++)
            d -= excess / slope;
        ends[side] = mode + sign * d;
    }
    double correction = stirling_error(n) - stirling_error(a) - stirling_error(b);
    double peak = sqrt(curvature) / ROOT_TWO_PI * exp_less(correction, 0);
    return (density){a, b, mode, ends[0], ends[1], peak, ar_log1p(n)};
}

/* The left end of the widest panel that suits every density with mass in it. */
static double panel_start(const ar_best *work, int is_beta, double right, double left)
{
    double nearest = NAN, spread = 0;
    for (ptrdiff_t k = 0; k < work->n_arms; k++) {
        const density *is = &work->arms[k].is;
        if (is->upper <= left)
            continue;
        double width = work->reach * is->b;
        if (is_beta) {
            /* Beyond log n the tails are plain exponentials, so panels can grow geometrically. */
            width = greater(work->reach, fabs(right) - is->log1p_n) / 2;
            double to_zero = lesser(greater(greater(right - width, -right), 0), 600);
            if (to_zero != nearest) {
                double odds = exp_less(-(nearest = to_zero), 0);
                spread = work->reach * (1 + odds) / sqrt(odds);
            }
            width = lesser(width, spread / sqrt(is->a + is->b));
        }
        left = greater(left, lesser(is->upper, right - width));
    }
    return left;
}

/* Summed in an order that suits any width of vector. */
AR_INLINE double sum_half(double *terms)
{
    KEEP_LOOP
    for (int j = 0; j < 8; j++)
        terms[j] += terms[j + 8];
    return ((terms[0] + terms[4]) + (terms[2] + terms[6])) +
           ((terms[1] + terms[5]) + (terms[3] + terms[7]));
}

/* Fills the arm's distribution function from its mass at the nodes, and passes the panel. */
AR_INLINE void accumulate(variable *arm)
{
    double even[HALF], odd[HALF], terms[HALF], odd_part[HALF], even_part[HALF];
    KEEP_LOOP
    for (int j = 0; j < HALF; j++) {
        even[j] = arm->mass[j] + arm->mass[HALF + j], odd[j] = arm->mass[j] - arm->mass[HALF + j];
        terms[j] = even[j] * weight[j];
    }
    for (int j = 0; j < HALF; j++) {
        double of_even = 0, of_odd = 0;
        for (int i = 0; i < HALF; i++)
            of_even += even[i] * from_even[i][j], of_odd += odd[i] * from_odd[i][j];
        odd_part[j] = of_even, even_part[j] = of_odd;
    }
    double whole = sum_half(terms), middle = arm->below - whole / 2;
    KEEP_LOOP
    for (int j = 0; j < HALF; j++) {
        arm->cdf[j] = greater(middle - even_part[j] - odd_part[j], LEAST_CDF);
        arm->cdf[HALF + j] = greater(middle - even_part[j] + odd_part[j], LEAST_CDF);
    }
    arm->below -= whole;
}

/* Adds the panel's share to best, and returns the chance that every variable is left of it. */
AR_INLINE double panel(ar_best *work, int is_beta, double left, double right, double *best)
{
    double width = right - left, curve[NODES], all[NODES], x[NODES], curve_end = 1, remaining = 1;
    double sign = right > 0 ? 1 : -1, p = 0; /* mirrored, so that p <= 1/2 at the right end */
    if (is_beta) {
        double odds = exp_less(-fabs(right), 0), d = sign * width;
        p = odds / (1 + odds);
        /* A panel is this wide only where p is too small for the cap to matter. */
        curve_end = ar_log1p(p * exp_less(lesser(d, 300), 1)) - p * d;
        for (int j = 0; j < NODES; j++)
            x[j] = greater(lesser(d * node[j], 300), -300);
        for (int j = 0; j < NODES; j++)
            curve[j] = p * ar_exp_less(x[j], 1);
        for (int j = 0; j < NODES; j++)
            curve[j] = ar_log1p(curve[j]) - p * (d * node[j]);
    } else
        for (int j = 0; j < NODES; j++)
            curve[j] = node[j] * node[j];
    for (int j = 0; j < NODES; j++)
        all[j] = weight[j];
    for (ptrdiff_t k = 0; k < work->n_arms; k++) {
        variable *arm = &work->arms[k];
        const density *is = &arm->is;
        if (is->upper <= left)
            continue;
        double line, bend, height = is->peak * width;
        if (is_beta) {
            bend = is->a + is->b;
            if (!arm->entered) {
                double d = is->a <= is->b ? right - is->mode : is->mode - right;
                arm->drop = beta_drop(bend, lesser(is->a, is->b) / bend, d, &line);
            }
            line = sign * width * (bend * p - (right > 0 ? is->b : is->a));
        } else {
            double z = (right - is->mode) / is->b, span = width / is->b;
            arm->drop = z * z / 2, line = -z * span, bend = span * span / 2;
        }
        double drop = arm->drop;
        for (int j = 0; j < NODES; j++)
            x[j] = lesser(drop + line * node[j] + bend * curve[j], 200);
        for (int j = 0; j < NODES; j++)
            arm->mass[j] = height * ar_exp_less(-x[j], 0);
        arm->entered = 1, arm->drop += line + bend * curve_end;
        accumulate(arm);
        for (int j = 0; j < NODES; j++)
            all[j] *= arm->cdf[j];
        remaining *= arm->below;
    }
    for (ptrdiff_t k = 0; k < work->n_arms; k++) {
        const variable *arm = &work->arms[k];
        if (!arm->entered)
            continue;
        for (int j = 0; j < NODES; j++)
            x[j] = arm->mass[j] * (all[j] / arm->cdf[j]);
        KEEP_LOOP
        for (int j = 0; j < HALF; j++)
            x[j] += x[HALF + j];
        best[k] += sum_half(x);
    }
    return remaining;
}

#define PANEL(name) \
    static double name(ar_best *work, int is_beta, double left, double right, double *best) \
    { \
        return panel(work, is_beta, left, right, best); \
    }
PANEL(portable_panel)
#ifdef AR_X86
__attribute__((target("avx2"))) PANEL(avx2_panel)
__attribute__((target("avx512f"))) PANEL(avx512_panel)
#define FASTEST_PANEL \
    (AR_CPU_HAS("avx512f") ? avx512_panel : AR_CPU_HAS("avx2") ? avx2_panel : portable_panel)
#else
#define FASTEST_PANEL portable_panel
#endif

static void integrate(ar_best *work, int is_beta, double *best)
{
    double end = -INFINITY, right = -INFINITY, remaining = 1, total = 0;
    for (ptrdiff_t k = 0; k < work->n_arms; k++) {
        variable *arm = &work->arms[k];
        end = greater(end, arm->is.lower), right = greater(right, arm->is.upper);
        arm->entered = 0, arm->below = 1, best[k] = 0;
    }
    while (right > end && remaining > 1e-15) {
        double left = panel_start(work, is_beta, right, end);
        if (!(left < right))
            break;
        remaining = FASTEST_PANEL(work, is_beta, left, right, best);
        right = left;
    }
    for (ptrdiff_t k = 0; k < work->n_arms; k++)
        total += best[k];
    for (ptrdiff_t k = 0; k < work->n_arms; k++)
        best[k] /= total;
}

static size_t hash(const double *values, size_t n)
{
    uint64_t mixed = 0;
    for (size_t i = 0; i < n; i++) {
        mixed ^= ar_bits(values[i]);
        mixed = (mixed ^ mixed >> 32) * 0x9E3779B97F4A7C15u;
    }
    return (size_t)(mixed >> 40);
}

static void lay_betas(ar_best *work, const double *pairs)
{
    for (ptrdiff_t k = 0; k < work->n_arms; k++, pairs += 2) {
        density *known = &work->densities[hash(pairs, 2) & work->density_mask];
        if (known->a != pairs[0] || known->b != pairs[1])
            *known = beta_density(pairs[0], pairs[1]);
        work->arms[k].is = *known;
    }
}

static void lay_normals(ar_best *work, const double *pairs)
{
    /* Any narrow density that matters is near this origin, where floats are finest. */
    double tail = sqrt(2 * TAIL_DROP), origin = pairs[0], origin_sd = pairs[1];
    for (ptrdiff_t k = 1; k < work->n_arms; k++)
        if (pairs[2 * k] - origin > tail * (pairs[2 * k + 1] - origin_sd))
            origin = pairs[2 * k], origin_sd = pairs[2 * k + 1];
    for (ptrdiff_t k = 0; k < work->n_arms; k++) {
        double mean = pairs[2 * k] - origin, sd = pairs[2 * k + 1], peak = 1 / (ROOT_TWO_PI * sd);
        work->arms[k].is = (density){mean, sd, mean, mean - tail * sd, mean + tail * sd, peak, 0};
    }
}

static void look_up(ar_best *work, int is_beta, const double *pairs, double *best)
{
    size_t n = (size_t)work->n_arms;
    double *row = work->rows + 3 * n * (hash(pairs, 2 * n) & work->row_mask);
    if (memcmp(row, pairs, 2 * n * sizeof *row)) {
        memcpy(row, pairs, 2 * n * sizeof *row);
        (is_beta ? lay_betas : lay_normals)(work, pairs);
        integrate(work, is_beta, row + 2 * n);
    }
    memcpy(best, row + 2 * n, n * sizeof *row);
}

void ar_best_beta(ar_best *work, const double *pairs, double *best)
{
    look_up(work, 1, pairs, best);
}

void ar_best_normal(ar_best *work, const double *pairs, double *best)
{
    if (work->n_arms == 2) {
        double z = (pairs[0] - pairs[2]) / hypot(pairs[1], pairs[3]) * sqrt(0.5);
        best[0] = erfc(-z) / 2, best[1] = erfc(z) / 2;
    } else
        look_up(work, 0, pairs, best);
}
