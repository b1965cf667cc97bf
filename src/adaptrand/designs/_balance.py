"""The Mahalanobis imbalance over all units so far, as a squared length.

With whitened covariates w and contrasts h between the arms, the imbalance of an assignment z is
``|offset + sum_i h[z_i] (x) w_i|^2``, where the offset comes from the units before the block.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._kernels.listed import add_to_arms
from adaptrand._kernels.sequential import CONSTANT_TOLERANCE, RANK_TOLERANCE
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import input_error
from adaptrand.designs._covariates import numeric_features, require_affordable
from adaptrand.designs._loop import LoopDesign
from adaptrand.designs._protocol import Draw, Schedule, State, Step, Units, widen
from adaptrand.designs._stepwise import StepwiseDesign

# The root is compressed only once it has this many rows more than it needs.
_SPARE_ROWS = 64
# Operations in one call of a kernel: a fraction of a second.
_WORK_AT_ONCE = 10**8


class Whitened(NamedTuple):
    block: FloatArray  # units x rank
    carried: FloatArray  # paths x arms x rank: each arm's sum before the block


@dataclass(frozen=True, kw_only=True)
class BalancingDesign(StepwiseDesign):
    """Remembers the covariates' running covariance, and their sum in each arm."""

    @property
    def _needs_exog(self) -> bool:
        return True

    def _begin(self, n_paths: int) -> State:
        n_arms = len(self.arms)
        return State(
            n_paths,
            paths={
                "counts": np.zeros((n_paths, n_arms), dtype=np.intp),
                "sums": np.zeros((n_paths, n_arms, 0)),
            },
            # root' root is the co-moment matrix. The root keeps twice as many digits as it would.
            shared={"origin": np.zeros(0), "mean": np.zeros(0), "root": np.zeros((0, 0))},
        )

    def _require_affordable(self, exog: pd.DataFrame) -> None:
        require_affordable(self._begin(1), exog.filter(self.covariates or exog.columns))

    def _steps(self, state: State, units: Units) -> Schedule:
        sizes = np.bincount(self._partition(state, units)[0])
        require_affordable(state, units.covariates, len(sizes), int(sizes.max()))
        return super()._steps(state, units)

    def _encode(self, state: State, covariates: pd.DataFrame) -> FloatArray:
        """Covariates measured from the very first unit, so that a large common shift cancels."""
        features = numeric_features(state, covariates)
        width, shared = features.shape[1], state.shared
        shared["origin"] = (
            widen(shared["origin"], width, 0) if state.n_units else features[0].copy()
        )
        shared["mean"] = widen(shared["mean"], width, 0)
        shared["root"] = widen(shared["root"], width, 1)
        state.paths["sums"] = widen(state.paths["sums"], width, 2)
        return features - shared["origin"]

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        mean, root = _with_block(state, step.features)
        if len(root) > root.shape[1] + _SPARE_ROWS:
            root = np.asarray(np.linalg.qr(root, mode="r"))
        state.shared["mean"], state.shared["root"] = mean, root
        arm = np.ascontiguousarray(draw.arm, dtype=np.intp)
        block = np.ascontiguousarray(step.features)
        add_to_arms(arm, block, state.paths["sums"], state.paths["counts"])


@dataclass(frozen=True, kw_only=True)
class BalancingLoop(LoopDesign, BalancingDesign):
    """A loop in C that decomposes a square matrix of the features at every step."""

    def _steps_at_once(self, state: State, steps: Schedule) -> int:
        work_per_step = len(state.vocabulary) ** 3
        return min(super()._steps_at_once(state, steps), max(1, _WORK_AT_ONCE // work_per_step))


def _with_block(state: State, block: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean with the block included, and rows whose cross-product is the co-moment matrix.

    That matrix is the past's, plus the block's, plus m n / (m + n) gap gap', where m earlier
    units and n new ones have means that differ by gap.
    """
    seen = state.n_units
    mean = state.shared["mean"]
    block_mean = block.sum(axis=0) / len(block)
    gap = block_mean - mean
    share = len(block) / (seen + len(block))
    rows = [state.shared["root"], block - block_mean, math.sqrt(seen * share) * gap[None]]
    return mean + share * gap, np.concatenate(rows)


def whiten(state: State, block: FloatArray) -> Whitened:
    """Each x as w = T'(x - mean), where T' S T = I for the covariance S of all units so far.

    T has no columns for constant or collinear directions.
    """
    mean, root = _with_block(state, block)
    total = state.n_units + len(block)
    norms = np.hypot.reduce(root, axis=0)
    _require_no_overflow(norms)
    varies = norms > CONSTANT_TOLERANCE * math.sqrt(total) * np.abs(state.shared["origin"] + mean)
    transform = np.zeros((len(mean), 1))
    if varies.any():
        _, values, directions = np.linalg.svd(root[:, varies] / norms[varies], full_matrices=False)
        kept = values > RANK_TOLERANCE * values[0]
        transform = np.zeros((len(mean), int(kept.sum())))
        scale = math.sqrt(total - 1) / values[kept]
        transform[varies] = directions[kept].T * scale / norms[varies, None]
    sums, counts = state.paths["sums"], state.paths["counts"]
    carried = np.dot(sums.reshape(counts.size, -1) - counts.reshape(-1, 1) * mean, transform)
    _require_no_overflow(carried)
    return Whitened((block - mean) @ transform, carried.reshape(*counts.shape, -1))


def _require_no_overflow(sums: FloatArray) -> None:
    """No cut accepts an imbalance that is NaN."""
    if not np.isfinite(sums).all():
        raise input_error("exog", "has values so large that their sums overflow. Rescale them.")


def whitening_error(state: State, block: FloatArray) -> float:
    """The relative error that rounding can leave in :func:`whiten`."""
    _, root = _with_block(state, block)
    norms = np.hypot.reduce(root, axis=0)
    if not norms.any():
        return 0.0
    values = np.linalg.svd(root[:, norms > 0] / norms[norms > 0], compute_uv=False)
    condition = values[0] / values[values > RANK_TOLERANCE * values[0]][-1]
    return float(np.finfo(float).eps * len(norms) * condition)


def arm_contrasts(totals: Sequence[int]) -> FloatArray:
    """Arms x (arms - 1): each arm's mean against the earlier arms', at unit variance.

    With n units in arm z and m in the arms before it, column z - 1 gives
    sqrt(m n / (m + n)) (arm z's mean - the earlier units' mean).
    """
    contrasts = np.zeros((len(totals), len(totals) - 1))
    earlier = totals[0]
    for z, total in enumerate(totals[1:], start=1):
        if earlier and total:
            scale = math.sqrt(earlier * total / (earlier + total))
            contrasts[:z, z - 1] = -scale / earlier
            contrasts[z, z - 1] = scale / total
        earlier += total
    return contrasts


def terms_and_offsets(
    whitened: Whitened, paths: IntArray, totals: Sequence[int]
) -> tuple[FloatArray, FloatArray]:
    """Terms (units x arms x dim) and offsets (paths x dim), for these arm totals so far."""
    contrasts = arm_contrasts(totals)
    terms = contrasts[None, :, :, None] * whitened.block[:, None, None, :]
    carried = whitened.carried.take(paths, axis=0)
    offsets = sum(row[:, None] * carried[:, z, None] for z, row in enumerate(contrasts))
    return (
        np.ascontiguousarray(terms.reshape(*terms.shape[:2], -1)),
        np.ascontiguousarray(offsets).reshape(len(paths), -1),
    )
