/* What a bandit remembers: each arm's totals, over every unit or over a ring of the latest. */
#include <math.h>
#include <string.h>

#include "bandit.h"

/* When a correction leaves less than this share of a sum of squares, what is left is rounding. */
#define CANCELLED 1e-14

typedef struct {
    ptrdiff_t n;
    const ptrdiff_t *arm, *seen; /* without seen, a missing outcome is NaN */
    const double *features, *y;
} units;

static int is_seen(const units *some, ptrdiff_t i)
{
    return some->seen ? some->seen[i] != 0 : !isnan(some->y[i]);
}

/* Keeping what each sum rounds away lets ties survive long runs and corrected outliers. */
static void add_terms(const ar_bandit_memory *memory, double *totals, double *rounding,
                      ptrdiff_t at, ptrdiff_t n, double factor, const double *terms)
{
    if (rounding)
        for (ptrdiff_t j = 0; j < n; j++) {
            double change = factor * terms[j], before = totals[at + j];
            double after = totals[at + j] = before + change, added = after - before;
            rounding[at + j] += (before - (after - added)) + (change - added);
        }
    else if (memory->window || factor == 1)
        for (ptrdiff_t j = 0; j < n; j++)
            totals[at + j] += factor * terms[j];
    else /* fma rounds alike everywhere, and as BLAS did in stored experiments' totals */
        for (ptrdiff_t j = 0; j < n; j++)
            totals[at + j] = fma(factor, terms[j], totals[at + j]);
}

static void add_sums(const ar_bandit_memory *memory, const units *some, double sign,
                     double *totals, double *rounding)
{
    ptrdiff_t width = memory->n_features + 2;
    for (ptrdiff_t i = 0; i < some->n; i++) {
        if (!is_seen(some, i))
            continue;
        ptrdiff_t at = some->arm[i] * memory->n_cells;
        double y = some->y[i], pair[2] = {y, memory->rule == AR_BETA ? 1 - y : 1};
        if (memory->rule == AR_GREEDY)
            add_terms(memory, totals, rounding, at, 3, sign, (double[]){1, y, fabs(y)});
        else if (memory->rule != AR_LINEAR)
            add_terms(memory, totals, rounding, at, 2, sign, pair);
        else {
            const double *x = some->features + i * memory->n_features;
            for (ptrdiff_t j = 0; j < width; j++, at += width) {
                double factor = sign * (j < 2 ? pair[j] : x[j - 2]);
                if (factor == 0) /* as for all but one of a covariate's levels */
                    continue;
                add_terms(memory, totals, rounding, at, 2, factor, pair);
                add_terms(memory, totals, rounding, at + 2, width - 2, factor, x);
            }
        }
    }
}

/* Raw sums of squares would lose a spread far from the origin. */
static void add_moments(const units *some, ptrdiff_t arm, double sign, double *totals)
{
    /* Measured from one of the arm's own outcomes, equal outcomes have a spread of exactly 0. */
    double more = 0, origin = -INFINITY, offset = 0, squares = 0;
    for (ptrdiff_t i = 0; i < some->n; i++)
        if (some->arm[i] == arm && is_seen(some, i))
            more++, origin = some->y[i] > origin ? some->y[i] : origin;
    if (more == 0)
        return;
    for (ptrdiff_t i = 0; i < some->n; i++)
        if (some->arm[i] == arm && is_seen(some, i))
            offset += some->y[i] - origin;
    offset /= more;
    for (ptrdiff_t i = 0; i < some->n; i++)
        if (some->arm[i] == arm && is_seen(some, i))
            squares += (some->y[i] - origin - offset) * (some->y[i] - origin - offset);
    double count = totals[0] + sign * more, gap = origin + offset - totals[1];
    double share = sign * more / (count > 1 ? count : 1);
    double merged = totals[2] + sign * squares + gap * gap * totals[0] * share;
    totals[0] = count;
    totals[1] = count > 0 ? totals[1] + gap * share : 0;
    totals[2] = count > 1 && merged > CANCELLED * totals[2] ? merged : 0;
}

