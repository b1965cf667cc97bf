"""Every path of a small experiment, with its probability."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, Contrast, PerArm, Table
from adaptrand._validation import number_in, whole_number
from adaptrand._warn import counting_warnings
from adaptrand.designs import Design
from adaptrand.learners import LearnerLike, resolve
from adaptrand.simulation._advised import Advised
from adaptrand.simulation._estimators import read_estimators
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._simulate import EstimatorLike, simulate
from adaptrand.simulation._theory import Theory, compute_theory

MAX_PATHS = 100_000


class ExactDistribution:
    """Every history of a small experiment, as :func:`exact_distribution` returns them.

    Iterating gives each (probability, trial). Warnings about single paths are not shown.

    Attributes
    ----------
    probability : ndarray
        Each path's probability.

    Examples
    --------
    >>> import adaptrand as ar
    >>> paths = ar.exact_distribution(ar.designs.Efron(), {0: [1, 2, 3], 1: [2, 4, 6]})
    >>> paths.probability.round(3).tolist()
    [0.056, 0.111, 0.167, 0.167, 0.167, 0.167, 0.111, 0.056]
    """

    def __init__(self, population: Population, max_paths: int) -> None:
        self._population = population
        self._run, self.probability = population.enumerate(max_paths)

    def __len__(self) -> int:
        return len(self.probability)

    def __iter__(self) -> Iterator[tuple[float, pd.DataFrame]]:
        return ((chance, self.trial(path)) for path, chance in enumerate(self.probability.tolist()))

    def __repr__(self) -> str:
        return f"<ExactDistribution over {len(self):,} paths of {self._run.arm.shape[1]} units>"

    @property
    def arm(self) -> pd.DataFrame:
        """The arms, with a row for each path and a column for each unit."""
        labels = pd.Index(self._population.design.arms, tupleize_cols=False).to_numpy()
        return pd.DataFrame(labels[self._run.arm], columns=self._population.units.covariates.index)

    def trial(self, path: int) -> pd.DataFrame:
        """One path: ``y``, the columns of :meth:`Design.assign`, and the covariates.

        Parameters
        ----------
        path : int
            The path's position, from 0.
        """
        return self._population.trial(self._run, path)

    def expect(self, function: Callable[[pd.DataFrame], Any]) -> Any:
        """The expectation of a function of the trial.

        Parameters
        ----------
        function : callable
            Takes a trial's frame, and returns a number, an array or a pandas object.
        """
        with counting_warnings():
            return sum(chance * function(trial) for chance, trial in self)

    def estimates(
        self, estimator: EstimatorLike = "ipw", contrast: Contrast | None = None, **options: Any
    ) -> pd.DataFrame:
        """The estimates, with a row for each path.

        Parameters
        ----------
        estimator : str or callable
            ``"auto"``, ``"ipw"``, ``"aipw"``, ``"dim"`` or ``"lin"``; or a function that takes a
            trial and returns a model, Results or estimates.
        contrast : {"means", "average", "pairwise"}, array_like or mapping, optional
            By default each arm against the first.
        **options
            ``effect``, ``by``, ``per``, ``policies``, ``weights`` and ``normalize``, which
            :func:`simulate` describes.
        """
        question = Question.read(self._population, contrast, **options)
        (chosen,) = read_estimators({"": estimator}, question).values()
        with counting_warnings():
            fits = chosen.fit(self._population, self._run, question, None)
        if isinstance(chosen, Advised) and np.isnan(fits.estimate).all():
            chosen.raise_cause(self._population, self._run, question)
        return pd.DataFrame(fits.estimate, columns=fits.terms)

    @borrows(estimates)
    def mean(
        self, estimator: EstimatorLike = "ipw", contrast: Contrast | None = None, **options: Any
    ) -> pd.Series:
        """The estimator's exact expectation.

        Parameters
        ----------
        estimator, contrast, **options
            As in :meth:`estimates`.
        """
        return self.probability @ self.estimates(estimator, contrast, **options)

    @borrows(estimates)
    def cov(
        self, estimator: EstimatorLike = "ipw", contrast: Contrast | None = None, **options: Any
    ) -> pd.DataFrame:
        """The estimator's exact covariance.

        Parameters
        ----------
        estimator, contrast, **options
            As in :meth:`estimates`.
        """
        estimates = self.estimates(estimator, contrast, **options)
        centred = estimates - self.probability @ estimates
        return centred.T * self.probability @ centred

    def theory(self, learner: LearnerLike | None = None, *, start: float = 0) -> Theory:
        """The paper's V, V-check, S, v_t and omega_t.

        Parameters
        ----------
        learner : str, scikit-learn estimator or learner, optional
            What makes AIPW's predictions, such as ``"linear"`` or ``"mean"``. By default there is
            none, and the quantities are IPW's.
        start : float
            The first group's predictions. The theory does not cover a back-filled start.

        Returns
        -------
        Theory
        """
        start = number_in(start, "start", "(-inf, inf)")
        has_exog = self._population.exog is not None
        resolved = None if learner is None else resolve(learner, has_exog)
        with counting_warnings():
            return compute_theory(self._population, self._run, self.probability, resolved, start)


@borrows(simulate)
def exact_distribution(
    design: Design,
    outcomes: PerArm,
    *,
    exog: Table | None = None,
    groups: Column | None = None,
    other_outcomes: Mapping[str, PerArm] | None = None,
    max_paths: int = MAX_PATHS,
) -> ExactDistribution:
    """List every history that a design can produce on fixed potential outcomes.

    In a small experiment, this gives an estimator's bias and variance without simulation error.

    Parameters
    ----------
    design, outcomes, exog, groups, other_outcomes
        As in :func:`simulate`.
    max_paths : int
        More paths than this raise :class:`~adaptrand.exceptions.TooManyPathsError`.

    Returns
    -------
    ExactDistribution

    Examples
    --------
    >>> import adaptrand as ar
    >>> paths = ar.exact_distribution(ar.designs.Efron(), {0: [1, 2, 3], 1: [2, 4, 6]})
    >>> len(paths), paths.mean("ipw").round(12).to_dict()
    (8, {'1 vs 0': 2.0})
    """
    population = Population.read(design, outcomes, exog, groups, other_outcomes)
    return ExactDistribution(population, whole_number(max_paths, "max_paths"))
