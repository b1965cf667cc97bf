#include "rerandomize.h"

#include <stdlib.h>
#include <string.h>

#include "listed.h"

/* Places among a block's uniform numbers. */
enum { FOR_ROUNDING, FOR_ASSIGNMENT, FOR_SHUFFLE };

typedef struct {
    const ar_run *run;
    const ar_rerandomization *design;
    const ar_stretch *stretch;
    ar_criterion criterion;
    /* The block in hand. */
    ptrdiff_t units, cells;
    const ar_rounding *roundings;
    ptrdiff_t n_roundings;
    ptrdiff_t used_uniforms;    /* by the blocks before it */
    const ar_rounding **chosen; /* [path] */
    ptrdiff_t *arm;             /* [path][unit] */
    double *law;                /* [path][unit][arm] */
    int possible;               /* whether the design can give a replay's arms */
    /* Paths that are scored together, their offsets[member][dim], and scratch. */
    ptrdiff_t *paths, *members;
    double *offsets;
} Loop;

static const double *uniforms_of(const Loop *loop, ptrdiff_t path)
{
    return loop->run->uniforms + path * loop->stretch->n_uniforms + loop->used_uniforms;
}

/* Which of the accepted assignments a path draws. */
static size_t drawn_number(const Loop *loop, ptrdiff_t path, size_t n_accepted)
{
    return (size_t)(uniforms_of(loop, path)[FOR_ASSIGNMENT] * (double)n_accepted);
}

/* Moves to the front the numbers whose row of the table equals the first's, and counts them. */
static ptrdiff_t gather_equal(ptrdiff_t *numbers, ptrdiff_t n, const void *table, size_t row_bytes)
{
    const char *rows = table, *first = rows + (size_t)numbers[0] * row_bytes;
    ptrdiff_t found = 1;
    for (ptrdiff_t i = 1; i < n; i++) {
        const ptrdiff_t number = numbers[i];
        if (memcmp(rows + (size_t)number * row_bytes, first, row_bytes))
            continue;
        numbers[i] = numbers[found];
        numbers[found++] = number;
    }
    return found;
}

static const ar_rounding *drawn_rounding(const Loop *loop, ptrdiff_t path)
{
    const ar_rounding *rounding = loop->roundings, *last = rounding + loop->n_roundings - 1;
    double end = rounding->weight;
    while (rounding < last && uniforms_of(loop, path)[FOR_ROUNDING] >= end)
        end += (++rounding)->weight;
    return rounding;
}

static int has_counts(const Loop *loop, const ptrdiff_t *arm, const int *counts)
{
    for (ptrdiff_t z = 0; z < loop->run->arms; z++) {
        int count = 0;
        for (ptrdiff_t i = 0; i < loop->units; i++)
            count += arm[i] == z;
        if (count != counts[z])
            return 0;
    }
    return 1;
}

/* The rounding that a replay's arms have, or NULL. */
static const ar_rounding *replayed_rounding(const Loop *loop)
{
    for (ptrdiff_t r = 0; r < loop->n_roundings; r++)
        if (has_counts(loop, loop->arm, loop->roundings[r].assignments->counts))
            return &loop->roundings[r];
    return NULL;
}

/* Writes sums[dim][assignment]: the sum of each one's terms. */
static int sum_terms(const Loop *loop, const ar_assignments *assignments, double *sums)
{
    const size_t size = assignments->size, dim = (size_t)loop->criterion.dim;
    const size_t count_bytes = (size_t)loop->run->arms * sizeof(int);
    double *points = malloc(size * dim * sizeof(double));
    ar_ranks ranks = {(int)loop->units, (int)loop->run->arms, malloc(count_bytes), size};
    int ok = points && ranks.left;
    if (ok) {
        memcpy(ranks.left, assignments->counts, count_bytes);
        ok = !ar_ranks_sum(&ranks, loop->criterion.terms, dim, points);
    }
    for (size_t j = 0; ok && j < dim; j++)
        for (size_t a = 0; a < size; a++)
            sums[j * size + a] = points[a * dim + j];
    free(points);
    free(ranks.left);
    return ok;
}

