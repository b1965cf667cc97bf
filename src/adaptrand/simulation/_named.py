"""The estimators "ipw", "aipw", "dim" and "lin", by way of their public models."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._warn import counting_warnings, warn
from adaptrand.designs import Histories
from adaptrand.exceptions import LeakingCovariateError, VaryingPropensityWarning
from adaptrand.inference import (
    AIPW,
    COVARIANCES,
    IPW,
    DifferenceInMeans,
    FullSampleAdjustment,
    fit_bare,
)
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._together import Concluded, ThroughModel, Trials

_MODELS: dict[str, Any] = {
    "ipw": IPW,
    "aipw": AIPW,
    "dim": DifferenceInMeans,
    "lin": FullSampleAdjustment,
}


@dataclass(frozen=True)
class Named(ThroughModel):
    model: str
    cov_type: str

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        exog = self._exog(population)
        if self.model == "lin":
            if exog is None:
                raise ValueError("The estimator 'lin' needs covariates. Pass exog, or use 'dim'.")
            _warn_of_varying_chances(population, run)
        fits = super().fit(population, run, question, alpha)
        if question.is_plain:
            fits.truth[:] = question.plain_truth
        return fits

    def _exog(self, population: Population) -> FloatArray | None:
        return population.covariate_matrix if self.model in ("aipw", "lin") else None

    def normalises(self, question: Question) -> bool:
        return question.normalize and self.model == "ipw"

    def may_be_bad_luck(self, error: ValueError, question: Question) -> bool:
        """The input is checked, so on this draw an arm's units cannot determine its regression."""
        is_leak = isinstance(error, LeakingCovariateError) and not question.is_plain
        return not (_MODELS[self.model].needs_propensity or is_leak)

    def conclude(self, trials: Trials, wants_errors: bool) -> Concluded:
        question = trials.question
        units = trials.run.order
        kind = _MODELS[self.model]
        cov_type = self.cov_type
        has_errors = wants_errors
        given = trials.arguments()
        if (exog := self._exog(trials.population)) is not None:
            given["exog"] = exog[units]
        if kind is IPW:
            given["normalize"] = question.normalize
        if kind.needs_propensity:
            given["propensity"] = trials.run.marginals[trials.first, units]
            given["groups"] = groups = trials.common_groups()
            if kind is IPW and groups is not None and np.ptp(groups) == 0:
                # A lone group has no other to be compared with, but the estimate needs none.
                has_errors = has_errors and not COVARIANCES[cov_type].across_groups
                given["groups"] = groups if has_errors else None
            cov_type = cov_type if has_errors else "score"
        elif question.clusters is not None:
            given["clusters"] = question.clusters[units]

        asked = None if self.model == "dim" else cov_type
        use_t = cov_type.startswith(("HC2", "CR2"))
        with nullcontext() if has_errors else counting_warnings():
            fitted = fit_bare(kind(**given), question.contrast, asked, use_t, question.effect)
        return Concluded(fitted, kind.needs_propensity, has_errors)


def _warn_of_varying_chances(population: Population, run: Histories) -> None:
    """What a model without weights says when it is given the design, at no cost of a replay."""
    chances = run.marginals
    if population.design.traits.balances or (chances[:, 1:] == chances[:, :-1]).all():
        return
    varies = ~np.isclose(chances, chances[:, :1]).all(axis=(1, 2))
    if varies.any():
        message = "'lin' assumes constant probabilities, so it may be biased. Use 'aipw'."
        warn(message, VaryingPropensityWarning, np.count_nonzero(varies))
