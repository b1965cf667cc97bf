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
    double level[N_RATES];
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

/* The slowest of the trackers with the least loss, if it has made up the means' head start. */
AR_INLINE int leader(const Pooled *pooled)
{
    int best = NO_TRACKER;
    double least = pooled->mean_loss * (1 - HEAD_START / pooled->count);
    for (int r = 0; r < N_RATES; r++) {
        best = pooled->loss[r] < least ? r : best;
        least = pooled->loss[r] < least ? pooled->loss[r] : least;
    }
    return best;
}

/* What the covariates add to arm z's mean for unit i. */
AR_INLINE double covariate_part(const Pooled *pooled, const Arm *arms, const ar_tracking_rows *rows,
                                ptrdiff_t i, ptrdiff_t z)
{
    if (!rows->regression)
        return 0;
    return (rows->regression[i * rows->n_arms + z] - pooled->origin) - arms[z].mean;
}

AR_INLINE void predict(const Pooled *pooled, const Arm *arms, const ar_tracking_rows *rows, int r,
                       ptrdiff_t i, double *out)
{
    for (ptrdiff_t z = 0; z < rows->n_arms; z++) {
        if (r != NO_TRACKER) {
            const double tracked = pooled->level[r] + arms[z].offset[r];
            out[z] = pooled->origin + (tracked + covariate_part(pooled, arms, rows, i, z));
        } else if (rows->regression) {
            out[z] = rows->regression[i * rows->n_arms + z];
        } else {
            out[z] = pooled->origin + arms[z].mean;
        }
    }
}

/* Here and below, adjusted is the outcome less the origin and the covariates' part. */
AR_INLINE void add_losses(Pooled *pooled, const Arm *arm, double adjusted)
{
    const double mean_error = adjusted - arm->mean;
    pooled->mean_loss += mean_error * mean_error;
    for (int r = 0; r < N_RATES; r++) {
        const double error = (adjusted - arm->offset[r]) - pooled->level[r];
        pooled->loss[r] += error * error;
    }
}

AR_INLINE void learn(Pooled *pooled, Arm *arm, double outcome, double adjusted)
{
    if (arm->count == 0)
        pooled->n_seen += 1;
    pooled->count += 1;
    pooled->sum += outcome;
    arm->count += 1;
    arm->sum += outcome;

    const double least_step = 1 / pooled->count;
    const double offset_step = 1 / (arm->count + IMAGINARY_UNITS);
    for (int r = 0; r < N_RATES; r++) {
        const double error = (adjusted - arm->offset[r]) - pooled->level[r];
        pooled->level[r] += (RATES[r] > least_step ? RATES[r] : least_step) * error;
        arm->offset[r] += offset_step * error;
    }
}

/* An arm not yet seen gets the mean of all. */
AR_INLINE void renew_means(const Pooled *pooled, Arm *arms, const ar_tracking_rows *rows,
                           ptrdiff_t first, ptrdiff_t end)
{
    for (ptrdiff_t i = first; i < end; i++) {
        Arm *arm = arms + rows->arm[i];
        arm->mean = arm->sum / arm->count;
    }
    if (pooled->n_seen < (double)rows->n_arms)
        for (ptrdiff_t z = 0; z < rows->n_arms; z++)
            if (arms[z].count == 0)
                arms[z].mean = pooled->sum / pooled->count;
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
        learn(pooled, arms + rows->arm[i], outcome, outcome);
    }
    renew_means(pooled, arms, rows, 0, end);
}

AR_INLINE void run_group(Pooled *pooled, Arm *arms, const ar_tracking_rows *rows, ptrdiff_t first,
                         ptrdiff_t end, double *predictions)
{
    const int r = leader(pooled);
    for (ptrdiff_t i = first; i < end; i++) {
        const ptrdiff_t z = rows->arm[i];
        const double outcome = rows->y[i] - pooled->origin;
        add_losses(pooled, arms + z, outcome - covariate_part(pooled, arms, rows, i, z));
        predict(pooled, arms, rows, r, i, predictions + i * rows->n_arms);
    }
    for (ptrdiff_t i = first; i < end; i++) {
        const ptrdiff_t z = rows->arm[i];
        const double outcome = rows->y[i] - pooled->origin;
        learn(pooled, arms + z, outcome, outcome - covariate_part(pooled, arms, rows, i, z));
    }
    renew_means(pooled, arms, rows, first, end);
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
    for (; t < rows->n_groups; t++)
        run_group(pooled, arms, rows, rows->starts[t], rows->starts[t + 1], predictions);
}
