#include "criterion.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

static double *reals(ptrdiff_t size)
{
    return malloc((size_t)size * sizeof(double));
}

int ar_criterion_allocate(ar_criterion *c, const ar_metric *metric, ar_past *past,
                          ptrdiff_t most_units)
{
    const ptrdiff_t width = past->width, arms = metric->arms;
    *c = (ar_criterion){
        .metric = metric,
        .past = past,
        .map = reals(width * width),
        .whitened = reals(most_units * width),
        .contrasts = reals((arms - 1) * arms),
        .terms = reals(most_units * arms * (arms - 1) * width),
        .alone = {.width = width, .most = width, .origin = past->origin},
        .set_origin = reals(width),
        .block_mean = reals(width),
        .row = reals(width),
        .columns = malloc((size_t)width * sizeof(ptrdiff_t)),
    };
    c->alone.mean = reals(width);
    c->alone.root = reals(width * width);
    c->set.origin = c->set_origin;
    c->set.mean = reals(width);
    c->set.root = reals(width * width);
    int ok = c->map && c->whitened && c->contrasts && c->terms && c->set_origin && c->block_mean &&
             c->row && c->columns && c->alone.mean && c->alone.root && c->set.mean && c->set.root;
    return ok && ar_whitener_allocate(&c->whitener, past) ? 0 : -1;
}

void ar_criterion_free(ar_criterion *c)
{
    void *arrays[] = {c->map,        c->whitened, c->contrasts,   c->terms,      c->set_origin,
                      c->block_mean, c->row,      c->columns,     c->alone.mean, c->alone.root,
                      c->set.mean,   c->set.root, c->whitener.map};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        free(arrays[i]);
}

/* The co-moment matrix becomes the past's, plus the block's, plus m n / (m + n) gap gap', where m
 * earlier units and n new ones have means that differ by gap. */
static void add_block(ar_criterion *c, ar_past *past, const double *x)
{
    const ptrdiff_t width = past->width;
    for (ptrdiff_t i = 0; i < c->units; i++) {
        for (ptrdiff_t j = 0; j < width; j++)
            c->row[j] = x[i * width + j] - c->block_mean[j];
        ar_absorb(past, c->row, 1);
    }
    const double share = (double)c->units / (double)(past->seen + c->units);
    const double weight = sqrt((double)past->seen * share);
    for (ptrdiff_t j = 0; j < width; j++) {
        const double gap = c->block_mean[j] - past->mean[j];
        c->row[j] = weight * gap;
        past->mean[j] += share * gap;
    }
    ar_absorb(past, c->row, 1);
    past->seen += c->units;
}

/* Makes c->set the past of one set of columns, and lists them in c->columns. */
static void single_out(ar_criterion *c, const ar_past *past, ptrdiff_t set)
{
    ptrdiff_t width = 0;
    for (ptrdiff_t j = 0; j < past->width; j++)
        if (c->metric->set_of[j] == set)
            c->columns[width++] = j;
    c->set.width = c->set.most = width;
    c->set.seen = past->seen;
    c->set.rows = 0;
    for (ptrdiff_t j = 0; j < width; j++) {
        c->set_origin[j] = past->origin[c->columns[j]];
        c->set.mean[j] = past->mean[c->columns[j]];
    }
    for (ptrdiff_t i = 0; i < past->rows; i++) {
        for (ptrdiff_t j = 0; j < width; j++)
            c->row[j] = past->root[i * past->width + c->columns[j]];
        ar_absorb(&c->set, c->row, 1);
    }
}

/* The covariance is the co-moment matrix over (units - 1). */
static void find_map(ar_criterion *c, const ar_past *past)
{
    memset(c->map, 0, (size_t)(past->width * past->width) * sizeof(double));
    c->rank = 0;
    for (ptrdiff_t set = 0; set < c->metric->sets; set++) {
        single_out(c, past, set);
        ar_whiten(&c->whitener, &c->set);
        const double scale = sqrt((double)(past->seen - 1) * c->metric->weights[set]);
        for (ptrdiff_t k = 0; k < c->whitener.rank; k++, c->rank++) {
            const double *direction = c->whitener.map + k * c->set.width;
            for (ptrdiff_t j = 0; j < c->set.width; j++)
                c->map[c->rank * past->width + c->columns[j]] = scale * direction[j];
        }
    }
    if (!c->rank) /* nothing varies: one direction of zeros makes every assignment tie */
        c->rank = 1;
    c->dim = (c->metric->arms - 1) * c->rank;
    c->mean = past->mean;
}

