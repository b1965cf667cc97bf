r"""The estimators, on arrays alone: scores -> totals -> a covariance -> the estimand -> a fit.

The docstrings here share the notation of docs/mathematics.md.

- Unit :math:`i` was assigned the arm :math:`Z_i`, one of :math:`K`. It has the outcome :math:`Y_i`
  and the weight :math:`w_i`, which is 1 unless the user gives weights. :math:`W = \sum_i w_i`.
- For each arm :math:`z` it has a probability :math:`e_i(z)`, a prediction :math:`m_i(z)` and a
  score :math:`s_i(z)`. Its propensity :math:`e_i` is the probability of its own arm.
- Units arrive in :math:`T` groups. Group :math:`t` holds the share :math:`\pi_t` of the weight,
  and has the mean score :math:`S_t`. Without groups, each unit is one.
- A *panel* is the :math:`K` scores of one outcome or denominator, in one subgroup, under one
  policy. Most fits have one panel. ``Layout`` gives the order of several.
- A panel's :math:`K` means are held as :math:`K + 1` *parts*. ``parts.py`` says why.
- A *piece* is whatever a covariance takes to be independent: a unit, group, cluster or stratum.

In a simulation, every array that depends on the draw has a leading axis of replications.
``stacks.py`` has the operations that carry it along, and ``../data/replications.py`` the branches.
"""

from adaptrand.inference.core.covariances import (
    BLOCKED_CR2,
    COV_TYPES,
    COVARIANCES,
    CR2,
    CR2_IK,
    HC2,
    HC2_BM,
    WITHIN,
    AcrossFolds,
    AcrossGroups,
    AdaptivelyWeighted,
    AnyCovariance,
    ByPair,
    ForSlopes,
    Hybrid,
    Ledger,
    Moments,
    Noise,
    OfDrawTotals,
    Pair,
    PooledTally,
    Sandwich,
    Sizes,
    Superpopulation,
    Within,
    WithinTally,
    effective_share,
    pooling_weight,
    small_blocks,
)
from adaptrand.inference.core.degrees import contrast_df, joint_f
from adaptrand.inference.core.estimand import EFFECTS, Effect, Estimand
from adaptrand.inference.core.estimate import Apart, Estimate, Working
from adaptrand.inference.core.fit import Fit, conclude, usable_errors
from adaptrand.inference.core.least_squares import (
    COLLINEAR,
    Whitened,
    orthonormal,
    regress,
    regressors,
)
from adaptrand.inference.core.parts import loadings, to_means
from adaptrand.inference.core.predictions import (
    first_predictions,
    learn,
    predict,
    start_predictions,
)
from adaptrand.inference.core.profile import Profile
from adaptrand.inference.core.scores import Scores, over_probabilities
from adaptrand.inference.core.stacks import (
    Members,
    end_to_end,
    flattened,
    listed,
    matvec,
    pick,
    sum_by,
    transposed,
    vecmat,
)
from adaptrand.inference.core.sums import ArmTotals, Rarest, Sums
from adaptrand.inference.core.totals import Totals, VarianceTerms
