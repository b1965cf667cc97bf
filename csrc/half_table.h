/* Every assignment of half a block, as a point: the sum of its units' terms.
 *
 * Assignments that tie, as those of discrete covariates do, share one weighted point. A point's
 * `slot` is its place in the k-d order, which puts near points in one leaf and near leaves in one
 * branch, so that whole subtrees can be accepted or dropped. Level 0 holds the leaves.
 */
#ifndef AR_HALF_TABLE_H
#define AR_HALF_TABLE_H

#include "ranks.h"

enum { AR_LEAF = 16, AR_BRANCH = 16, AR_LEVELS = 8 }; /* points in a leaf; children of a node */

/* Up to this many dimensions a tile is crossed as |a + b|^2, and its norms are 0. The quicker
 * |a|^2 + 2 a.b + |b|^2 would leave too many pairs within its error of so small a cut. */
enum { AR_DIRECT = 2 };

typedef struct {
    size_t dim, size; /* assignments */
    size_t n_points;
    double *points;   /* [point][dim] */
    uint32_t *owner;  /* [rank] its point; NULL if none tie, and points are ranks */
    uint32_t *point;  /* [slot] */
    uint32_t *weight; /* [slot] assignments, padded with 0 to whole leaves */
    float *tiles;     /* [leaf][dim + 1][AR_LEAF] coordinates, then squared norms */
    double *radius;   /* [leaf] largest norm */
    double max_radius;
    /* Nodes are numbered level by level, each level padded to whole families of AR_BRANCH. */
    int levels; /* two or more; the last has one family */
    size_t nodes[AR_LEVELS], first[AR_LEVELS + 1];
    float *boxes;   /* [family][dim][2][AR_BRANCH] bounds, rounded outward */
    uint32_t *mass; /* [node] assignments */
} ar_table;

/* Lists the points from terms[unit][arm][dim]. All return 0, or -1 when out of memory. */
int ar_table_list(ar_table *table, const ar_ranks *ranks, const double *terms, size_t dim);
/* Adds `shift` to every point, then builds the tree. */
int ar_table_index(ar_table *table, const double *shift);
/* Puts the points at home[point][dim] + shift. They keep their order, so the tree stays good if
 * `home` is a translation of the points that it was built from. */
void ar_table_move(ar_table *table, const double *home, const double *shift);
/* Turns a count for each slot into one for each rank. */
int ar_table_by_rank(const ar_table *table, const uint32_t *by_slot, uint32_t *by_rank);
void ar_table_free(ar_table *table);

static inline size_t ar_point_of(const ar_table *table, size_t rank)
{
    return table->owner ? table->owner[rank] : rank;
}

/* A node's lower bound in one dimension. Its siblings' follow, and then the upper bounds. */
static inline float *ar_bounds(const ar_table *table, size_t node, size_t j)
{
    return table->boxes + (node / AR_BRANCH * table->dim + j) * 2 * AR_BRANCH + node % AR_BRANCH;
}

#endif
