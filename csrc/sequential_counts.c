/* Minimization and permuted blocks, which remember only counts. */
#include "sequential.h"

#include <math.h>

#define OVERLAPPED 4

/* Adds to each arm's total the cell's imbalance if the unit joins that arm, up to a constant:
 * the change in the sum of squares, which stays small however large the counts are. */
static inline void add_variance(const ptrdiff_t *counts, const double *scale, ptrdiff_t arms,
                                double weight, double *restrict total)
{
    double mean = 0, own = 1 - 1 / (double)arms;
    for (ptrdiff_t z = 0; z < arms; z++)
        mean += (double)counts[z] * scale[z];
    mean /= (double)arms;
    for (ptrdiff_t z = 0; z < arms; z++) {
        double centred = (double)counts[z] * scale[z] - mean;
        total[z] += (2 * centred + own * scale[z]) * scale[z] * weight;
    }
}

static inline void add_range(const ptrdiff_t *counts, const double *scale, ptrdiff_t arms,
                             double weight, double *restrict total)
{
    for (ptrdiff_t joined = 0; joined < arms; joined++) {
        double low = INFINITY, high = 0;
        for (ptrdiff_t z = 0; z < arms; z++) {
            double scaled = (double)counts[z] * scale[z] + (z == joined ? scale[z] : 0);
            low = scaled < low ? scaled : low;
            high = scaled > high ? scaled : high;
        }
        total[joined] += (high - low) * weight;
    }
}

/* Turns each arm's imbalance into its probability. */
static inline void bias(const ar_coin *coin, ptrdiff_t arms, double *restrict law)
{
    double least = law[0], tied = 0;
    for (ptrdiff_t z = 1; z < arms; z++)
        least = law[z] < least ? law[z] : least;
    for (ptrdiff_t z = 0; z < arms; z++) {
        law[z] = coin->ratio[z] * (double[]){0, 1}[law[z] <= least + coin->tie]; /* no branch */
        tied += law[z];
    }
    double share = coin->preferred / tied;
    for (ptrdiff_t z = 0; z < arms; z++)
        law[z] = law[z] * share + coin->at_random * coin->ratio[z];
}

static inline void take_unit(const ar_run *run, const ar_coin *coin, ptrdiff_t arms, ptrdiff_t at,
                             const ptrdiff_t *cells, ptrdiff_t *counts, double *restrict law)
{
    for (ptrdiff_t z = 0; z < arms; z++)
        law[z] = 0;
    for (ptrdiff_t c = 0; c < coin->per_unit; c++) {
        if (coin->by_range)
            add_range(counts + cells[c] * arms, coin->scale, arms, coin->weights[c], law);
        else
            add_variance(counts + cells[c] * arms, coin->scale, arms, coin->weights[c], law);
    }
    bias(coin, arms, law);
    ptrdiff_t arm = run->uniforms ? ar_arm_for(law, arms, run->uniforms[at]) : run->arm[at];
    run->arm[at] = arm;
    for (ptrdiff_t c = 0, n = coin->per_unit; c < n; c++)
        counts[cells[c] * arms + arm]++;
}

void ar_minimize(const ar_run *run, const ar_coin *coin, const ptrdiff_t *cells, ptrdiff_t *counts)
{
    ptrdiff_t arms = run->arms;
    /* A unit waits for the one before it, but the processor can overlap a few paths. */
    for (ptrdiff_t first = 0; first < run->paths; first += OVERLAPPED) {
        for (ptrdiff_t i = 0; i < run->units; i++) {
            const ptrdiff_t *own = cells + i * coin->per_unit;
            for (ptrdiff_t path = first; path < first + OVERLAPPED && path < run->paths; path++) {
                ptrdiff_t at = path * run->units + i, *tally = counts + path * coin->n_cells * arms;
                if (arms == 2) /* a constant, so that the loops over arms unroll */
                    take_unit(run, coin, 2, at, own, tally, run->law + 2 * at);
                else
                    take_unit(run, coin, arms, at, own, tally, run->law + arms * at);
            }
        }
    }
}

void ar_fill_blocks(const ar_run *run, const ar_blocks *blocks, const ptrdiff_t *strata,
                    const ptrdiff_t *smallest, const ptrdiff_t *copies, ptrdiff_t *group)
{
    ptrdiff_t arms = run->arms;
    for (ptrdiff_t path = 0; path < run->paths; path++) {
        for (ptrdiff_t i = 0; i < run->units; i++) {
            ptrdiff_t at = path * run->units + i, stratum = path * blocks->n_strata + strata[i];
            ptrdiff_t *left = blocks->left + stratum * arms;
            double *places = run->law + at * arms;
            int opens = 1;
            for (ptrdiff_t z = 0; z < arms; z++)
                opens &= !left[z];
            if (opens)
                blocks->block[stratum] = blocks->opened[path]++;
            for (ptrdiff_t z = 0; z < arms; z++) {
                left[z] += opens * copies[at] * smallest[z];
                places[z] = (double)left[z];
            }
            if (run->uniforms)
                run->arm[at] = ar_arm_for(places, arms, run->uniforms[at]);
            left[run->arm[at]]--;
            group[at] = blocks->block[stratum];
        }
    }
}
