"""Scenarios that are made up from a few numbers."""

import copy
from abc import abstractmethod
from collections.abc import Hashable

import numpy as np

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray
from adaptrand._validation import called, is_number, number_in, spell, whole_number
from adaptrand.exceptions import InputError
from adaptrand.scenarios._base import (
    MANY_TIMES,
    Arms,
    ByArm,
    Drift,
    Sample,
    Scenario,
    arms_of,
    in_order,
    largest_scale_of_rates,
    read_by_arm,
    read_drift,
    require_rates,
    shifts,
    show,
    spread_out,
)
from adaptrand.scenarios._baseline import Baseline, Covariates
from adaptrand.scenarios._thresholds import latent_shares, thresholds


class _Invented(Scenario):
    """A unit has one latent value of variance 1, which gives its outcome under every arm."""

    _means_name: str

    def __init__(
        self,
        means: dict[Hashable, float] | list[float],
        drift: Drift,
        covariates: Covariates | None,
        explained: float,
        cluster_size: int | None,
        icc: float,
    ) -> None:
        self._means = means
        self._arms = arms_of(means)
        self._drift = read_drift(drift)
        self._explained = number_in(explained, "explained", "[0, 1)", "It is a share.")
        self._icc = number_in(icc, "icc", "[0, 1)", "It is a correlation.")
        if covariates is None:
            covariates = 1 if explained else 0
        self._baseline = Baseline(covariates)
        if cluster_size is not None:
            self._cluster_size = whole_number(cluster_size, "cluster_size")
        if explained and not self._baseline.levels:
            raise InputError(f"{called('explained')} needs a covariate. Add one.", "explained")
        if icc and cluster_size is None:
            raise InputError(f"{called('icc')} needs {spell('cluster_size')}. Pass it.", "icc")
        if explained + icc >= 1:
            problem = f"and {called('icc')} are shares of one variance. Make their sum less than 1."
            raise InputError(f"{called('explained')} {problem}", "explained")
        self._shares = self._latent_shares()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} scenario with the {self._means_name} {show(self._means)}>"

    def _latent_shares(self) -> tuple[float, float]:
        """Those of the latent value's variance that come from the covariates and the cluster."""
        return self._explained, self._icc

    @abstractmethod
    def _outcomes(self, latent: FloatArray, means: FloatArray, arms: Arms) -> FloatArray:
        """From replications x units x 1 latent values, and units x arms means."""

    def _means_of(self, arms: Arms) -> FloatArray:
        return in_order(self._means, arms, self._means_name)

    def _effects(self, arms: Arms) -> FloatArray:
        means = self._means_of(arms)
        return np.asarray(means - means[0])

    def _scaled(self, arms: Arms, scale: float) -> Scenario:
        scaled = copy.copy(self)
        scaled._means = spread_out(self._means_of(arms), arms, scale)
        scaled._arms = tuple(arms)
        scaled._shares = scaled._latent_shares()
        return scaled

    def _sample(self, arms: Arms, n: int, count: int, generator: np.random.Generator) -> Sample:
        of_score, of_cluster = self._shares
        covariates, score = self._baseline.draw(n, generator)
        latent = np.sqrt(1 - of_score - of_cluster) * generator.standard_normal((count, n))
        latent += np.sqrt(of_score) * score
        clusters = None
        if self._cluster_size is not None:
            clusters = np.arange(n) // min(self._cluster_size, n)
            shared = generator.standard_normal((count, clusters[-1] + 1))
            latent += np.sqrt(of_cluster) * shared[:, clusters]
        moving = self._means_of(arms) + shifts(self._drift, n)[:, None]
        return Sample(self._outcomes(latent[..., None], moving, arms), covariates, clusters)


