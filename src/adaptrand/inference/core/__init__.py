"""The estimators, on arrays alone: scores, totals, covariances, effects and the fit."""

from adaptrand.inference.core.covariances import (
    COVARIANCES,
    WITHIN,
    Covariance,
    Shape,
    Tally,
    Within,
    assemble,
)
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.fit import Effect, Fit, Totals, conclude, usable_errors
from adaptrand.inference.core.scores import Scores, Sums, backfill, first_predictions, predict
