/* The vector loops of a sweep. sweep.c includes this once for each instruction set, after
 * defining NAME, TARGET, WIDTH, the types FLOATS and COUNTS, and the operations NAME(...). */

/* Compares the rows' node with a family of the columns'. Counts those that it accepts whole, and
 * returns a bit for each of the others in which a pair may be at or below high. */
TARGET static inline unsigned NAME(screen)(sweep *s, int level, size_t family)
{
    const ar_table *columns = &s->split->columns;
    const size_t first = columns->first[level] + family * AR_BRANCH;
    const size_t rest = columns->nodes[level] - family * AR_BRANCH;
    const float *boxes = ar_bounds(columns, first, 0);
    FLOATS zero = NAME(all)(0);
    unsigned near = 0, whole = 0;
    for (int lane = 0; lane < AR_BRANCH; lane += WIDTH) {
        FLOATS least = zero, most = zero;
        for (size_t j = 0; j < columns->dim; j++) {
            const float *bounds = boxes + j * 2 * AR_BRANCH + lane;
            FLOATS low = NAME(add)(NAME(all)(s->row_box[2 * j]), NAME(load)(bounds));
            FLOATS minus_high =
                NAME(sub)(NAME(all)(s->row_box[2 * j + 1]), NAME(load)(bounds + AR_BRANCH));
            FLOATS gap = NAME(max)(NAME(max)(low, minus_high), zero);
            FLOATS reach = NAME(min)(low, minus_high);
            least = NAME(fma)(gap, gap, least);
            most = NAME(fma)(reach, reach, most);
        }
        near |= NAME(at_most)(least, NAME(all)(s->near_limit)) << lane;
        whole |= NAME(at_most)(most, NAME(all)(s->whole_limit)) << lane;
    }
    if (rest < AR_BRANCH)
        near &= (1u << rest) - 1;
    for (unsigned bits = near & whole; bits; bits &= bits - 1) {
        s->counts.whole[first + lowest_bit(bits)] += s->row_mass;
        s->whole_columns += columns->mass[first + lowest_bit(bits)];
    }
    return near & ~whole;
}

/* Crosses the row leaf with one column leaf in single precision. Counts the pairs that are
 * surely below low, and hands those that may be in the band to settle_pairs. */
TARGET ALWAYS static inline void NAME(cross)(sweep *s, size_t leaf, const int direct)
{
    enum { STRIP = 8 };
    const size_t dim = s->split->rows.dim;
    const float *rows = s->row_tile, *bias = rows + dim * AR_LEAF;
    const float *columns = s->split->columns.tiles + leaf * (dim + 1) * AR_LEAF;
    const FLOATS margin = NAME(all)(s->margin), minus_margin = NAME(all)(-s->margin);
    uint32_t *column_counts = s->counts.columns + leaf * AR_LEAF;
    const uint32_t *row_weights = s->split->rows.weight + s->row_leaf * AR_LEAF;
    uint16_t unsure[AR_LEAF] = {0};
    int any_unsure = 0;

    for (int lane = 0; lane < AR_LEAF; lane += WIDTH) {
        COUNTS by_column = NAME(load_counts)(column_counts + lane);
        COUNTS weights = NAME(load_counts)(s->split->columns.weight + leaf * AR_LEAF + lane);
        FLOATS norms = NAME(load)(columns + dim * AR_LEAF + lane);
        for (int top = 0; top < AR_LEAF; top += STRIP) {
            FLOATS excess[STRIP]; /* imbalance minus the band's centre */
            UNROLL for (int r = 0; r < STRIP; r++)
                excess[r] = NAME(add)(NAME(all)(bias[top + r]), norms);
            for (size_t j = 0; j < dim; j++) {
                FLOATS b = NAME(load)(columns + j * AR_LEAF + lane);
                const float *a = rows + j * AR_LEAF + top;
                UNROLL for (int r = 0; r < STRIP; r++) {
                    FLOATS x = direct ? NAME(add)(NAME(all)(a[r]), b) : NAME(all)(a[r]);
                    excess[r] = NAME(fma)(x, direct ? x : b, excess[r]);
                }
            }
            FLOATS closest = NAME(abs)(excess[0]);
            UNROLL for (int r = 0; r < STRIP; r++) {
                uint32_t *by_row = s->row_lanes[top + r];
                COUNTS so_far = NAME(load_counts)(by_row);
                NAME(store_counts)(by_row, NAME(add_if_less)(so_far, weights, excess[r], minus_margin));
                by_column = NAME(add_if_less)(by_column, NAME(all_counts)(row_weights[top + r]),
                                              excess[r], minus_margin);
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

TARGET static void NAME(descend)(sweep *s, int level, size_t family)
{
    for (unsigned bits = NAME(screen)(s, level, family); bits; bits &= bits - 1) {
        size_t child = family * AR_BRANCH + lowest_bit(bits);
        if (level > 1)
            NAME(descend)(s, level - 1, child);
        else
            s->open[s->n_open++] = (uint32_t)child;
    }
}

TARGET static void NAME(sweep_branch)(sweep *s, size_t branch)
{
    const ar_table *rows = &s->split->rows;
    take_row_node(s, rows->first[1] + branch, 0);
    s->n_open = 0;
    NAME(descend)(s, s->split->columns.levels - 1, 0);
    const uint32_t whole_columns = s->whole_columns;
    for (size_t leaf = branch * AR_BRANCH; leaf / AR_BRANCH == branch && leaf < rows->nodes[0]; leaf++) {
        take_row_node(s, leaf, whole_columns);
        take_row_tile(s, leaf);
        for (size_t i = 0; i < s->n_open; i++)
            for (unsigned bits = NAME(screen)(s, 0, s->open[i]); bits; bits &= bits - 1) {
                size_t column_leaf = s->open[i] * AR_BRANCH + lowest_bit(bits);
                if (rows->dim > AR_DIRECT)
                    NAME(cross)(s, column_leaf, 0);
                else
                    NAME(cross)(s, column_leaf, 1);
            }
        count_rows(s);
    }
}

#undef NAME
#undef TARGET
#undef WIDTH
#undef FLOATS
#undef COUNTS
