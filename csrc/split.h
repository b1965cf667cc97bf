/* The assignments of a block that give its two halves fixed arm counts.
 *
 * Each is a pair of a row (first half) and a column (second half), with imbalance
 * |row + column|^2. Memory is that of the two tables: near the square root of the pairs.
 */
#ifndef AR_SPLIT_H
#define AR_SPLIT_H

#include "half_table.h"

typedef struct {
    ar_table rows, columns;
} ar_split;

/* terms[unit][arm][dim] covers the whole block; `offset` is added to every sum.
 * Returns 0, or -1 when out of memory. Free the split either way. */
int ar_split_build(ar_split *split, const ar_ranks *rows, const ar_ranks *columns,
                   const double *terms, const double *offset, size_t dim);
void ar_split_free(ar_split *split);

/* The imbalance of a pair of points. Every decision is this number's, whichever instruction set
 * screened the pair, so the accepted set is the same on all of them. */
static inline double ar_imbalance(const ar_split *split, size_t row, size_t column)
{
    size_t dim = split->rows.dim;
    const double *a = split->rows.points + row * dim, *b = split->columns.points + column * dim;
    double sum = 0;
    for (size_t j = 0; j < dim; j++)
        sum += (a[j] + b[j]) * (a[j] + b[j]);
    return sum;
}

/* Imbalances of `size` scattered pairs. They guide a search and never decide a result. */
void ar_split_sample(const ar_split *split, size_t size, double *out);

/* Writes the ranks of the columns that the row of this rank accepts, in order, and returns their number. */
size_t ar_split_accepted_columns(const ar_split *split, size_t row, double cut, int64_t *out);

#endif
