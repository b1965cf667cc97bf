"""What the comparison estimators share: one covariance each, and stated assumptions."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar

from adaptrand._warn import warn
from adaptrand.exceptions import FewGroupsWarning
from adaptrand.inference._estimate import Estimate
from adaptrand.inference._facts import Facts
from adaptrand.inference._guards.sample import FEW_GROUPS
from adaptrand.inference._models import _Model
from adaptrand.inference._results import Results
from adaptrand.inference.data import read_contrasts


class Comparison(_Model, ABC):
    _covariance: ClassVar[str]
    _results_class: type[Results] = Results

    @abstractmethod
    def _estimate(self) -> Estimate: ...

    def fit(
        self,
        contrast: Any = None,
        *,
        reference: Hashable | None = None,
        cov_type: str | None = None,
        use_t: bool = False,
    ) -> Results:
        """Estimate contrasts of the arm means.

        Parameters
        ----------
        contrast, reference, use_t
            As in :meth:`IPW.fit`.
        cov_type : None
            This estimator has one covariance, so there is nothing to choose.

        Returns
        -------
        Results
        """
        if cov_type not in (None, self._default_cov_type):
            raise ValueError(
                f"cov_type={cov_type!r} does not apply to {type(self).__name__}, whose one "
                f"covariance is {self._default_cov_type!r}. Leave it out."
            )
        contrasts = read_contrasts(contrast, reference, self.arms)
        results = self._results_class(
            self._estimate(),
            contrasts,
            self._facts(self._default_cov_type),
            use_t=use_t,
            log=self._log,
            predictions=self._predictions(),
        )
        if not use_t and results.nobs < FEW_GROUPS:
            warn(
                f"The variance rests on only {results.nobs} units, so normal intervals are too "
                "short. Pass use_t=True.",
                FewGroupsWarning,
            )
        return results

    def _facts(self, cov_type: str) -> Facts:
        facts = super()._facts(cov_type)
        return replace(facts, notes=(f"Covariance: {self._covariance}.", *facts.notes[1:]))
