"""The quantities in the paper's theorems, computed over every path."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand.designs import Histories
from adaptrand.inference.core import Scores, predict
from adaptrand.learners import Learner
from adaptrand.simulation._population import Population


@dataclass(frozen=True, eq=False)
class Theory:
    """The exact quantities in Li and Zhao's theorems, for one design and population.

    :meth:`ExactDistribution.theory` returns them. Each unit is a group, unless drawn jointly.

    Attributes
    ----------
    V : DataFrame
        The expectation of ``V_check``. The arm means' covariance is V / T.
    V_check : ndarray
        Paths x K x K: the mean over groups of the scores' covariance given the history.
    S : DataFrame
        The sample covariance of the groups' potential outcomes: the bias of ``cov_type="score"``.
    v_t : ndarray
        For each group, the largest variance of an inverse propensity over histories.
    omega_t : ndarray
        For each group, the largest variance of a prediction over histories.
    e_t : ndarray
        For each group, the smallest probability of any arm on any history.

    Examples
    --------
    >>> import adaptrand as ar
    >>> paths = ar.exact_distribution(ar.designs.Efron(), {0: [1, 2, 3], 1: [2, 4, 6]})
    >>> paths.theory().e_t.round(2).tolist()
    [0.5, 0.33, 0.33]
    """

    V: pd.DataFrame
    V_check: FloatArray
    S: pd.DataFrame
    v_t: FloatArray
    omega_t: FloatArray
    e_t: FloatArray


def compute_theory(
    population: Population,
    run: Histories,
    probability: FloatArray,
    learner: Learner | None,
    start: float,
) -> Theory:
    if run.group is not None and (run.group != run.group[0]).any():
        raise ValueError("theory needs the same groups on every path. Use one block size.")
    ((_, log),) = population.logs(run, with_exog=learner is not None)
    rows, starts, n_groups, n_arms = log.rows, log.group_starts, log.n_groups, log.n_arms
    if learner is not None:
        log = predict(
            log, learner, start, log.exog_frame(population.exog) if learner.wants_frame else None
        )
    scores = Scores(log).table()
    predictions = 0 * scores if log.predictions is None else log.predictions

    def by_group(values: FloatArray) -> FloatArray:
        """rho_t times each group's mean."""
        return np.add.reduceat(values, starts[:-1], axis=-2) * n_groups / starts[-1]

    def largest_variance(values: FloatArray) -> FloatArray:
        centred = values - np.tensordot(probability, values, 1)
        return np.maximum.reduceat(
            np.tensordot(probability, centred**2, 1).max(axis=1), starts[:-1]
        )

    targets = by_group(population.outcomes[rows])
    errors, arm = by_group(scores) - targets, run.arm[:, rows]
    v_check = np.zeros((len(probability), n_arms, n_arms))
    history = np.zeros(len(probability), dtype=np.intp)  # equal on paths that agree so far
    for t, (first, end) in enumerate(pairwise(starts)):
        weighted = np.zeros((history.max() + 1, n_arms, n_arms))
        np.add.at(weighted, history, np.einsum("p,pj,pk->pjk", probability, *[errors[:, t]] * 2))
        v_check += (weighted / np.bincount(history, probability)[:, None, None])[history] / n_groups
        longer = np.column_stack([history, arm[:, first:end]])
        history = np.unique(longer, axis=0, return_inverse=True)[1].ravel()

    arms, marginals = pd.Index(population.design.arms, tupleize_cols=False), run.marginals[:, rows]
    spread = np.cov(targets.T) if n_groups > 1 else np.full((n_arms, n_arms), np.nan)
    return Theory(
        V=pd.DataFrame(np.tensordot(probability, v_check, 1), index=arms, columns=arms),
        V_check=v_check,
        S=pd.DataFrame(spread, index=arms, columns=arms),
        v_t=largest_variance(1 / marginals),
        omega_t=largest_variance(predictions),
        e_t=np.minimum.reduceat(marginals.min(axis=(0, 2)), starts[:-1]),
    )
