/* The vector loops of a sweep. sweep.c includes this once for each instruction set, after
 * defining NAME, TARGET, WIDTH, the types FLOATS and COUNTS, and the operations NAME(...). */

/* Compares the row leaf's box with those of a branch of column leaves. Sets a bit in `near`
 * where a pair may be at or below high, and in `whole` where every pair is below low. */
TARGET static inline void NAME(screen)(const sweep *s, size_t branch, unsigned *near,
                                       unsigned *whole)
{
    const ar_table *columns = &s->split->columns;
    FLOATS zero = NAME(all)(0);
    *near = *whole = 0;
    for (int lane = 0; lane < AR_BRANCH; lane += WIDTH) {
        FLOATS least = zero, most = zero;
        for (int j = 0; j < columns->dim; j++) {
            const float *bounds = ar_branch_bounds(columns, branch, j) + lane;
            FLOATS low = NAME(add)(NAME(all)(s->row_box[2 * j]), NAME(load)(bounds));
            FLOATS minus_high =
                NAME(sub)(NAME(all)(s->row_box[2 * j + 1]), NAME(load)(bounds + AR_BRANCH));
            FLOATS gap = NAME(max)(NAME(max)(low, minus_high), zero);
            FLOATS reach = NAME(min)(low, minus_high);
            least = NAME(fma)(gap, gap, least);
            most = NAME(fma)(reach, reach, most);
        }
        *near |= NAME(at_most)(least, NAME(all)(s->near_limit)) << lane;
        *whole |= NAME(at_most)(most, NAME(all)(s->whole_limit)) << lane;
    }
}

/* Crosses the row leaf with one column leaf in single precision. Counts the pairs that are
 * surely below low, and hands those that may be in the band to settle_pairs. */
TARGET static inline void NAME(cross)(sweep *s, size_t leaf)
{
    enum { STRIP = 8 };
    const size_t dim = (size_t)s->split->rows.dim;
    const float *rows = s->row_tile, *bias = rows + dim * AR_LEAF;
    const float *columns = s->split->columns.tiles + leaf * (dim + 1) * AR_LEAF;
    const FLOATS margin = NAME(all)(s->margin), minus_margin = NAME(all)(-s->margin);
    uint32_t *column_counts = s->column_counts + leaf * AR_LEAF;
    uint16_t unsure[AR_LEAF] = {0};
    int any_unsure = 0;

    for (int lane = 0; lane < AR_LEAF; lane += WIDTH) {
        COUNTS by_column = NAME(load_counts)(column_counts + lane);
        FLOATS norms = NAME(load)(columns + dim * AR_LEAF + lane);
        for (int top = 0; top < AR_LEAF; top += STRIP) {
            FLOATS excess[STRIP]; /* imbalance minus the band's centre */
            UNROLL for (int r = 0; r < STRIP; r++)
                excess[r] = NAME(add)(NAME(all)(bias[top + r]), norms);
            for (size_t j = 0; j < dim; j++) {
                FLOATS b = NAME(load)(columns + j * AR_LEAF + lane);
                const float *a = rows + j * AR_LEAF + top;
                UNROLL for (int r = 0; r < STRIP; r++)
                    excess[r] = NAME(fma)(NAME(all)(a[r]), b, excess[r]);
            }
            FLOATS closest = NAME(abs)(excess[0]);
            UNROLL for (int r = 0; r < STRIP; r++) {
                uint32_t *by_row = s->row_lanes[top + r];
                NAME(store_counts)(
                    by_row, NAME(count_less)(NAME(load_counts)(by_row), excess[r], minus_margin));
                by_column = NAME(count_less)(by_column, excess[r], minus_margin);
                closest = NAME(min)(closest, NAME(abs)(excess[r]));
            }
            if (NAME(at_most)(closest, margin)) {
                any_unsure = 1;
                UNROLL for (int r = 0; r < STRIP; r++)
                    unsure[top + r] |=
                        (uint16_t)(NAME(at_most)(NAME(abs)(excess[r]), margin) << lane);
            }
        }
        NAME(store_counts)(column_counts + lane, by_column);
    }
    if (any_unsure)
        settle_pairs(s, leaf, unsure);
}

TARGET static void NAME(sweep_row_leaf)(sweep *s)
{
    size_t leaves = s->split->columns.leaves;
    for (size_t first = 0; first < leaves; first += AR_BRANCH) {
        unsigned near, whole;
        NAME(screen)(s, first / AR_BRANCH, &near, &whole);
        if (leaves - first < AR_BRANCH)
            near &= (1u << (leaves - first)) - 1;
        for (unsigned bits = near & whole; bits; bits &= bits - 1)
            accept_tile(s, first + lowest_bit(bits));
        for (unsigned bits = near & ~whole; bits; bits &= bits - 1) {
            size_t leaf = first + lowest_bit(bits);
            if (!(s->row_is_point && settle_tied_tile(s, leaf)))
                NAME(cross)(s, leaf);
        }
    }
}

#undef NAME
#undef TARGET
#undef WIDTH
#undef FLOATS
#undef COUNTS
