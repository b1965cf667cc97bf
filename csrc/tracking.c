/* A tracker for each rate runs beside the arms' running means, and each group is predicted by
 * whichever has erred least. All are taken about the first outcome, so that a large offset costs
 * no precision. The state does not depend on where calls are cut. */
#include "tracking.h"

#include "compiler.h"

enum { N_RATES = 4, NO_TRACKER = -1 };
static const double RATES[N_RATES] = {1.0 / 1024, 1.0 / 256, 1.0 / 64, 1.0 / 16};
static const double IMAGINARY_UNITS = 4; /* shrink an arm's offset towards 0 */
static const double HEAD_START = 2; /* of the means, in units' worth of their squared error */

/* A loss is the sum of squared errors over all groups but the first. */
typedef struct {
    double count, origin, sum, n_seen;
    double mean_loss;
    double loss[N_RATES];
    double level[N_RATES], step[N_RATES];
} Pooled;

typedef struct {
    double count, sum;
    double mean; /* over whole groups */
    double offset[N_RATES];
} Arm;

ptrdiff_t ar_tracking_state_size(ptrdiff_t n_arms)
{
    const ptrdiff_t pooled_size = sizeof(Pooled) / sizeof(double);
    const ptrdiff_t arm_size = sizeof(Arm) / sizeof(double);
    return pooled_size + n_arms * arm_size;
}

/* A tracker with its level. A Pooled that is indexed by a variable cannot stay in registers. */
typedef struct {
    int r;
    double level;
} Leader;

/* The slowest of the trackers with the least loss, if it has made up the means' head start. */
AR_INLINE Leader leader_of(const Pooled *pooled)
{
    Leader leader = {.r = NO_TRACKER};
    double least = pooled->loss[0];
    for (int r = 1; r < N_RATES; r++)
        least = pooled->loss[r] < least ? pooled->loss[r] : least;
    if (least * pooled->count < pooled->mean_loss * (pooled->count - HEAD_START))
        for (int r = N_RATES - 1; r >= 0; r--)
            if (pooled->loss[r] == least)
                leader = (Leader){.r = r, .level = pooled->level[r]};
    return leader;
}

/* What the covariates add to arm z's mean for unit i. */
AR_INLINE double covariate_part(const Pooled *pooled, const Arm *arms, const ar_tracking_rows *rows,
                                ptrdiff_t i, ptrdiff_t z)
{
    if (!rows->regression)
        return 0;
    return (rows->regression[i * rows->n_arms + z] - pooled->origin) - arms[z].mean;
}

AR_INLINE double adjusted_outcome(const Pooled *pooled, const Arm *arms,
                                  const ar_tracking_rows *rows, ptrdiff_t i)
{
    return (rows->y[i] - pooled->origin) - covariate_part(pooled, arms, rows, i, rows->arm[i]);
}

AR_INLINE void predict(const Pooled *pooled, const Arm *arms, const ar_tracking_rows *rows,
                       Leader leader, ptrdiff_t i, double *restrict out)
{
    for (ptrdiff_t z = 0; z < rows->n_arms; z++) {
        if (leader.r != NO_TRACKER) {
            const double tracked = leader.level + arms[z].offset[leader.r];
            out[z] = pooled->origin + (tracked + covariate_part(pooled, arms, rows, i, z));
        } else if (rows->regression) {
            out[z] = rows->regression[i * rows->n_arms + z];
        } else {
            out[z] = pooled->origin + arms[z].mean;
        }
    }
}

/* How far a unit's outcome is from each prediction. */
typedef struct {
    double of_mean, of_tracker[N_RATES];
} Errors;

/* adjusted is the outcome less the origin and the covariates' part. */
AR_INLINE Errors errors_of(const Pooled *pooled, const Arm *arm, double adjusted)
{
    Errors errors = {.of_mean = adjusted - arm->mean};
    for (int r = 0; r < N_RATES; r++)
        errors.of_tracker[r] = (adjusted - arm->offset[r]) - pooled->level[r];
    return errors;
}

AR_INLINE void add_losses(Pooled *pooled, Errors errors)
{
    pooled->mean_loss += errors.of_mean * errors.of_mean;
    for (int r = 0; r < N_RATES; r++)
        pooled->loss[r] += errors.of_tracker[r] * errors.of_tracker[r];
}