/* Draws a path's arms from the accepted rows of a list, or looks for a replay's among them. */
static void choose_listed(Loop *loop, ptrdiff_t path, const int32_t *listed,
                          const int32_t *accepted, size_t n_accepted)
{
    const ptrdiff_t units = loop->units;
    ptrdiff_t *arm = loop->arm + path * units;
    if (loop->run->uniforms) {
        const int32_t *drawn = listed + accepted[drawn_number(loop, path, n_accepted)] * units;
        for (ptrdiff_t i = 0; i < units; i++)
            arm[i] = drawn[i];
        return;
    }
    for (size_t a = 0; a < n_accepted && !loop->possible; a++) {
        ptrdiff_t same = 0;
        while (same < units && listed[accepted[a] * units + same] == arm[same])
            same++;
        loop->possible = same == units;
    }
}

/* This and the next add a rounding's share to the laws of n paths, and choose the arms of those
 * that have the rounding. They return 0 when out of memory. */
static int accept_from_list(Loop *loop, const ar_rounding *rounding, const ptrdiff_t *paths,
                            ptrdiff_t n)
{
    const ar_assignments *assignments = rounding->assignments;
    const size_t size = assignments->size, dim = (size_t)loop->criterion.dim;
    const size_t cells = (size_t)loop->cells;
    const size_t n_laws = loop->design->metric.carry ? (size_t)n : 1;
    double *sums = malloc(dim * size * sizeof(double));
    int32_t *accepted = malloc(n_laws * size * sizeof(int32_t));
    int32_t *n_accepted = malloc(n_laws * sizeof(int32_t));
    double *marginals = malloc(n_laws * cells * sizeof(double));
    const ar_listed list = {.size = size, .units = (size_t)loop->units,
                            .arms = (size_t)loop->run->arms, .dim = dim,
                            .arm = assignments->listed, .sums = sums,
                            .best = rounding->best, .threshold = rounding->threshold};
    int ok = sums && accepted && n_accepted && marginals && sum_terms(loop, assignments, sums) &&
             !ar_listed_accept(&list, loop->offsets, n_laws, accepted, n_accepted, marginals);
    for (ptrdiff_t member = 0; ok && member < n; member++) {
        const ptrdiff_t path = paths[member];
        const size_t own = n_laws > 1 ? (size_t)member : 0;
        double *law = loop->law + path * loop->cells;
        for (size_t cell = 0; cell < cells; cell++)
            law[cell] += rounding->weight * marginals[own * cells + cell];
        if (loop->chosen[path] == rounding)
            choose_listed(loop, path, list.arm, accepted + own * size, (size_t)n_accepted[own]);
    }
    free(sums);
    free(accepted);
    free(n_accepted);
    free(marginals);
    return ok;
}

static void choose_from_tables(Loop *loop, ptrdiff_t path, const ar_shared *tables)
{
    ptrdiff_t *arm = loop->arm + path * loop->units;
    if (loop->run->uniforms)
        ar_shared_take(tables, drawn_number(loop, path, tables->n_accepted), arm);
    else
        loop->possible = ar_shared_holds(tables, arm);
}

static int accept_from_tables(Loop *loop, const ar_rounding *rounding, const ptrdiff_t *paths,
                              ptrdiff_t n)
{
    const size_t dim = (size_t)loop->criterion.dim;
    ar_shared tables;
    ar_shared_build(&tables, &rounding->assignments->halves, loop->criterion.terms, dim,
                    loop->design->instruction_set);
    for (ptrdiff_t member = 0; member < n; member++)
        loop->members[member] = member;
    for (ptrdiff_t done = 0, alike; done < n && !tables.failed; done += alike) {
        ptrdiff_t *members = loop->members + done;
        alike = gather_equal(members, n - done, loop->offsets, dim * sizeof(double));
        const double *offset = loop->offsets + (size_t)members[0] * dim;
        ar_shared_accept(&tables, offset, rounding->best, rounding->threshold);
        for (ptrdiff_t i = 0; i < alike && !tables.failed; i++) {
            const ptrdiff_t path = paths[members[i]];
            double *law = loop->law + path * loop->cells;
            for (ptrdiff_t cell = 0; cell < loop->cells; cell++)
                law[cell] += rounding->weight * (tables.by_cell[cell] / (double)tables.n_accepted);
            if (loop->chosen[path] == rounding)
                choose_from_tables(loop, path, &tables);
        }
    }
    ar_shared_free(&tables);
    return !tables.failed;
}

