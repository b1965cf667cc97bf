/* The bandits' rules, and the loop that takes every path through each step in turn. */
#include "bandit.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "best.h"

/* Each mean is uncertain by this share of its arm's mean absolute outcome. */
#define TIE_TOLERANCE 1e-13
/* Each arm's variance starts from this many outcomes' worth of the pooled variance, so that a few
 * outcomes that happen to be alike cannot starve it. */
#define POOLED_WEIGHT 4
/* Exploration sampling divides by small chances, which must stay well above quadrature's error. */
#define LEAST_CHANCE 1e-9

typedef struct {
    ar_bandit_memory *memory;
    const ar_bandit_settings *settings;
    ar_best *best;
    double *totals, *pairs, *shares, *y, *scratch;
    double *fits; /* for each path and arm: a regression, after the totals that it was fitted to */
} bandit;

static double greater(double a, double b) { return a > b ? a : b; }

static double sum(ptrdiff_t n, const double *values)
{
    double total = 0;
    for (ptrdiff_t k = 0; k < n; k++)
        total += values[k];
    return total;
}

static void normalise(ptrdiff_t n, double *shares)
{
    double total = sum(n, shares);
    for (ptrdiff_t k = 0; k < n; k++)
        shares[k] /= total;
}

static void greedy(ptrdiff_t n_arms, const double *totals, double *shares)
{
    double bar = -INFINITY;
    for (ptrdiff_t k = 0; k < n_arms; k++, totals += 3) {
        double divisor = greater(totals[0], 1), slack = TIE_TOLERANCE * fabs(totals[2]) / divisor;
        double mean = totals[0] > 0 ? totals[1] / divisor : INFINITY;
        shares[k] = mean + slack, bar = greater(bar, mean - slack);
    }
    for (ptrdiff_t k = 0; k < n_arms; k++)
        shares[k] = shares[k] >= bar;
    normalise(n_arms, shares);
}

static void neyman(ptrdiff_t n_arms, const double *totals, double *shares)
{
    double freedom = 0, squares = 0;
    for (ptrdiff_t k = 0; k < n_arms; k++)
        freedom += greater(totals[3 * k] - 1, 0), squares += totals[3 * k + 2];
    double pooled = squares / greater(freedom, 1);
    for (ptrdiff_t k = 0; k < n_arms; k++, totals += 3) {
        double weight = greater(totals[0] - 1, 0) + POOLED_WEIGHT;
        shares[k] = pooled > 0 ? sqrt((totals[2] / pooled + POOLED_WEIGHT) / weight) : 1;
    }
    normalise(n_arms, shares);
}

static void explore(ptrdiff_t n_arms, double *shares)
{
    /* A leader's rivals are summed, since 1 - chance would lose its digits. */
    double leader = 0, rivals = 0;
    for (ptrdiff_t k = 0; k < n_arms; k++) {
        shares[k] = greater(shares[k], LEAST_CHANCE);
        *(shares[k] > 0.75 ? &leader : &rivals) += shares[k];
    }
    for (ptrdiff_t k = 0; k < n_arms; k++)
        shares[k] *= shares[k] > 0.75 ? rivals : leader + rivals - shares[k];
    normalise(n_arms, shares);
}

static double prior_count(const ar_bandit_settings *settings, ptrdiff_t arm)
{
    double ratio = settings->sigma / settings->prior[2 * arm + 1];
    return ratio * ratio;
}

static double *fit_of(const bandit *b, ptrdiff_t path, ptrdiff_t arm)
{
    return b->fits + (2 * (path * b->memory->n_arms + arm) + 1) * b->memory->n_cells;
}

static void refit(const bandit *b, ptrdiff_t path, const double *totals)
{
    ptrdiff_t n_cells = b->memory->n_cells;
    for (ptrdiff_t k = 0; k < b->memory->n_arms; k++, totals += n_cells) {
        double *fit = fit_of(b, path, k), *is_fitted = fit + n_cells - 1; /* a spare cell */
        if (*is_fitted && !memcmp(fit - n_cells, totals, (size_t)n_cells * sizeof *fit))
            continue;
        memcpy(fit - n_cells, totals, (size_t)n_cells * sizeof *fit);
        ar_bandit_fit(b->memory->n_features, totals, b->settings->prior[2 * k],
                      prior_count(b->settings, k), fit, b->scratch);
        *is_fitted = 1;
    }
}

static void thompson(const bandit *b, ptrdiff_t path, const double *totals, const double *features)
{
    const ar_bandit_settings *settings = b->settings;
    ar_bandit_rule rule = b->memory->rule;
    for (ptrdiff_t k = 0; k < b->memory->n_arms; k++) {
        const double *prior = settings->prior + 2 * k, *own = totals + 2 * k;
        double *pair = b->pairs + 2 * k;
        if (rule == AR_BETA) /* A correction can leave a total a rounding error below 0. */
            pair[0] = greater(own[0], 0) + prior[0], pair[1] = greater(own[1], 0) + prior[1];
        else if (rule == AR_NORMAL) {
            double before = prior_count(settings, k), count = before + own[1];
            pair[0] = (before * prior[0] + own[0]) / count, pair[1] = settings->sigma / sqrt(count);
        } else {
            const double *fit = fit_of(b, path, k);
            ar_bandit_predict(b->memory->n_features, fit, features, pair, b->scratch);
            pair[0] += prior[0], pair[1] *= settings->sigma;
        }
    }
    (rule == AR_BETA ? ar_best_beta : ar_best_normal)(b->best, b->pairs, b->shares);
    if (settings->exploration)
        explore(b->memory->n_arms, b->shares);
}

