"""The covariance of a cross-fitted estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.covariances.base import Covariance, Shape, mean_scores
from adaptrand.inference.core.covariances.within import WITHIN, WithinTally
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Log


class Fold(NamedTuple):
    """One fold, as an experiment of its own."""

    sums: list[Sums]
    tally: WithinTally


class AcrossFolds(Covariance[list[Fold]]):
    r"""Each fold :math:`g` has the share :math:`\pi_g` of the units, and Neyman's covariance.

    .. math:: \text{cov} = \sum_g \pi_g^2 \, \text{cov}_g

    With ``bonferroni`` the folds may depend on each other, and a contrast's standard error is the
    sum of :math:`\pi_g` times the folds' own.
    """

    description = "Neyman's variance of the residuals within each fold"

    def __init__(self, fold: pd.Series, bonferroni: bool) -> None:
        """``fold`` has each unit's, under its key."""
        self.name = "bonferroni" if bonferroni else "within"
        self._fold = fold
        self._bonferroni = bonferroni

    def folds_of(self, log: Log) -> IntArray:
        return np.asarray(self._fold[log.unit_keys()])

    def tally(self, panels: Sequence[Scores], shape: Shape) -> list[Fold]:
        logs = [scores.given for scores in panels]
        folds = [self.folds_of(log) for log in logs]
        return [
            _tally_fold([log.take(fold == g) for log, fold in zip(logs, folds, strict=True)], shape)
            for g in range(self._fold.max() + 1)
        ]

    def estimate(self, sums: Sequence[Sums], tally: list[Fold], shape: Shape) -> Estimate:
        folds = [_share_of_whole(fold, sums, shape) for fold in tally]
        cov = np.sum([fold.parts_cov for fold in folds], axis=0)
        df = np.sum([fold.df for fold in folds], axis=0)
        return replace(
            mean_scores(sums, cov, df),
            arm_df=_arm_df(folds),
            folds=tuple(folds) if self._bonferroni else (),
        )

    def roots(
        self, panel: int, scores: Scores, tally: list[Fold], shape: Shape, loadings: FloatArray
    ) -> Pieces:
        log = scores.log
        return Pieces(np.arange(log.n_units), scores.corrections * loadings[log.arm] / log.n_units)


def _tally_fold(logs: Sequence[Log], shape: Shape) -> Fold:
    panels = [Scores(log) for log in logs]
    return Fold([scores.sums for scores in panels], WITHIN.tally_sparing_subgroups(panels, shape))


def _share_of_whole(fold: Fold, whole: Sequence[Sums], shape: Shape) -> Estimate:
    """The fold's estimate, with its errors scaled by its share of each panel."""
    own = WITHIN.estimate(fold.sums, fold.tally, shape)
    shares = [part.weight / panel.divisor for part, panel in zip(fold.sums, whole, strict=True)]
    share = np.repeat(shares, whole[0].n_arms + 1)
    return replace(
        own, parts_cov=own.parts_cov * np.outer(share, share), magnitude=own.magnitude * share
    )


def _arm_df(folds: Sequence[Estimate]) -> FloatArray:
    """Satterthwaite's rule over each arm's folds. A contrast applies it again, over the arms."""
    variances = np.array([fold.arm_variances() for fold in folds])
    df = np.array([fold.arm_df for fold in folds])
    spread = (variances**2 / df).sum(axis=0)
    return np.divide(variances.sum(axis=0) ** 2, spread, out=df.sum(axis=0), where=spread > 0)