static void add(const ar_bandit_memory *memory, const units *some, double sign, double *totals,
                double *rounding)
{
    if (memory->rule != AR_NEYMAN)
        add_sums(memory, some, sign, totals, rounding);
    else
        for (ptrdiff_t k = 0; k < memory->n_arms; k++)
            add_moments(some, k, sign, totals + 3 * k);
}

static void add_to_path(ar_bandit_memory *memory, ptrdiff_t path, const units *some, double sign)
{
    ptrdiff_t size = memory->n_arms * memory->n_cells, at = path * size;
    double *totals = memory->totals + at, *rounding = memory->rounding;
    rounding = rounding ? rounding + at : NULL;
    if (some->n == 1 || memory->rule == AR_NEYMAN) {
        add(memory, some, sign, totals, rounding);
        return;
    }
    /* Summed first, as in stored experiments, whose corrected outliers must round as they did. */
    memset(memory->change, 0, (size_t)size * sizeof *totals);
    add(memory, some, 1, memory->change, NULL);
    add_terms(memory, totals, rounding, 0, size, sign, memory->change);
}

void ar_bandit_totals(const ar_bandit_memory *memory, ptrdiff_t path, double *totals)
{
    ptrdiff_t size = memory->n_arms * memory->n_cells, at = path * memory->ring_length;
    if (memory->window) { /* summed afresh, so that those who left leave no rounding */
        ptrdiff_t n = memory->n_units < memory->ring_length ? memory->n_units : memory->ring_length;
        units ring = {n, memory->ring_arm + at, memory->ring_seen + at, memory->ring_features,
                      memory->ring_y + at};
        memset(totals, 0, (size_t)size * sizeof *totals);
        add(memory, &ring, 1, totals, NULL);
    } else
        for (ptrdiff_t j = 0, from = path * size; j < size; j++, from++)
            totals[j] = memory->totals[from] + (memory->rounding ? memory->rounding[from] : 0);
}

static void set_outcome(ar_bandit_memory *memory, ptrdiff_t at, double y)
{
    memory->ring_seen[at] = !isnan(y);
    memory->ring_y[at] = isnan(y) ? 0 : y;
}

void ar_bandit_push(ar_bandit_memory *memory, ptrdiff_t path, ptrdiff_t n, const ptrdiff_t *arm,
                    const double *features, const double *y)
{
    if (!memory->window) {
        if (y)
            add_to_path(memory, path, &(units){n, arm, NULL, features, y}, 1);
        return;
    }
    for (ptrdiff_t i = 0, width = memory->n_features; i < n; i++) {
        ptrdiff_t slot = (memory->n_units + i) % memory->window;
        ptrdiff_t at = path * memory->ring_length + slot;
        memory->ring_arm[at] = arm[i];
        if (y)
            set_outcome(memory, at, y[i]);
        else
            memory->ring_seen[at] = 0;
        /* Until the last path has decided, the features of those who leave are still needed. */
        if (width && path == memory->n_paths - 1)
            memcpy(memory->ring_features + slot * width, features + i * width,
                   (size_t)width * sizeof *features);
    }
}

void ar_bandit_learn(ar_bandit_memory *memory, ptrdiff_t n, const ptrdiff_t *times,
                     const ptrdiff_t *arm, const double *features, const double *y,
                     const double *previous)
{
    for (ptrdiff_t path = 0, at = 0; path < memory->n_paths; path++, at += n) {
        if (!memory->window) {
            if (previous)
                add_to_path(memory, path, &(units){n, arm + at, NULL, features, previous + at}, -1);
            add_to_path(memory, path, &(units){n, arm + at, NULL, features, y + at}, 1);
            continue;
        }
        for (ptrdiff_t i = 0; i < n; i++) {
            int changes = !isnan(y[at + i]) || (previous && !isnan(previous[at + i]));
            ptrdiff_t slot = times[i] % memory->window;
            if (changes && times[i] >= memory->n_units - memory->window)
                set_outcome(memory, path * memory->ring_length + slot, y[at + i]);
        }
    }
}

void ar_bandit_all_totals(const ar_bandit_memory *memory, double *totals)
{
    for (ptrdiff_t path = 0; path < memory->n_paths; path++)
        ar_bandit_totals(memory, path, totals + path * memory->n_arms * memory->n_cells);
}
