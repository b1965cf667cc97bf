#include "split.h"

#include <stdlib.h>

/* Centring the columns keeps norms, and so the single-precision screen's error, small. */
static int index_centred(ar_split *split, const double *offset, double *shift)
{
    size_t dim = split->columns.dim;
    for (size_t i = 0; i < split->columns.n_points; i++)
        for (size_t j = 0; j < dim; j++)
            shift[j] -= split->columns.points[i * dim + j];
    for (size_t j = 0; j < dim; j++)
        shift[j] /= (double)split->columns.n_points;
    if (ar_table_index(&split->columns, shift))
        return -1;
    for (size_t j = 0; j < dim; j++)
        shift[j] = offset[j] - shift[j];
    return ar_table_index(&split->rows, shift);
}

int ar_split_build(ar_split *split, const ar_ranks *rows, const ar_ranks *columns,
                   const double *terms, const double *offset, size_t dim)
{
    const double *later = terms + (size_t)rows->units * (size_t)rows->arms * dim;
    double *shift = calloc(dim, sizeof(double));
    int failed = !shift || ar_table_list(&split->rows, rows, terms, dim) ||
                 ar_table_list(&split->columns, columns, later, dim) ||
                 index_centred(split, offset, shift);
    free(shift);
    return failed ? -1 : 0;
}

void ar_split_free(ar_split *split)
{
    ar_table_free(&split->rows);
    ar_table_free(&split->columns);
}

void ar_split_sample(const ar_split *split, size_t size, double *out)
{
    uint64_t state = split->rows.size;
    for (size_t i = 0; i < size; i++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        size_t row = (size_t)((uint64_t)(2 * i + 1) * split->rows.size / (2 * size));
        size_t column = (size_t)((state >> 32) * split->columns.size >> 32);
        out[i] =
            ar_imbalance(split, ar_point_of(&split->rows, row), ar_point_of(&split->columns, column));
    }
}

size_t ar_split_accepted_columns(const ar_split *split, size_t row, double cut, int64_t *out)
{
    size_t found = 0, point = ar_point_of(&split->rows, row);
    for (size_t column = 0; column < split->columns.size; column++) {
        out[found] = (int64_t)column;
        found += ar_imbalance(split, point, ar_point_of(&split->columns, column)) <= cut;
    }
    return found;
}