/* Paths with the same arm counts so far have the same terms, and are scored together. */
static int accept_on_every_path(Loop *loop)
{
    ar_criterion *criterion = &loop->criterion;
    const ptrdiff_t n = loop->run->paths, *counts = criterion->past->counts;
    const size_t count_bytes = (size_t)loop->run->arms * sizeof(ptrdiff_t);
    memset(loop->law, 0, (size_t)(n * loop->cells) * sizeof(double));
    for (ptrdiff_t path = 0; path < n; path++)
        loop->paths[path] = path;
    /* The usual case, which comparing each path with the next shows at once. */
    const int all_alike = !loop->design->metric.carry ||
                          !memcmp(counts, counts + loop->run->arms, (size_t)(n - 1) * count_bytes);
    for (ptrdiff_t done = 0, alike; done < n; done += alike) {
        ptrdiff_t *paths = loop->paths + done;
        alike = all_alike ? n : gather_equal(paths, n - done, counts, count_bytes);
        for (ptrdiff_t r = 0; r < loop->n_roundings; r++) {
            const ar_rounding *rounding = &loop->roundings[r];
            ar_criterion_set_counts(criterion, paths[0], rounding->assignments->counts);
            ar_criterion_offsets(criterion, paths, alike, loop->offsets);
            int ok = rounding->assignments->listed
                         ? accept_from_list(loop, rounding, paths, alike)
                         : accept_from_tables(loop, rounding, paths, alike);
            if (!ok)
                return 0;
        }
    }
    return 1;
}

/* Lists the arms in order, and sorts that list by the keys. */
static void shuffle(const int *counts, const double *keys, ptrdiff_t units, ptrdiff_t *arm)
{
    ptrdiff_t z = 0, end = counts[0];
    for (ptrdiff_t i = 0; i < units; i++) {
        while (i >= end)
            end += counts[++z];
        ptrdiff_t rank = 0;
        for (ptrdiff_t other = 0; other < units; other++)
            rank += other < i ? keys[other] <= keys[i] : keys[other] < keys[i];
        arm[rank] = z;
    }
}

/* Mixes in complete randomization, with the least weight w that gives
 * (1 - w) marginal + w share >= floor for every unit and arm. */
static void raise_to_floor(Loop *loop, ptrdiff_t path)
{
    const ptrdiff_t arms = loop->run->arms, units = loop->units;
    const double *shares = loop->design->shares;
    double *law = loop->law + path * loop->cells, mixture = 0;
    for (ptrdiff_t i = 0; i < units; i++)
        for (ptrdiff_t z = 0; z < arms; z++) {
            const double shortfall = loop->design->floor - law[i * arms + z];
            const double room = shares[z] - law[i * arms + z];
            const double needed = shortfall > 1e-15 ? shortfall / room : 0;
            mixture = needed > mixture ? needed : mixture;
        }
    for (ptrdiff_t i = 0; i < units; i++)
        for (ptrdiff_t z = 0; z < arms; z++)
            law[i * arms + z] += mixture * (shares[z] - law[i * arms + z]);
    if (!loop->run->uniforms) {
        loop->possible |= mixture > 0;
        return;
    }
    const double *keys = uniforms_of(loop, path) + FOR_SHUFFLE;
    if (keys[units] < mixture)
        shuffle(loop->chosen[path]->assignments->counts, keys, units, loop->arm + path * units);
}