void ar_criterion_take_block(ar_criterion *c, const double *x, ptrdiff_t units)
{
    const ptrdiff_t width = c->past->width;
    c->units = units;
    for (ptrdiff_t j = 0; j < width; j++) {
        double sum = 0;
        for (ptrdiff_t i = 0; i < units; i++)
            sum += x[i * width + j];
        c->block_mean[j] = sum / (double)units;
    }
    add_block(c, c->past, x);
    if (!c->metric->carry) {
        c->alone.seen = c->alone.rows = 0;
        memset(c->alone.mean, 0, (size_t)width * sizeof(double));
        add_block(c, &c->alone, x);
    }
    find_map(c, c->metric->carry ? c->past : &c->alone);
    for (ptrdiff_t i = 0; i < units; i++) {
        for (ptrdiff_t j = 0; j < width; j++)
            c->row[j] = x[i * width + j] - c->mean[j];
        for (ptrdiff_t k = 0; k < c->rank; k++)
            c->whitened[i * c->rank + k] = ar_dot(c->map + k * width, c->row, width);
    }
}

/* With n units in arm z and m in the arms before it, contrast z - 1 gives
 * sqrt(m n / (m + n)) (arm z's mean - the earlier units' mean). */
static void set_contrasts(ar_criterion *c, ptrdiff_t path, const int *counts)
{
    const ptrdiff_t arms = c->metric->arms, *before = c->past->counts + path * arms;
    memset(c->contrasts, 0, (size_t)((arms - 1) * arms) * sizeof(double));
    double earlier = 0;
    for (ptrdiff_t z = 0; z < arms; z++) {
        const double total = (double)(counts[z] + (c->metric->carry ? before[z] : 0));
        if (earlier > 0 && total > 0) {
            double *contrast = c->contrasts + (z - 1) * arms;
            const double scale = sqrt(earlier * total / (earlier + total));
            for (ptrdiff_t other = 0; other < z; other++)
                contrast[other] = -scale / earlier;
            contrast[z] = scale / total;
        }
        earlier += total;
    }
}

void ar_criterion_set_counts(ar_criterion *c, ptrdiff_t path, const int *counts)
{
    const ptrdiff_t arms = c->metric->arms;
    set_contrasts(c, path, counts);
    double *term = c->terms;
    for (ptrdiff_t i = 0; i < c->units; i++)
        for (ptrdiff_t z = 0; z < arms; z++)
            for (ptrdiff_t h = 0; h < arms - 1; h++)
                for (ptrdiff_t k = 0; k < c->rank; k++)
                    *term++ = c->contrasts[h * arms + z] * c->whitened[i * c->rank + k];
}

/* For contrast h, the offset is map sum_z h_z (arm z's sum - its count times the mean). */
void ar_criterion_offsets(const ar_criterion *c, const ptrdiff_t *paths, ptrdiff_t n,
                          double *offsets)
{
    const ptrdiff_t arms = c->metric->arms, width = c->past->width;
    if (!c->metric->carry) {
        memset(offsets, 0, (size_t)(n * c->dim) * sizeof(double));
        return;
    }
    for (ptrdiff_t p = 0; p < n; p++) {
        const ptrdiff_t *counts = c->past->counts + paths[p] * arms;
        const double *sums = c->past->sums + paths[p] * arms * width;
        for (ptrdiff_t h = 0; h < arms - 1; h++) {
            for (ptrdiff_t j = 0; j < width; j++) {
                double contrasted = 0;
                for (ptrdiff_t z = 0; z < arms; z++) {
                    const double centred = sums[z * width + j] - (double)counts[z] * c->mean[j];
                    contrasted += c->contrasts[h * arms + z] * centred;
                }
                c->row[j] = contrasted;
            }
            for (ptrdiff_t k = 0; k < c->rank; k++)
                *offsets++ = ar_dot(c->map + k * width, c->row, width);
        }
    }
}
