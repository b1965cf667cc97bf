/* A pair is decided by the first of three tests that is sure of it: the boxes of nodes that hold
 * it, from the top down; its imbalance in single precision, with a bound on the error; and
 * ar_imbalance. */
#include "sweep.h"

#include <float.h>
#include <stdlib.h>

#include "compiler.h"
#include "select.h"
#include "vectors.h"

/* Widens each single-precision bound, because a relative error does not cover underflow. */
#define UNDERFLOW_SLACK 1e-30

typedef struct {
    _Alignas(64) uint32_t row_lanes[AR_LEAF][AR_LEAF]; /* each row's count, lane by lane */
    const ar_split *split;
    ar_band *band;
    ar_counts counts;
    float centre, half_width, near_limit, whole_limit;
    /* The columns' branches that the rows' branch in hand leaves undecided. */
    uint32_t *open;
    size_t n_open;
    /* The rows' node in hand. */
    size_t row_leaf;
    uint32_t row_mass;
    uint32_t whole_columns; /* columns that all of it accepts */
    float *row_tile;        /* [dim + 1][AR_LEAF] twice the coordinates, then norms - centre */
    float *row_box;         /* [dim][2] lower bound, minus upper bound */
    float margin;
} sweep;

static inline size_t lowest_bit(uint64_t bits)
{
#ifdef AR_GNU
    return (size_t)__builtin_ctzll(bits);
#else
    size_t position = 0;
    while (!(bits >> position & 1))
        position++;
    return position;
#endif
}

static void keep_if_small(ar_band *band, double imbalance, uint64_t pairs)
{
    for (size_t copies = 0; copies < pairs && imbalance <= band->high; copies++) {
        memcpy(band->kept + band->n_kept++, &imbalance, sizeof imbalance);
        if (band->n_kept < band->capacity)
            continue;
        ar_select(band->kept, band->n_kept, band->smallest - 1);
        memcpy(&band->high, band->kept + band->smallest - 1, sizeof(double));
        band->high = nextafter(band->high, -1);
        band->n_kept = band->smallest;
    }
}

static inline void add_to_band(ar_band *band, double imbalance, uint64_t pairs)
{
    band->least = imbalance < band->least ? imbalance : band->least;
    band->most = imbalance > band->most ? imbalance : band->most;
    band->inside += pairs;
    if (band->smallest)
        keep_if_small(band, imbalance, pairs);
    else
        while (band->n_kept * band->stride < band->inside && band->n_kept < band->capacity)
            memcpy(band->kept + band->n_kept++, &imbalance, sizeof imbalance);
}

static void settle_pairs(sweep *s, size_t leaf, const uint16_t *unsure)
{
    const ar_table *rows = &s->split->rows, *columns = &s->split->columns;
    for (size_t top = 0; top < AR_LEAF; top += 4) {
        uint64_t bits = 0;
        for (size_t r = 0; r < 4; r++)
            bits |= (uint64_t)unsure[top + r] << r * AR_LEAF;
        for (; bits; bits &= bits - 1) {
            size_t r = top + lowest_bit(bits) / AR_LEAF, row = s->row_leaf * AR_LEAF + r;
            size_t column = leaf * AR_LEAF + lowest_bit(bits) % AR_LEAF;
            double imbalance = ar_imbalance(s->split, rows->point[row], columns->point[column]);
            if (imbalance <= s->band->low) {
                s->row_lanes[r][0] += columns->weight[column];
                s->counts.columns[column] += rows->weight[row];
            } else if (imbalance <= s->band->high) {
                add_to_band(s->band, imbalance, (uint64_t)rows->weight[row] * columns->weight[column]);
            }
        }
    }
}

/* Twice the worst relative error of a single-precision sum over the dimensions. */
static double float_error(const sweep *s)
{
    return ((double)s->split->rows.dim + 8) * (double)FLT_EPSILON;
}

