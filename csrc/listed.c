#include "listed.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "compiler.h"
#include "select.h"

#ifdef AR_X86
#include <immintrin.h>
#endif

enum { LANES = 16, MOST_INSERTED = 32 };

#define EACH_LANE for (size_t lane = 0; lane < LANES; lane++)

/* In each lane, lowers `held` to the greater of a and b. Compilers do not vectorise this well. */
typedef void Lower(double *held, const double *a, const double *b);

static inline void lower_portably(double *held, const double *a, const double *b)
{
#ifdef AR_X86
    for (size_t lane = 0; lane < LANES; lane += 2) {
        __m128d greater = _mm_max_pd(_mm_loadu_pd(a + lane), _mm_loadu_pd(b + lane));
        _mm_storeu_pd(held + lane, _mm_min_pd(_mm_loadu_pd(held + lane), greater));
    }
#else
    EACH_LANE held[lane] = fmin(held[lane], fmax(a[lane], b[lane]));
#endif
}

AR_INLINE void score(const ar_listed *list, const double *offset, double *restrict imbalance)
{
    memset(imbalance, 0, list->size * sizeof(double));
    for (size_t j = 0; j < list->dim; j++) {
        const double *sums = list->sums + j * list->size;
        for (size_t a = 0; a < list->size; a++)
            imbalance[a] += (sums[a] + offset[j]) * (sums[a] + offset[j]);
    }
}

/* Doubles that are not negative sort as their bits do. */
static double cut_by_selection(const ar_listed *list, const double *imbalance, uint64_t *keys)
{
    double cut;
    memcpy(keys, imbalance, list->size * sizeof(double));
    ar_select(keys, list->size, list->best - 1);
    memcpy(&cut, keys + list->best - 1, sizeof cut);
    return cut;
}

/* The cuts, already widened, for LANES histories at once. Nothing branches, so it vectorises.
 * `in_cell` is scratch, for the least imbalance with each unit in each arm. */
AR_INLINE void cuts_in_lanes(const ar_listed *list, const double *offsets, double *restrict in_cell,
                             double *restrict cuts, Lower lower)
{
    const size_t cells = list->units * list->arms;
    _Alignas(64) double least[MOST_INSERTED][LANES];
    for (size_t k = 0; k < list->best; k++)
        EACH_LANE least[k][lane] = INFINITY;
    for (size_t cell = 0; cell < cells; cell++)
        EACH_LANE in_cell[cell * LANES + lane] = INFINITY;
    for (size_t a = 0; a < list->size; a++) {
        _Alignas(64) double value[LANES];
        EACH_LANE {
            const double x = list->sums[a] + offsets[lane];
            value[lane] = x * x;
        }
        for (size_t j = 1; j < list->dim; j++) {
            const double sum = list->sums[j * list->size + a];
            EACH_LANE {
                const double x = sum + offsets[j * LANES + lane];
                value[lane] += x * x;
            }
        }
        for (size_t i = 0; i < list->units; i++) {
            const size_t z = (size_t)list->arm[a * list->units + i];
            lower(in_cell + (i * list->arms + z) * LANES, value, value);
        }
        for (size_t k = list->best; k-- > 1;)
            lower(least[k], least[k - 1], value);
        if (list->best)
            lower(least[0], value, value);
    }
    double needed[LANES];
    EACH_LANE needed[lane] = -INFINITY;
    for (const double *held = in_cell; held < in_cell + cells * LANES; held += LANES)
        EACH_LANE {
            const double fills = held[lane] < INFINITY ? held[lane] : -INFINITY;
            needed[lane] = fills > needed[lane] ? fills : needed[lane];
        }
    EACH_LANE {
        const double cut = list->best ? least[list->best - 1][lane] : list->threshold;
        cuts[lane] = needed[lane] > ar_with_ties(cut) ? needed[lane] : cut;
    }
}

/* Lists the accepted assignments, and counts them in each cell (unit, arm). */
AR_INLINE size_t tally(const ar_listed *list, const double *imbalance, double cut,
                       int32_t *restrict accepted, int32_t *restrict counts)
{
    size_t found = 0;
    for (size_t a = 0; a < list->size; a++) {
        accepted[found] = (int32_t)a;
        found += imbalance[a] <= cut;
    }
    memset(counts, 0, list->units * list->arms * sizeof(int32_t));
    if (list->arms == 2) { /* an arm's code is its count, and the sums vectorise */
        for (size_t k = 0; k < found; k++)
            for (size_t i = 0; i < list->units; i++)
                counts[i] += list->arm[(size_t)accepted[k] * list->units + i];
        for (size_t i = list->units; i--;) {
            const int32_t second = counts[i];
            counts[2 * i] = (int32_t)found - second;
            counts[2 * i + 1] = second;
        }
        return found;
    }
    for (size_t k = 0; k < found; k++) {
        const int32_t *arm = list->arm + (size_t)accepted[k] * list->units;
        for (size_t i = 0; i < list->units; i++)
            counts[i * list->arms + (size_t)arm[i]]++;
    }
    return found;
}