class Normal(_Invented):
    """Normal outcomes, with a mean for each arm.

    A unit lies as many standard deviations from its arm's mean, whichever arm it gets. So with one
    ``sd``, every unit has the same effect.

    Parameters
    ----------
    means : mapping or sequence
        Each arm's mean at the start of the trial, by label or in the design's order.
    sd : float, mapping or sequence
        The outcome's whole standard deviation within an arm, apart from any drift.
    drift : float or callable
        How far every arm's mean has moved by the last planned unit, at an even pace. Or a function
        from an array of times, which run from 0 to 1, to how far it has moved by each.
    covariates : int, sequence or mapping, optional
        So many standard normal covariates, ``x1``, ``x2`` and so on, or their names. Or a mapping
        from each name to ``"normal"``, to a number of equally likely levels, or to a list of them.
        By default there is one if ``explained`` is positive.
    explained : float
        The share of the outcome's variance that the covariates explain, in equal parts.
    cluster_size : int, optional
        The number of units in each cluster. Clusters arrive whole, one after another.
    icc : float
        The correlation between two outcomes in one cluster and arm.

    Examples
    --------
    >>> import adaptrand as ar
    >>> world = ar.scenarios.Normal([0, 2], sd=5, covariates={"sex": ["f", "m"]}, explained=0.2)
    >>> world.draw(2, rng=1).round(1)
       y_0  y_1 sex
    0  1.4  3.4   f
    1  3.7  5.7   m
    """

    _means_name = "means"

    def __init__(
        self,
        means: ByArm,
        sd: float | ByArm = 1.0,
        *,
        drift: Drift = 0.0,
        covariates: Covariates | None = None,
        explained: float = 0.0,
        cluster_size: int | None = None,
        icc: float = 0.0,
    ) -> None:
        checked = read_by_arm(means, "means", "(-inf, inf)")
        super().__init__(checked, drift, covariates, explained, cluster_size, icc)
        if is_number(sd):
            sd = [number_in(sd, "sd", "(0, inf)")] * len(checked)
        self._sd = read_by_arm(sd, "sd", "(0, inf)")

    def _outcomes(self, latent: FloatArray, means: FloatArray, arms: Arms) -> FloatArray:
        outcomes = latent * in_order(self._sd, arms, "sd")
        outcomes += means
        return outcomes


@borrows(Normal)
class Binary(_Invented):
    """Yes/no outcomes, with a rate for each arm.

    A unit that has the event under one arm has it under every arm whose rate is higher.

    Parameters
    ----------
    rates : mapping or sequence
        Each arm's chance of a 1 at the start of the trial, by label or in the design's order.
    drift, covariates, cluster_size
        As in :class:`Normal`.
    explained, icc
        As in :class:`Normal`. That is of the yes/no outcome itself, at the arms' average rate.

    Examples
    --------
    >>> import adaptrand as ar
    >>> world = ar.scenarios.Binary({"usual": 0.3, "new": 0.4}, drift=0.2)
    >>> world.draw(100_000, rng=1).mean().round(2).to_dict()
    {'y_usual': 0.4, 'y_new': 0.5}
    """

    _means_name = "rates"

    def __init__(
        self,
        rates: ByArm,
        *,
        drift: Drift = 0.0,
        covariates: Covariates | None = None,
        explained: float = 0.0,
        cluster_size: int | None = None,
        icc: float = 0.0,
    ) -> None:
        checked = read_by_arm(rates, "rates", "[0, 1]")
        super().__init__(checked, drift, covariates, explained, cluster_size, icc)

    def _latent_shares(self) -> tuple[float, float]:
        arms = arms_of(self._means)
        moving = self._means_of(arms) + shifts(self._drift, MANY_TIMES)[:, None]
        average = float(require_rates(moving, arms, "drift").mean())
        return latent_shares(average, self._baseline.law, self._explained, self._icc)

    def _largest_scale(self, arms: Arms) -> float:
        return largest_scale_of_rates(self._means_of(arms), self._drift)

    def _outcomes(self, latent: FloatArray, means: FloatArray, arms: Arms) -> FloatArray:
        rates = require_rates(means, arms, "drift")
        # The law is symmetric, and this way round a higher covariate means a higher rate.
        return (-latent < thresholds(rates, self._baseline.law, self._shares[0])).astype(float)
