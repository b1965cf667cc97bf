#include "split.h"

#include <stdlib.h>

static int total(const int *counts, int arms)
{
    int units = 0;
    for (int z = 0; z < arms; z++)
        units += counts[z];
    return units;
}

/* Centring the columns keeps norms, and so the single-precision screen's error, small. */
static int index_centred(ar_split *split, const double *offset, double *shift)
{
    size_t dim = (size_t)split->columns.dim;
    for (size_t i = 0; i < split->columns.size; i++)
        for (size_t j = 0; j < dim; j++)
            shift[j] -= split->columns.points[i * dim + j];
    for (size_t j = 0; j < dim; j++)
        shift[j] /= (double)split->columns.size;
    if (ar_table_index(&split->columns, shift))
        return -1;
    for (size_t j = 0; j < dim; j++)
        shift[j] = offset[j] - shift[j];
    return ar_table_index(&split->rows, shift);
}

int ar_split_build(ar_split *split, const double *terms, const double *offset, int arms, int dim,
                   const int *row_counts, size_t rows, const int *column_counts, size_t columns)
{
    int row_units = total(row_counts, arms), column_units = total(column_counts, arms);
    const double *later = terms + (size_t)row_units * (size_t)arms * (size_t)dim;
    double *shift = calloc((size_t)dim, sizeof(double));
    int failed =
        !shift || ar_table_list(&split->rows, terms, row_units, arms, dim, row_counts, rows) ||
        ar_table_list(&split->columns, later, column_units, arms, dim, column_counts, columns) ||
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
        out[i] = ar_imbalance(split, row, (size_t)((state >> 32) * split->columns.size >> 32));
    }
}

size_t ar_split_accepted_columns(const ar_split *split, size_t row, double cut, uint32_t *out)
{
    size_t found = 0;
    for (size_t column = 0; column < split->columns.size; column++) {
        out[found] = (uint32_t)column;
        found += ar_imbalance(split, row, column) <= cut;
    }
    return found;
}
