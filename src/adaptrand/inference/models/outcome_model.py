"""Which regression gives FullSampleAdjustment its predictions."""

from dataclasses import dataclass, replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import called, require_choice, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.data import Log
from adaptrand.inference.models.blocks import with_cell_means
from adaptrand.inference.models.joint import FAMILIES, Predicted, fit_jointly
from adaptrand.inference.models.regression import LeastSquares, Regression
from adaptrand.inference.models.stratified import fit_within_strata, slopes_cost


@dataclass(frozen=True)
class OutcomeModel:
    """The docstring of FullSampleAdjustment describes the settings."""

    family: str
    interact: bool
    stratified: bool
    rescale: str

    @classmethod
    def read(cls, family: str, interact: object, stratified: bool, rescale: str) -> "OutcomeModel":
        require_choice(family, "family", list(FAMILIES))
        require_choice(rescale, "rescale", ["stratum", "arm"])
        if interact is None:
            interact = not stratified
        if not isinstance(interact, bool | np.bool_):
            raise TypeError(f"interact must be True or False, not {interact!r}.")
        return cls(family, bool(interact), stratified, rescale)

    @property
    def fits_each_arm(self) -> bool:
        """Whether the predictions are each arm's own least squares, or a learner's."""
        return self.family == "gaussian" and self.interact and not self.stratified

    def check_learner(self, log: Log) -> None:
        if not self.fits_each_arm:
            others = f"{spell('strata')}, {spell('family')} or {spell('interact', False)}"
        elif log.clusters is not None or log.weights is not None:
            others = f"{spell('clusters')} or {spell('weights')}"
        else:
            return
        problem = f"cannot go with {others}, which need OLS or a GLM"
        raise InputError(f"{called('learner')} {problem}. Leave it out, or use AIPW.", "learner")

    def describe(self, regression: Regression) -> str:
        kind = regression if self.family == "gaussian" else FAMILIES[self.family].regression
        slopes = "in each arm" if self.interact else "with the same slopes in every arm"
        return f"Predictions: {kind} {slopes}, fitted to all units."

    def predict(self, log: Log, regression: Regression) -> Predicted:
        """Every unit under each arm. The mean scores are then the adjusted means."""
        if self.fits_each_arm or not isinstance(regression, LeastSquares):
            return Predicted(_fit_each_arm(log, regression))
        basis = regression.basis
        if not self.stratified:
            return fit_jointly(log, basis, self.family, self.interact)
        if self.rescale == "arm":
            return self._fit_across_strata(log.with_shares_of_draws(), basis)
        if self.family == "gaussian" or not len(basis):
            return Predicted(with_cell_means(fit_within_strata(log, basis, self.interact)))
        # An intercept for each stratum would separate the small ones. The cells' means serve.
        fitted = self._fit_across_strata(log, basis)
        return fitted._replace(log=with_cell_means(fitted.log))

    def _fit_across_strata(self, log: Log, basis: FloatArray) -> Predicted:
        spent = slopes_cost(log, basis, self.interact)
        fitted = fit_jointly(log, basis, self.family, self.interact)
        return fitted._replace(log=replace(log, predictions=fitted.log.predictions, spent=spent))


def _fit_each_arm(log: Log, regression: Regression) -> Log:
    everyone = np.ones(log.n_units, dtype=bool)
    columns = [regression.predict(z, log.arm == z, everyone) for z in range(log.n_arms)]
    basis = regression.basis if isinstance(regression, LeastSquares) else None
    return replace(log, predictions=np.stack(columns, axis=-1), basis=basis)
