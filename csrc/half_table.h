/* Every assignment of half a block, as a point: the sum of its units' terms.
 *
 * An assignment's `rank` is its place in lexicographic order. Its `slot` is its place in the
 * k-d order, which puts near points in one leaf so that whole tiles can be skipped.
 */
#ifndef AR_HALF_TABLE_H
#define AR_HALF_TABLE_H

#include <stddef.h>
#include <stdint.h>

enum { AR_LEAF = 16, AR_BRANCH = 16 }; /* points in a leaf; leaves in a branch */

typedef struct {
    int units, arms, dim;
    int *counts;    /* [arms] units in each arm */
    size_t size;    /* assignments */
    size_t leaves;
    double *points; /* [rank][dim] */
    uint32_t *rank; /* [slot] */
    float *tiles;   /* [leaf][dim + 1][AR_LEAF] coordinates, then squared norms */
    float *boxes;   /* [branch][dim][2][AR_BRANCH] leaves' bounds, rounded outward */
    double *radius; /* [leaf] largest norm */
    double *spread; /* [leaf] diagonal of its box */
    double max_radius;
} ar_table;

/* Lists the points from terms[unit][arm][dim]. Both return 0, or -1 when out of memory. */
int ar_table_list(ar_table *table, const double *terms, int units, int arms, int dim,
                  const int *counts, size_t size);
/* Adds `shift` to every point, then builds the leaves. */
int ar_table_index(ar_table *table, const double *shift);
void ar_table_free(ar_table *table);

/* Adds each slot's weight to totals[unit][arm] for the arms that its assignment gives. */
int ar_table_expand(const ar_table *table, const uint32_t *weights, int64_t *totals);
/* Writes the arms of the assignment with this rank. `left` is scratch of length `arms`. */
void ar_table_unrank(const ar_table *table, uint64_t rank, int *left, int32_t *arm);

static inline size_t ar_leaf_size(const ar_table *table, size_t leaf)
{
    size_t rest = table->size - leaf * AR_LEAF;
    return rest < AR_LEAF ? rest : AR_LEAF;
}

/* Lower bounds of a branch's leaves in one dimension; the upper bounds follow them. */
static inline float *ar_branch_bounds(const ar_table *table, size_t branch, int j)
{
    return table->boxes + (branch * (size_t)table->dim + (size_t)j) * 2 * AR_BRANCH;
}

#endif