static void set_limits(sweep *s)
{
    double reach = s->split->rows.max_radius + s->split->columns.max_radius;
    double ceiling = 2 * reach * reach + 1; /* above every imbalance, and finite as a float */
    double low = fmin(fmax(s->band->low, 0), ceiling), high = fmin(fmax(s->band->high, 0), ceiling);
    s->centre = (float)((low + high) / 2);
    s->half_width = (float)((high - low) / 2 + high * float_error(s));
    s->near_limit = (float)(high * (1 + float_error(s)) + UNDERFLOW_SLACK);
    s->whole_limit = (float)(low * (1 - float_error(s)) - UNDERFLOW_SLACK);
}

static void take_row_node(sweep *s, size_t node, uint32_t whole_columns)
{
    const ar_table *rows = &s->split->rows;
    for (size_t j = 0; j < rows->dim; j++) {
        s->row_box[2 * j] = ar_bounds(rows, node, j)[0];
        s->row_box[2 * j + 1] = -ar_bounds(rows, node, j)[AR_BRANCH];
    }
    s->row_mass = rows->mass[node];
    s->whole_columns = whole_columns;
    set_limits(s);
}

static void take_row_tile(sweep *s, size_t leaf)
{
    const ar_table *rows = &s->split->rows;
    size_t coordinates = rows->dim * AR_LEAF;
    const float *tile = rows->tiles + leaf * (coordinates + AR_LEAF);
    for (size_t i = 0; i < coordinates; i++)
        s->row_tile[i] = rows->dim > AR_DIRECT ? 2 * tile[i] : tile[i];
    for (size_t i = coordinates; i < coordinates + AR_LEAF; i++)
        s->row_tile[i] = tile[i] - s->centre;
    double reach = rows->radius[leaf] + s->split->columns.max_radius;
    double slip = 2 * reach * FLT_EPSILON, error = slip * (2 * sqrt(s->near_limit) + slip);
    if (rows->dim > AR_DIRECT)
        error = reach * reach * float_error(s);
    s->margin = (float)(s->half_width + error + UNDERFLOW_SLACK);
    s->row_leaf = leaf;
    memset(s->row_lanes, 0, sizeof s->row_lanes);
}

static inline void count_rows(sweep *s)
{
    for (size_t r = 0; r < AR_LEAF; r++) {
        size_t row = s->row_leaf * AR_LEAF + r;
        uint32_t count = s->whole_columns;
        for (size_t lane = 0; lane < AR_LEAF; lane++)
            count += s->row_lanes[r][lane];
        s->counts.rows[row] = count;
        s->band->below += (uint64_t)count * s->split->rows.weight[row];
    }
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
    if (AR_CPU_HAS("avx2") && AR_CPU_HAS("fma"))
        return AR_CPU_HAS("avx512f") ? AR_AVX512 : AR_AVX2;
#endif
    return AR_PORTABLE;
}

int ar_sweep(const ar_split *split, int instruction_set, size_t first, size_t last, ar_band *band,
             const ar_counts *counts)
{
    void (*sweep_branch)(sweep *, size_t) = portable_sweep_branch;
#ifdef AR_X86
    if (instruction_set != AR_PORTABLE)
        sweep_branch = instruction_set == AR_AVX2 ? avx2_sweep_branch : avx512_sweep_branch;
#else
    (void)instruction_set;
#endif
    size_t dim = split->rows.dim;
    sweep s = {.split = split, .band = band, .counts = *counts};
    s.open = malloc(split->columns.nodes[1] * sizeof(uint32_t));
    s.row_tile = malloc((dim + 1) * AR_LEAF * sizeof(float));
    s.row_box = malloc(2 * dim * sizeof(float));
    int ok = s.open && s.row_tile && s.row_box;
    for (size_t branch = first; ok && branch < last; branch++)
        sweep_branch(&s, branch);
    free(s.open);
    free(s.row_tile);
    free(s.row_box);
    return ok ? 0 : -1;
}

void ar_sweep_finish(const ar_split *split, const ar_counts *counts)
{
    const ar_table *columns = &split->columns;
    for (int level = columns->levels - 1; level > 0; level--)
        for (size_t i = 0; i < columns->nodes[level - 1]; i++)
            counts->whole[columns->first[level - 1] + i] +=
                counts->whole[columns->first[level] + i / AR_BRANCH];
    for (size_t slot = 0; slot < columns->n_points; slot++)
        counts->columns[slot] += counts->whole[slot / AR_LEAF];
}