/* The least cut that fills the empty cells that any listed assignment can fill, or -1. */
static double widened_cut(const ar_listed *list, const double *imbalance, const int32_t *counts)
{
    double cut = -1;
    for (size_t cell = 0; cell < list->units * list->arms; cell++) {
        if (counts[cell])
            continue;
        const int32_t *arm = list->arm + cell / list->arms;
        const double penalty[2] = {INFINITY, 0};
        int32_t z = (int32_t)(cell % list->arms);
        double least = INFINITY;
        for (size_t a = 0; a < list->size; a++) {
            double value = imbalance[a] + penalty[arm[a * list->units] == z];
            least = value < least ? value : least;
        }
        if (least > cut && least < INFINITY)
            cut = least;
    }
    return cut;
}

/* With one dimension, the accepted assignments are a run of the list sorted by their sums. */
typedef struct {
    double sum;
    uint64_t cells;   /* a bit for each (unit, arm) that the assignment fills */
    size_t end, path; /* the latest run that began here, and the path that had it */
} Place;

static int by_sum(const void *a, const void *b)
{
    const double left = ((const Place *)a)->sum, right = ((const Place *)b)->sum;
    return (left > right) - (left < right);
}

/* The sorted list, between two infinite ends. `fillable` gets all of its cells. */
static Place *sorted_line(const ar_listed *list, uint64_t *fillable)
{
    Place *line = calloc(list->size + 2, sizeof(Place));
    if (!line)
        return NULL;
    for (size_t a = 0; a < list->size; a++) {
        line[a + 1].sum = list->sums[a];
        for (size_t i = 0; i < list->units; i++)
            line[a + 1].cells |= 1ull << (i * list->arms + (size_t)list->arm[a * list->units + i]);
        *fillable |= line[a + 1].cells;
    }
    qsort(line + 1, list->size, sizeof(Place), by_sum);
    line[0].sum = -INFINITY;
    line[list->size + 1].sum = INFINITY;
    return line;
}

/* The place just before the `best` assignments that balance best. A run of that length gains by a
 * step up for as long as the one that it drops is no better than the one that it takes. */
static size_t before_best_run(const ar_listed *list, const Place *line, double offset)
{
    size_t below = 0;
    for (size_t n = list->size - list->best + 1; n > 1; n -= n / 2) {
        const Place *dropped = line + below + n / 2, *taken = dropped + list->best;
        below += -(dropped->sum + offset) >= taken->sum + offset ? n / 2 : 0;
    }
    return below;
}

/* Grows the best run outwards, for ties and for positivity. Sets its cut, and returns the earlier
 * path that had the same run, or else this one. */
static size_t cut_on_line(const ar_listed *list, Place *line, uint64_t fillable, double offset,
                          size_t path, double *cut)
{
    size_t below = before_best_run(list, line, offset), above = below + list->best + 1;
    uint64_t filled = 0;
    for (size_t place = below + 1; place < above; place++)
        filled |= line[place].cells;
    const double first = line[below + 1].sum + offset, last = line[above - 1].sum + offset;
    double at = -first > last ? first * first : last * last;
    const double stated = ar_with_ties(at);
    double limit = stated;
    for (size_t found = list->best; found < list->size; found++) {
        const double left = -(line[below].sum + offset), right = line[above].sum + offset;
        const double gap = left < right ? left : right, value = gap * gap;
        if (value > limit && filled == fillable)
            break;
        if (filled != fillable && value > stated)
            limit = ar_with_ties(at = value);
        const size_t leftwards = left < right;
        filled |= line[above - leftwards * (above - below)].cells;
        below -= leftwards;
        above += 1 - leftwards;
    }
    *cut = at;
    if (line[below].end != above) {
        line[below].end = above;
        line[below].path = path;
    }
    return line[below].path;
}

