"""The ``fit`` that every model, stream and Dask model has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from adaptrand._typing import Contrast, Label
from adaptrand._validation import require_choice, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core import (
    COV_TYPES,
    COVARIANCES,
    EFFECTS,
    AnyCovariance,
    Estimand,
    Totals,
    conclude,
)
from adaptrand.inference.data import Log
from adaptrand.inference.guards import Fitted, Needs, run_guards
from adaptrand.inference.models.choice import Choice
from adaptrand.inference.results import Description, Results, count_concurrent


class _Unsaid(int):
    """A ``False`` that can be told from the user's, so that a model's default may replace it."""

    def __repr__(self) -> str:
        return "False"


_MODELS_OWN = cast(bool, _Unsaid())


class Front(ABC):
    """Anything that can give totals and describe them."""

    default_cov_type: str
    default_use_t = False
    #: If ``adaptrand.model`` made it: why, and the explicit call.
    choice: Choice | None = None
    _covariances: Mapping[str, AnyCovariance] = COVARIANCES

    @property
    @abstractmethod
    def arms(self) -> tuple[Label, ...]:
        """The arms, in the order that contrast vectors follow."""

    @abstractmethod
    def _totals(self) -> Totals: ...

    @abstractmethod
    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description: ...

    def fit(
        self,
        contrast: Contrast | None = None,
        *,
        reference: Label | None = None,
        cov_type: str | None = None,
        use_t: bool | None = _MODELS_OWN,
        effect: str = "difference",
    ) -> Results:
        """Estimate contrasts of the arm means.

        Parameters
        ----------
        contrast : {"means", "average", "pairwise", "factorial"}, array_like or mapping, optional
            By default each arm against the reference. An array has a column for each arm;
            a mapping goes from a name to ``{arm: coefficient}``. With several arm columns,
            ``"factorial"`` gives the main effects and then the interactions.
        reference : label, optional
            The arm that the default contrasts subtract. By default the first.
        cov_type : str, optional
            IPW and AIPW take ``"score"`` (IPW's default), ``"residual"`` (AIPW's), ``"score-b"``,
            ``"residual-b"``, ``"within"`` and, for use after a bandit, ``"pooled"``. In a stream,
            ``"within"`` needs ``groups``, and the ``-b`` covariances cannot go with ``weights``.
            FullSampleAdjustment takes ``"within"``, ``"HC2"``, ``"HC2-BM"`` and
            ``"superpopulation"``, or ``"CR2"`` and ``"CR2-IK"`` with clusters. ``"HC2"`` and
            ``"CR2"`` are estimatr's; the ``-BM`` and ``-IK`` forms have the same standard errors,
            and degrees of freedom that allow for a small arm or unequal clusters.
            DifferenceInMeans chooses its own, and also takes ``"hybrid"`` with blocks, ``"CR2-IK"``
            with clusters alone, and otherwise ``"HC2-BM"``. Strata count as its blocks do.
        use_t : bool, optional
            Use t and F distributions in place of normal and chi-square. R's estimatr always
            does, so pass it with the ``"HC2"`` and ``"CR2"`` covariances. By default it is off,
            unless :func:`adaptrand.model` chose it.
        effect : {"difference", "log-ratio", "log-odds-ratio"}
            The scale on which means are contrasted: as they are, their logs (a risk ratio or a
            lift) or their logits. ``params`` are then logs, and ``summary()`` shows the ratios.

        Returns
        -------
        Results
            A stream's has no scores, predictions, diagnostics or ``conf_seq``.
        """
        fitted = self._fit(contrast, reference, cov_type, use_t, effect)
        totals = fitted.totals
        description = self._describe(totals, fitted.covariance)
        if totals.layout.populations:
            counts = count_concurrent(totals, fitted.fit.contrasts, self.arms)
            description = description.with_notes(*counts)
        if self.choice is not None:
            asked = {"contrast": contrast, "reference": reference, "effect": effect}
            notes = self.choice.notes(**asked, cov_type=fitted.covariance.name, use_t=fitted.use_t)
            description = replace(description, notes=(*notes, *description.notes))
        log, panel_logs = self._units(totals)
        return Results(fitted.fit, description, log, panel_logs, use_t=fitted.use_t)

    def _fit(
        self,
        contrast: Contrast | None,
        reference: Label | None,
        cov_type: str | None,
        use_t: bool | None,
        effect: str,
    ) -> Fitted:
        """All of ``fit`` but the presentation: its numbers and its warnings."""
        covariance = self._covariance(self.default_cov_type if cov_type is None else cov_type)
        require_choice(effect, "effect", list(EFFECTS))
        if use_t is _MODELS_OWN or use_t is None:
            use_t = self.default_use_t
        totals = self._totals_for(contrast, reference)
        contrasts = totals.layout.contrasts(contrast, reference, self.arms)
        fit = conclude(totals, covariance, Estimand.of(totals.layout, contrasts, EFFECTS[effect]))

        fitted = Fitted(totals, covariance, fit, self.arms, use_t, offered=self._covariances)
        available = (Needs.TOTALS, Needs.UNITS) if totals.panels else (Needs.TOTALS,)
        run_guards(fitted, *available)
        self._warn(totals, covariance)
        return fitted

    def _totals_for(self, contrast: Contrast | None, reference: Label | None) -> Totals:
        """The terms matter only where they decide which units are compared."""
        return self._totals()

    def _warn(self, totals: Totals, covariance: AnyCovariance) -> None:  # noqa: B027
        """Give any warnings that belong to this estimator alone."""

    def _covariance(self, cov_type: str) -> AnyCovariance:
        if cov_type == "CR2" and cov_type not in self._covariances:
            needs = f"FullSampleAdjustment or DifferenceInMeans with {spell('clusters')}"
            problem = f"needs {needs}, and two clusters in each arm of any block. Leave it out."
            raise InputError(f"{spell('cov_type', cov_type)} {problem}", "cov_type")
        if cov_type not in self._covariances and cov_type in COV_TYPES:
            offered = " or ".join(map(repr, self._covariances))
            raise InputError(
                f"{spell('cov_type', cov_type)} does not apply to this {type(self).__name__}, "
                f"which takes {offered}. Leave it out.",
                "cov_type",
            )
        require_choice(cov_type, "cov_type", list(self._covariances))
        return self._covariances[cov_type]

    def _units(self, totals: Totals) -> tuple[Log | None, Sequence[Log]]:
        """The log and, unless it is the only panel's, each panel's. A stream keeps neither."""
        return None, ()