/* max(floor, c * law), with the c that makes it sum to 1. Each round raises more arms. */
static void raise_to_floor(ptrdiff_t n_arms, double floor, double *law)
{
    double scale = 1;
    for (ptrdiff_t n_raised = 0;;) {
        ptrdiff_t n_below = 0;
        double above = 0;
        for (ptrdiff_t k = 0; k < n_arms; k++) {
            int is_below = scale * law[k] < floor;
            n_below += is_below, above += is_below ? 0 : law[k];
        }
        if (n_below <= n_raised || n_below == n_arms)
            break;
        n_raised = n_below, scale = (1 - (double)n_below * floor) / above;
    }
    for (ptrdiff_t k = 0; k < n_arms; k++)
        law[k] = greater(floor, scale * law[k]);
}

/* The laws of a step's units, first to end - 1, on one path. */
static void fill_laws(const bandit *b, const ar_bandit_steps *steps, ptrdiff_t path,
                      ptrdiff_t first, ptrdiff_t end, const double *totals, double *law)
{
    ptrdiff_t n_arms = b->memory->n_arms, i = first;
    ar_bandit_rule rule = b->memory->rule;
    double equal = 1 / (double)n_arms, mix = b->settings->mix;
    for (; i < end && b->memory->n_units + i - first < b->settings->burn_in; i++)
        for (ptrdiff_t k = 0; k < n_arms; k++)
            *law++ = equal;
    if (i == end)
        return;
    if (rule == AR_GREEDY)
        greedy(n_arms, totals, b->shares);
    else if (rule == AR_NEYMAN)
        neyman(n_arms, totals, b->shares);
    else if (rule == AR_LINEAR)
        refit(b, path, totals);
    else
        thompson(b, path, totals, NULL);
    for (; i < end; i++, law += n_arms) {
        if (rule == AR_LINEAR)
            thompson(b, path, totals, steps->features + i * b->memory->n_features);
        double epsilon = steps->epsilon[i], each = epsilon / (double)n_arms;
        for (ptrdiff_t k = 0; k < n_arms; k++)
            law[k] = mix * equal + (1 - mix) * (each + (1 - epsilon) * b->shares[k]);
        raise_to_floor(n_arms, steps->floor[i], law);
    }
}

static ptrdiff_t choose(ptrdiff_t n_arms, const double *law, double uniform)
{
    double point = uniform * sum(n_arms, law), end = 0;
    ptrdiff_t arm = 0;
    for (ptrdiff_t k = 0; k < n_arms - 1; k++)
        arm += point >= (end += law[k]);
    return arm;
}

/* Returns whether the step's outcomes are within bounds. */
static int take_step(const bandit *b, const ar_bandit_steps *steps, ptrdiff_t path,
                     ptrdiff_t first, ptrdiff_t end)
{
    ar_bandit_memory *memory = b->memory;
    ptrdiff_t n_arms = memory->n_arms, row = path * steps->starts[steps->n_steps];
    ptrdiff_t batch = b->settings->batch, *arm = steps->arm + row;
    double *totals = batch > 1 ? memory->at_batch + path * n_arms * memory->n_cells : b->totals;
    if (batch > 1 ? memory->n_units % batch == 0 : steps->laws != NULL)
        ar_bandit_totals(memory, path, totals);
    if (steps->laws)
        fill_laws(b, steps, path, first, end, totals, steps->laws + (row + first) * n_arms);
    int is_valid = 1;
    for (ptrdiff_t i = first; i < end; i++) {
        if (steps->uniforms)
            arm[i] = choose(n_arms, steps->laws + (row + i) * n_arms, steps->uniforms[row + i]);
        if (steps->outcomes) {
            const double *outcomes = steps->outcomes + path * steps->outcomes_stride;
            double y = b->y[i - first] = outcomes[i * n_arms + arm[i]];
            is_valid &= !(y < b->settings->least_y || y > b->settings->most_y);
        }
    }
    ar_bandit_push(memory, path, end - first, arm + first,
                   steps->features + first * memory->n_features, steps->outcomes ? b->y : NULL);
    return is_valid;
}

ptrdiff_t ar_bandit_run(ar_bandit_memory *memory, const ar_bandit_settings *settings,
                        const ar_bandit_steps *steps)
{
    ptrdiff_t n_arms = memory->n_arms, size = n_arms * memory->n_cells, taken = -1;
    ptrdiff_t n_units = steps->starts[steps->n_steps];
    ptrdiff_t for_fits = memory->rule == AR_LINEAR && steps->laws ? 2 * memory->n_paths * size : 0;
    double *room =
        calloc((size_t)(size + 3 * n_arms + n_units + memory->n_cells + for_fits), sizeof *room);
    bandit b = {.memory = memory, .settings = settings};
    b.best = ar_best_new(n_arms, memory->rule >= AR_BETA && steps->laws ? memory->n_paths : 0);
    if (room && b.best) {
        b.totals = room, b.pairs = room + size, b.shares = b.pairs + 2 * n_arms;
        b.y = b.shares + n_arms, b.scratch = b.y + n_units, b.fits = b.scratch + memory->n_cells;
        taken = 0;
        for (ptrdiff_t step = 1, is_valid = 1; is_valid && step <= steps->n_steps; step++) {
            for (ptrdiff_t path = 0; path < memory->n_paths; path++)
                is_valid &= take_step(&b, steps, path, taken, steps->starts[step]);
            memory->n_units += steps->starts[step] - taken;
            taken = steps->starts[step];
        }
    }
    free(room);
    ar_best_free(b.best);
    return taken;
}