AR_INLINE int accept(const ar_listed *list, const double *offsets, size_t paths, int32_t *accepted,
                     int32_t *n_accepted, double *marginals, Lower lower)
{
    size_t cells = list->units * list->arms;
    double *imbalance = malloc(list->size * sizeof(double));
    uint64_t *keys = malloc(list->size * sizeof(uint64_t));
    int32_t *counts = malloc(cells * sizeof(int32_t));
    size_t in_lanes = list->dim && list->best <= MOST_INSERTED ? paths - paths % LANES : 0;
    double *spare = malloc((1 + list->dim + (in_lanes ? cells : 0)) * LANES * sizeof(double));
    /* Sorting pays for many paths and short runs, and needs finite sums. */
    int on_line = in_lanes && list->dim == 1 && list->best && list->best <= list->size &&
                  cells <= 64;
    for (size_t a = 0; on_line && a < list->size + paths; a++)
        on_line = isfinite(a < paths ? offsets[a] : list->sums[a - paths]);
    uint64_t fillable = 0;
    Place *line = on_line ? sorted_line(list, &fillable) : NULL;
    int ok = imbalance && keys && counts && spare;
    /* On a cache line's boundary, so that no vector straddles two. */
    double *across = ok ? spare + -(uintptr_t)spare % 64 / sizeof(double) : NULL;
    double cuts[LANES] = {0};
    for (size_t path = 0; ok && path < paths; path++) {
        int32_t *chosen = accepted + path * list->size;
        double cut = list->threshold;
        size_t twin = line ? cut_on_line(list, line, fillable, offsets[path], path, &cut) : path;
        if (twin < path) {
            n_accepted[path] = n_accepted[twin];
            memcpy(chosen, accepted + twin * list->size, (size_t)n_accepted[twin] * sizeof *chosen);
            memcpy(marginals + path * cells, marginals + twin * cells, cells * sizeof(double));
            continue;
        }
        score(list, offsets + path * list->dim, imbalance);
        if (!line && path < in_lanes) {
            if (path % LANES == 0) {
                for (size_t j = 0; j < list->dim; j++)
                    EACH_LANE across[j * LANES + lane] = offsets[(path + lane) * list->dim + j];
                cuts_in_lanes(list, across, across + list->dim * LANES, cuts, lower);
            }
            cut = cuts[path % LANES];
        } else if (!line && list->best) {
            cut = cut_by_selection(list, imbalance, keys);
        }
        size_t found = tally(list, imbalance, ar_with_ties(cut), chosen, counts);
        double widened = path < in_lanes ? -1 : widened_cut(list, imbalance, counts);
        if (widened >= 0)
            found = tally(list, imbalance, ar_with_ties(widened), chosen, counts);
        n_accepted[path] = (int32_t)found;
        for (size_t cell = 0; cell < cells; cell++)
            marginals[path * cells + cell] = counts[cell] / (double)found;
    }
    free(imbalance);
    free(keys);
    free(counts);
    free(spare);
    free(line);
    return ok ? 0 : -1;
}

#ifdef AR_X86
/* Wider vectors, without fused operations: the results are the same to the bit. */
#define AVX2 __attribute__((target("avx2")))

AVX2 static inline void lower_avx2(double *held, const double *a, const double *b)
{
    for (size_t lane = 0; lane < LANES; lane += 4) {
        __m256d greater = _mm256_max_pd(_mm256_loadu_pd(a + lane), _mm256_loadu_pd(b + lane));
        _mm256_storeu_pd(held + lane, _mm256_min_pd(_mm256_loadu_pd(held + lane), greater));
    }
}

AVX2 static int accept_avx2(const ar_listed *list, const double *offsets, size_t paths,
                            int32_t *accepted, int32_t *n_accepted, double *marginals)
{
    return accept(list, offsets, paths, accepted, n_accepted, marginals, lower_avx2);
}
#endif

int ar_listed_accept(const ar_listed *list, const double *offsets, size_t paths, int32_t *accepted,
                     int32_t *n_accepted, double *marginals)
{
#ifdef AR_X86
    if (AR_CPU_HAS("avx2"))
        return accept_avx2(list, offsets, paths, accepted, n_accepted, marginals);
#endif
    return accept(list, offsets, paths, accepted, n_accepted, marginals, lower_portably);
}

void ar_add_to_arms(const ptrdiff_t *arm, const double *x, size_t paths, size_t units, size_t arms,
                    size_t width, double *sums, ptrdiff_t *counts)
{
    for (size_t path = 0; path < paths; path++, arm += units) {
        for (size_t i = 0; i < units; i++)
            counts[path * arms + (size_t)arm[i]]++;
        for (size_t j = 0; j < width; j++)
            for (size_t i = 0; i < units; i++)
                sums[(path * arms + (size_t)arm[i]) * width + j] += x[i * width + j];
    }
}
