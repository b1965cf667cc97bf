/* Atkinson's coin and pairwise randomization.
 * Each step whitens the covariates once for all paths. */
#include "listed.h"
#include "sequential.h"

#include <math.h>
#include <stdlib.h>

/* A leverage this close to 1 means that the unit lies outside the span of the earlier ones. */
#define OUTSIDE_SPAN 1e-8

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

static void add_to_arm(ar_past *past, ptrdiff_t path, ptrdiff_t arm, const double *x)
{
    double *sums = past->sums + (2 * path + arm) * past->width;
    past->counts[2 * path + arm]++;
    for (ptrdiff_t j = 0; j < past->width; j++)
        sums[j] += x[j];
}

/* Sets w->to to (co-moments)^+ times the centred unit, and returns the unit's leverage. */
static double solve(ar_whitener *w, const ar_past *past, const double *unit)
{
    ptrdiff_t width = past->width;
    double leverage = 1 / (double)past->seen;
    for (ptrdiff_t j = 0; j < width; j++) {
        w->row[j] = unit[j] - past->mean[j];
        w->to[j] = 0;
    }
    for (ptrdiff_t k = 0; k < w->rank; k++) {
        double along = ar_dot(w->map + k * width, w->row, width);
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
    ar_whitener w;
    if (!ar_whitener_allocate(&w, past))
        return -1;
    for (ptrdiff_t i = 0; i < run->units; i++, x += width) {
        add_unit(past, x, w.row);
        ar_whiten(&w, past);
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
static double distance(ar_whitener *w, const ar_past *past, ptrdiff_t path, const double *unit)
{
    ptrdiff_t width = past->width;
    const ptrdiff_t *counts = past->counts + 2 * path;
    const double *sums = past->sums + 2 * path * width;
    double squares = 0, first = (double)(counts[0] + 1), second = (double)(counts[1] + 1);
    for (ptrdiff_t j = 0; j < width; j++)
        w->row[j] = sums[j] + unit[j] - first * past->mean[j];
    for (ptrdiff_t k = 0; k < w->rank; k++) {
        double along = ar_dot(w->map + k * width, w->row, width);
        squares += along * along;
    }
    return squares * (double)(past->seen - 1) * (1 / first + 1 / second);
}

int ar_pairwise(const ar_run *run, ar_past *past, const double *x, const ptrdiff_t *starts,
                ptrdiff_t steps, double q)
{
    ptrdiff_t width = past->width;
    ar_whitener w;
    if (!ar_whitener_allocate(&w, past))
        return -1;
    for (ptrdiff_t step = 0; step < steps; step++) {
        ptrdiff_t size = starts[step + 1] - starts[step];
        const double *pair = x + starts[step] * width;
        for (ptrdiff_t i = 0; i < size; i++)
            add_unit(past, pair + i * width, w.row);
        if (size == 2)
            ar_whiten(&w, past);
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