AR_INLINE void learn(Pooled *pooled, Arm *arm, double outcome, Errors errors)
{
    if (arm->count == 0)
        pooled->n_seen += 1;
    pooled->count += 1;
    pooled->sum += outcome;
    arm->count += 1;
    arm->sum += outcome;

    if (pooled->count * RATES[0] <= 1) /* later, every step stays at its rate */
        for (int r = 0; r < N_RATES; r++)
            pooled->step[r] = RATES[r] > 1 / pooled->count ? RATES[r] : 1 / pooled->count;
    const double offset_step = 1 / (arm->count + IMAGINARY_UNITS);
    for (int r = 0; r < N_RATES; r++) {
        pooled->level[r] += pooled->step[r] * errors.of_tracker[r];
        arm->offset[r] += offset_step * errors.of_tracker[r];
    }
}

/* An arm not yet seen gets the mean of all. */
AR_INLINE void lend_pooled_mean(const Pooled *pooled, Arm *arms, ptrdiff_t n_arms)
{
    if (pooled->n_seen < (double)n_arms)
        for (ptrdiff_t z = 0; z < n_arms; z++)
            if (arms[z].count == 0)
                arms[z].mean = pooled->sum / pooled->count;
}

AR_INLINE void renew_means(const Pooled *pooled, Arm *arms, const ar_tracking_rows *rows,
                           ptrdiff_t first, ptrdiff_t end)
{
    for (ptrdiff_t i = first; i < end; i++) {
        Arm *arm = arms + rows->arm[i];
        arm->mean = arm->sum / arm->count;
    }
    lend_pooled_mean(pooled, arms, rows->n_arms);
}

/* The first group has no predictions, so it has no errors and no covariates' part. */
static void learn_first_group(Pooled *pooled, Arm *arms, const ar_tracking_rows *rows,
                              double *predictions)
{
    const ptrdiff_t end = rows->starts[1];
    for (ptrdiff_t cell = 0; cell < end * rows->n_arms; cell++)
        predictions[cell] = 0;
    pooled->origin = rows->y[0];
    for (ptrdiff_t i = 0; i < end; i++) {
        const double outcome = rows->y[i] - pooled->origin;
        Arm *arm = arms + rows->arm[i];
        learn(pooled, arm, outcome, errors_of(pooled, arm, outcome));
    }
    renew_means(pooled, arms, rows, 0, end);
}

/* Losses are those of the predictions made before the group; learning goes unit by unit. */
static void run_group(Pooled *pooled, Arm *arms, const ar_tracking_rows *rows, ptrdiff_t first,
                      ptrdiff_t end, double *predictions)
{
    const Leader leader = leader_of(pooled);
    for (ptrdiff_t i = first; i < end; i++) {
        const Arm *arm = arms + rows->arm[i];
        predict(pooled, arms, rows, leader, i, predictions + i * rows->n_arms);
        add_losses(pooled, errors_of(pooled, arm, adjusted_outcome(pooled, arms, rows, i)));
    }
    for (ptrdiff_t i = first; i < end; i++) {
        Arm *arm = arms + rows->arm[i];
        const Errors errors = errors_of(pooled, arm, adjusted_outcome(pooled, arms, rows, i));
        learn(pooled, arm, rows->y[i] - pooled->origin, errors);
    }
    renew_means(pooled, arms, rows, first, end);
}

/* The same numbers, sooner, without groups or covariates: one set of errors serves twice. */
static void run_units(Pooled *state, Arm *arms, ar_tracking_rows rows, ptrdiff_t first,
                      double *predictions)
{
    Pooled pooled = *state; /* a copy can stay in registers */
    rows.regression = NULL; /* lets the compiler drop the covariates' part */
    for (ptrdiff_t i = first; i < rows.n_groups; i++) {
        Arm *arm = arms + rows.arm[i];
        predict(&pooled, arms, &rows, leader_of(&pooled), i, predictions + i * rows.n_arms);
        const Errors errors = errors_of(&pooled, arm, adjusted_outcome(&pooled, arms, &rows, i));
        add_losses(&pooled, errors);
        learn(&pooled, arm, rows.y[i] - pooled.origin, errors);
        arm->mean = arm->sum / arm->count;
        lend_pooled_mean(&pooled, arms, rows.n_arms);
    }
    *state = pooled;
}

void ar_tracking(double *state, const ar_tracking_rows *rows, double *predictions)
{
    Pooled *pooled = (Pooled *)state;
    Arm *arms = (Arm *)(pooled + 1);
    ptrdiff_t t = 0;
    if (pooled->count == 0) {
        learn_first_group(pooled, arms, rows, predictions);
        t = 1;
    }
    if (rows->starts[rows->n_groups] == rows->n_groups && !rows->regression)
        run_units(pooled, arms, *rows, t, predictions);
    else
        for (; t < rows->n_groups; t++)
            run_group(pooled, arms, rows, rows->starts[t], rows->starts[t + 1], predictions);
}
