/* The k-th smallest imbalance of one history on shared tables.
 *
 * A sweep counts a pair outside its band far faster than it keeps one inside. So a small sample
 * gives a guess, a sweep counts what lies below the guess, and that count places a narrow band
 * around the answer. The sample affects speed alone.
 */
#include <math.h>
#include <string.h>

#include "listed.h"
#include "select.h"
#include "shared_tables.h"

/* Half-width of a band, in standard errors of its predicted place. */
#define CONFIDENCE 2.5

/* A gap that is negligible beside the tolerance for ties. */
static double rounding(double value)
{
    return (ar_with_ties(value) - value) / 1000;
}

/* Counts from 0, and leaves no larger value before it. */
static double nth_value(uint64_t *values, size_t size, size_t nth)
{
    double value;
    ar_select(values, size, nth);
    memcpy(&value, values + nth, sizeof value);
    return value;
}

/* A band whose upper end falls as it goes, so as to keep the k smallest. */
static ar_band falling_band(const ar_shared *tables, size_t k)
{
    return (ar_band){.low = -1, .high = INFINITY, .kept = tables->kept,
                     .capacity = k + k / 2 + 1, .smallest = k};
}

static double kth_of_few(ar_shared *tables, size_t k)
{
    ar_band band = falling_band(tables, k);
    for (size_t s = 0; s < tables->halves->splits; s++)
        ar_shared_sweep(tables, &tables->splits[s], &band);
    return tables->failed ? 0 : nth_value(band.kept, band.n_kept, k - 1);
}

static ar_band sweep_band(ar_shared *tables, double low, double high)
{
    ar_band band = {.low = low, .high = high, .stride = 1, .kept = tables->kept,
                    .capacity = tables->capacity, .least = INFINITY, .most = -INFINITY};
    for (size_t s = 0; s < tables->halves->splits; s++)
        ar_shared_sweep(tables, &tables->splits[s], &band);
    return band;
}

static int has_kth(const ar_band *band, size_t k)
{
    return band->below < k && k <= band->below + band->inside;
}

/* Fills `kept` with about 2 sqrt(assignments) imbalances, and returns their number. */
static size_t draw_sample(ar_shared *tables)
{
    const double share = fmin(2 / sqrt((double)tables->halves->size), 1);
    size_t passed = 0, drawn = 0;
    for (size_t s = 0; s < tables->halves->splits; s++) {
        const ar_split *split = &tables->splits[s];
        passed += split->rows.size * split->columns.size;
        size_t quota = (size_t)ceil(share * (double)passed) - drawn;
        ar_split_sample(split, quota, tables->sample + drawn);
        drawn += quota;
    }
    memcpy(tables->kept, tables->sample, drawn * sizeof(double));
    return drawn;
}

typedef struct {
    double value;   /* of the k-th smallest */
    double spacing; /* between neighbouring imbalances there */
    double error;   /* the spacing's relative standard error */
} Guess;

static Guess guess_kth(ar_shared *tables, size_t k)
{
    const size_t size = draw_sample(tables);
    const double each_stands_for = (double)tables->halves->size / (double)size;
    const size_t centre = (size_t)((double)(k - 1) / each_stands_for);
    const size_t reach = (centre < size - centre ? centre : size - centre) / 2 + 1;
    const size_t first = centre > reach ? centre - reach : 0;
    const size_t last = centre + reach < size ? centre + reach : size - 1;
    const double high = nth_value(tables->kept, size, last);
    const double value = nth_value(tables->kept, last + 1, centre);
    const double low = nth_value(tables->kept, centre + 1, first);
    const double between = (double)(last - first);
    const double spacing = (high - low) / (between * each_stands_for);
    return (Guess){value, fmax(spacing, rounding(value)), 1 / sqrt(between)};
}

static ar_band band_with_kth(ar_shared *tables, size_t k)
{
    const Guess guess = guess_kth(tables, k);
    const double slack = rounding(guess.value) / 4; /* the guess may be a large tie, and right */
    ar_band band = sweep_band(tables, guess.value - slack, guess.value + slack);
    for (int missed = 0; !has_kth(&band, k) && !tables->failed; missed = 1) {
        const int upward = k > band.below;
        const double to_go = (double)(upward ? k - band.below - band.inside : band.below + 1 - k);
        const double margin = CONFIDENCE * (to_go * guess.error + sqrt(to_go) + 1);
        double nearer = fmax(to_go - margin, 0) * guess.spacing;
        double farther = (to_go + margin) * guess.spacing;
        if (missed) { /* bands that adjoin and grow must reach it */
            nearer = 0;
            farther = fmax(farther, 2 * (band.high - band.low));
        }
        if (upward)
            band = sweep_band(tables, band.high + nearer, band.high + farther);
        else
            band = sweep_band(tables, band.low - farther, band.low - nearer);
    }
    return band;
}

double ar_shared_kth_smallest(ar_shared *tables, size_t k)
{
    if ((uint64_t)k * k <= tables->halves->size) /* too rare for the sample to find */
        return kth_of_few(tables, k);
    ar_band band = band_with_kth(tables, k);
    while (band.inside > band.n_kept && !tables->failed) { /* too many to keep: halve the band */
        const double least = band.least, most = band.most, middle = (least + most) / 2;
        if (most - least <= rounding(most))
            return most;
        band = sweep_band(tables, nextafter(least, -1), middle);
        if (!has_kth(&band, k))
            band = sweep_band(tables, middle, most);
    }
    return tables->failed ? 0 : nth_value(band.kept, band.n_kept, k - (size_t)band.below - 1);
}

/* Gives a weight of 1 to the table's points that have arm[rank] == z for some rank, and 0 to the
 * rest. Returns whether any has. */
static int keep_only(ar_shared *tables, ar_table *table, const int32_t *arm, int32_t z)
{
    uint32_t any = 0;
    memset(tables->by_point, 0, table->n_points * sizeof(uint32_t));
    for (size_t rank = 0; rank < table->size; rank++) {
        tables->by_point[ar_point_of(table, rank)] |= arm[rank] == z;
        any |= arm[rank] == z;
    }
    table->weight = tables->weight;
    for (size_t slot = 0; slot < table->nodes[0] * AR_LEAF; slot++)
        table->weight[slot] = slot < table->n_points && tables->by_point[table->point[slot]];
    return (int)any;
}

double ar_shared_least_in_cell(ar_shared *tables, size_t unit, int32_t z)
{
    const ar_halves *halves = tables->halves;
    const int side = unit < halves->half[AR_ROWS].units ? AR_ROWS : AR_COLUMNS;
    const ar_half *half = &halves->half[side];
    const size_t place = side == AR_ROWS ? unit : unit - halves->half[AR_ROWS].units;
    const int32_t *arm = half->arm + place * half->starts[halves->splits];
    ar_band band = falling_band(tables, 1);
    for (size_t s = 0; s < halves->splits; s++) {
        ar_split split = tables->splits[s]; /* a copy, to take the other weights */
        ar_table *table = side == AR_ROWS ? &split.rows : &split.columns;
        if (keep_only(tables, table, arm + half->starts[s], z))
            ar_shared_sweep(tables, &split, &band);
    }
    return tables->failed ? 0 : nth_value(band.kept, band.n_kept, 0);
}
