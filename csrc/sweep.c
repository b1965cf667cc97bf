/* A pair is decided by the first of three tests that is sure of it: its leaves' boxes, its
 * imbalance in single precision with a bound on the error, and ar_imbalance. */
#include "sweep.h"

#include <float.h>
#include <stdlib.h>

#include "vectors.h"

/* A leaf this narrow is one point up to rounding, as discrete covariates give. */
#define POINT_SPREAD 1e-13

typedef struct {
    _Alignas(64) uint32_t row_lanes[AR_LEAF][AR_LEAF]; /* each row's count, lane by lane */
    const ar_split *split;
    ar_band *band;
    uint64_t next_kept; /* the pair in the band to keep next */
    uint32_t *column_counts;
    uint32_t *whole_rows; /* [column leaf] rows that accept all of it */
    float centre, half_width, near_limit, whole_limit;
    /* The row leaf in hand. */
    size_t row_leaf;
    uint32_t row_size;
    int row_is_point;
    uint32_t whole_columns; /* columns that all of it accepts */
    float *row_tile;        /* [dim + 1][AR_LEAF] twice the coordinates, then norms - centre */
    float *row_box;         /* [dim][2] lower bound, minus upper bound */
    float margin;
} sweep;

static inline size_t lowest_bit(uint64_t bits)
{
#ifdef __GNUC__
    return (size_t)__builtin_ctzll(bits);
#else
    size_t position = 0;
    while (!(bits >> position & 1))
        position++;
    return position;
#endif
}

static inline void accept_tile(sweep *s, size_t leaf)
{
    s->whole_rows[leaf] += s->row_size;
    s->whole_columns += (uint32_t)ar_leaf_size(&s->split->columns, leaf);
}

static inline void add_to_band(sweep *s, double imbalance, uint64_t pairs)
{
    ar_band *band = s->band;
    band->least = imbalance < band->least ? imbalance : band->least;
    band->most = imbalance > band->most ? imbalance : band->most;
    band->inside += pairs;
    for (; s->next_kept < band->inside && band->n_kept < band->capacity;
         s->next_kept += band->stride)
        band->kept[band->n_kept++] = imbalance;
}

static void settle_pairs(sweep *s, size_t leaf, const uint16_t *unsure)
{
    const uint32_t *rows = s->split->rows.rank + s->row_leaf * AR_LEAF;
    const uint32_t *columns = s->split->columns.rank + leaf * AR_LEAF;
    for (size_t top = 0; top < AR_LEAF; top += 4) {
        uint64_t bits = 0;
        for (size_t r = 0; r < 4; r++)
            bits |= (uint64_t)unsure[top + r] << r * AR_LEAF;
        for (; bits; bits &= bits - 1) {
            size_t r = top + lowest_bit(bits) / AR_LEAF, c = lowest_bit(bits) % AR_LEAF;
            double imbalance = ar_imbalance(s->split, rows[r], columns[c]);
            if (imbalance <= s->band->low) {
                s->row_lanes[r][0]++;
                s->column_counts[leaf * AR_LEAF + c]++;
            } else if (imbalance <= s->band->high) {
                add_to_band(s, imbalance, 1);
            }
        }
    }
}

/* Decides a tile of tied pairs from one of them. Returns 0 if that is not safe. */
static int settle_tied_tile(sweep *s, size_t leaf)
{
    const ar_table *rows = &s->split->rows, *columns = &s->split->columns;
    if (columns->spread[leaf] > POINT_SPREAD)
        return 0;
    double spread = rows->spread[s->row_leaf] + columns->spread[leaf];
    double imbalance =
        ar_imbalance(s->split, rows->rank[s->row_leaf * AR_LEAF], columns->rank[leaf * AR_LEAF]);
    double error = spread * (2 * sqrt(imbalance) + spread) +
                   imbalance * (rows->dim + 4) * 2 * DBL_EPSILON;
    if (imbalance + error <= s->band->low)
        accept_tile(s, leaf);
    else if (imbalance - error > s->band->low && imbalance + error <= s->band->high)
        add_to_band(s, imbalance, s->row_size * ar_leaf_size(columns, leaf));
    else
        return imbalance - error > s->band->high;
    return 1;
}

#define NAME(operation) portable_##operation
#define TARGET
#define WIDTH PORTABLE_WIDTH
#define FLOATS portable_floats
#define COUNTS portable_counts
#include "sweep_tiles.h"

