"""A class for each covariance. base.py says what one must do."""

from adaptrand.inference.core.covariances.across_groups import (
    RESIDUAL,
    RESIDUAL_B,
    SCORE,
    SCORE_B,
    AcrossGroups,
    Sizes,
)
from adaptrand.inference.core.covariances.adaptive import AdaptivelyWeighted
from adaptrand.inference.core.covariances.base import (
    AnyCovariance,
    Covariance,
    Noise,
    Refusal,
    Shape,
)
from adaptrand.inference.core.covariances.draw_totals import OfDrawTotals, effective_share
from adaptrand.inference.core.covariances.folds import AcrossFolds
from adaptrand.inference.core.covariances.hybrid import Hybrid, small_blocks
from adaptrand.inference.core.covariances.pairs import ByPair, Ledger, Mergeable, Moments, Pair
from adaptrand.inference.core.covariances.pooled import POOLED, PooledTally, pooling_weight
from adaptrand.inference.core.covariances.sandwich import (
    BLOCKED_CR2,
    CR2,
    CR2_IK,
    HC2,
    HC2_BM,
    Sandwich,
)
from adaptrand.inference.core.covariances.slopes import ForSlopes
from adaptrand.inference.core.covariances.superpopulation import Superpopulation
from adaptrand.inference.core.covariances.within import WITHIN, Within, WithinTally

#: The covariances of IPW and AIPW, by ``cov_type``. Their tallies are ``Mergeable``.
COVARIANCES: dict[str, AnyCovariance] = {
    covariance.name: covariance
    for covariance in (SCORE, RESIDUAL, SCORE_B, RESIDUAL_B, WITHIN, POOLED)
}
#: Every ``cov_type`` that some model takes.
COV_TYPES = (*COVARIANCES, "HC2", "HC2-BM", "CR2", "CR2-IK", "hybrid", "superpopulation")