static void write_block(const Loop *loop, const ptrdiff_t *rows)
{
    const ar_run *run = loop->run;
    const ptrdiff_t units = loop->units, arms = run->arms;
    const int adjacent = rows[units - 1] - rows[0] == units - 1; /* a block's rows increase */
    const ptrdiff_t at_once = adjacent ? units : 1;
    for (ptrdiff_t path = 0; path < run->paths; path++)
        for (ptrdiff_t i = 0; i < units; i += at_once) {
            const ptrdiff_t from = path * units + i, to = path * run->units + rows[i];
            memcpy(run->arm + to, loop->arm + from, (size_t)at_once * sizeof(ptrdiff_t));
            memcpy(run->law + to * arms, loop->law + from * arms,
                   (size_t)(at_once * arms) * sizeof(double));
        }
}

/* Returns 1 if it took the block, 0 if a replay's arms are impossible, and -1 if out of memory. */
static int take_block(Loop *loop, ptrdiff_t block)
{
    const ar_run *run = loop->run;
    const ar_rerandomization *design = loop->design;
    const ar_stretch *stretch = loop->stretch;
    ar_past *past = loop->criterion.past;
    const ptrdiff_t start = stretch->starts[block], *rows = stretch->rows + start;
    const ptrdiff_t *first_rounding = design->first_rounding + stretch->kind[block];
    const double *x = stretch->x + start * past->width;
    loop->units = stretch->starts[block + 1] - start;
    loop->cells = loop->units * run->arms;
    loop->roundings = design->roundings + first_rounding[0];
    loop->n_roundings = first_rounding[1] - first_rounding[0];
    loop->possible = run->uniforms != NULL;

    if (run->uniforms) {
        for (ptrdiff_t path = 0; path < run->paths; path++)
            loop->chosen[path] = drawn_rounding(loop, path);
    } else {
        for (ptrdiff_t i = 0; i < loop->units; i++)
            loop->arm[i] = run->arm[rows[i]];
        if (!(loop->chosen[0] = replayed_rounding(loop)))
            return 0;
    }
    ar_criterion_take_block(&loop->criterion, x, loop->units);
    if (!accept_on_every_path(loop))
        return -1;
    for (ptrdiff_t path = 0; design->floor > 0 && path < run->paths; path++)
        raise_to_floor(loop, path);
    if (!loop->possible)
        return 0;

    write_block(loop, rows);
    ar_add_to_arms(loop->arm, x, (size_t)run->paths, (size_t)loop->units, (size_t)run->arms,
                   (size_t)past->width, past->sums, past->counts);
    loop->used_uniforms += FOR_SHUFFLE + (design->floor > 0 ? loop->units + 1 : 0);
    return 1;
}

ptrdiff_t ar_rerandomize(const ar_run *run, const ar_rerandomization *design,
                         const ar_stretch *stretch, ar_past *past)
{
    ptrdiff_t most_units = 1;
    for (ptrdiff_t block = 0; block < stretch->blocks; block++) {
        const ptrdiff_t units = stretch->starts[block + 1] - stretch->starts[block];
        most_units = units > most_units ? units : most_units;
    }
    const size_t paths = (size_t)run->paths, arms = (size_t)run->arms;
    Loop loop = {
        .run = run,
        .design = design,
        .stretch = stretch,
        .chosen = malloc(paths * sizeof(ar_rounding *)),
        .arm = malloc(paths * (size_t)most_units * sizeof(ptrdiff_t)),
        .law = malloc(paths * (size_t)most_units * arms * sizeof(double)),
        .paths = malloc(paths * sizeof(ptrdiff_t)),
        .members = malloc(paths * sizeof(ptrdiff_t)),
        .offsets = malloc(paths * (arms - 1) * (size_t)past->width * sizeof(double)),
    };
    int has_room = !ar_criterion_allocate(&loop.criterion, &design->metric, past, most_units) &&
                   loop.chosen && loop.arm && loop.law && loop.paths && loop.members &&
                   loop.offsets;
    int outcome = has_room ? 1 : -1;
    ptrdiff_t taken = 0;
    while (outcome == 1 && taken < stretch->blocks) {
        outcome = take_block(&loop, taken);
        taken += outcome == 1;
    }
    ar_criterion_free(&loop.criterion);
    void *arrays[] = {(void *)loop.chosen, loop.arm,     loop.law,
                      loop.paths,          loop.members, loop.offsets};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        free(arrays[i]);
    return outcome < 0 ? -1 : taken;
}