#ifdef AR_X86
#define NAME(operation) avx2_##operation
#define TARGET AVX2
#define WIDTH 8
#define FLOATS __m256
#define COUNTS __m256i
#include "sweep_tiles.h"

#define NAME(operation) avx512_##operation
#define TARGET AVX512
#define WIDTH 16
#define FLOATS __m512
#define COUNTS __m512i
#include "sweep_tiles.h"
#endif

int ar_best_instruction_set(void)
{
#ifdef AR_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? AR_AVX512 : AR_AVX2;
#endif
    return AR_PORTABLE;
}

/* Twice the worst relative error of a single-precision sum over the dimensions. */
static double float_error(const sweep *s)
{
    return (s->split->rows.dim + 8) * (double)FLT_EPSILON;
}

static void set_limits(sweep *s)
{
    double reach = s->split->rows.max_radius + s->split->columns.max_radius;
    double ceiling = 2 * reach * reach + 1; /* above every imbalance, and finite as a float */
    double low = fmin(fmax(s->band->low, 0), ceiling), high = fmin(fmax(s->band->high, 0), ceiling);
    s->centre = (float)((low + high) / 2);
    s->half_width = (float)((high - low) / 2 + high * float_error(s));
    s->near_limit = (float)(high * (1 + float_error(s)) + 1e-30);
    s->whole_limit = (float)(low * (1 - float_error(s)) - 1e-30);
}

static void take_row_leaf(sweep *s, size_t leaf)
{
    const ar_table *rows = &s->split->rows;
    size_t coordinates = (size_t)rows->dim * AR_LEAF;
    const float *tile = rows->tiles + leaf * (coordinates + AR_LEAF);
    for (size_t i = 0; i < coordinates; i++)
        s->row_tile[i] = 2 * tile[i];
    for (size_t i = coordinates; i < coordinates + AR_LEAF; i++)
        s->row_tile[i] = tile[i] - s->centre;
    for (int j = 0; j < rows->dim; j++) {
        const float *bounds = ar_branch_bounds(rows, leaf / AR_BRANCH, j) + leaf % AR_BRANCH;
        s->row_box[2 * j] = bounds[0];
        s->row_box[2 * j + 1] = -bounds[AR_BRANCH];
    }
    double reach = rows->radius[leaf] + s->split->columns.max_radius;
    s->margin = (float)(s->half_width + reach * reach * float_error(s) + 1e-30);
    s->row_leaf = leaf;
    s->row_size = (uint32_t)ar_leaf_size(rows, leaf);
    s->row_is_point = rows->spread[leaf] <= POINT_SPREAD;
    s->whole_columns = 0;
    memset(s->row_lanes, 0, sizeof s->row_lanes);
}

int ar_sweep(const ar_split *split, int instruction_set, size_t first, size_t last, ar_band *band,
             uint32_t *row_counts, uint32_t *column_counts)
{
    void (*sweep_row_leaf)(sweep *) = portable_sweep_row_leaf;
#ifdef AR_X86
    if (instruction_set != AR_PORTABLE)
        sweep_row_leaf = instruction_set == AR_AVX2 ? avx2_sweep_row_leaf : avx512_sweep_row_leaf;
#else
    (void)instruction_set;
#endif
    size_t dim = (size_t)split->rows.dim;
    sweep s = {.split = split, .band = band, .column_counts = column_counts};
    s.whole_rows = calloc(split->columns.leaves, sizeof(uint32_t));
    s.row_tile = malloc((dim + 1) * AR_LEAF * sizeof(float));
    s.row_box = malloc(2 * dim * sizeof(float));
    int ok = s.whole_rows && s.row_tile && s.row_box;
    if (ok) {
        band->n_kept = 0;
        band->inside = 0;
        band->least = INFINITY;
        band->most = -INFINITY;
        set_limits(&s);
        for (size_t leaf = first; leaf < last; leaf++) {
            take_row_leaf(&s, leaf);
            sweep_row_leaf(&s);
            for (size_t r = 0; r < s.row_size; r++) {
                uint32_t count = s.whole_columns;
                for (size_t lane = 0; lane < AR_LEAF; lane++)
                    count += s.row_lanes[r][lane];
                row_counts[leaf * AR_LEAF + r] += count;
            }
        }
        for (size_t slot = 0; slot < split->columns.size; slot++)
            column_counts[slot] += s.whole_rows[slot / AR_LEAF];
    }
    free(s.whole_rows);
    free(s.row_tile);
    free(s.row_box);
    return ok ? 0 : -1;
}
