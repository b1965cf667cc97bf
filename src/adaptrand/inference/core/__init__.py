"""The estimators, on arrays alone: scores, totals, covariances, effects and the fit."""

from adaptrand.inference.core.covariances import (
    RESIDUAL,
    WITHIN,
    AcrossGroups,
    Covariance,
    Noise,
    Shape,
    Tally,
    Within,
    assemble,
)
from adaptrand.inference.core.effects import EFFECTS, Effect, reduce_panels
from adaptrand.inference.core.estimate import Estimate, Share
from adaptrand.inference.core.fit import Fit, conclude, usable_errors
from adaptrand.inference.core.least_squares import Whitened, orthonormal
from adaptrand.inference.core.pooled import pooling_weight
from adaptrand.inference.core.profile import Profile
from adaptrand.inference.core.sandwich import CR2, HC2, BellMcCaffrey, BlockedCR2, ImbensKolesar
from adaptrand.inference.core.scores import (
    Points,
    Scores,
    Sums,
    backfill,
    first_predictions,
    learn,
    over_probabilities,
    predict,
    start_predictions,
)
from adaptrand.inference.core.strata import Hybrid
from adaptrand.inference.core.superpopulation import Superpopulation
from adaptrand.inference.core.totals import COVARIANCES, Totals
