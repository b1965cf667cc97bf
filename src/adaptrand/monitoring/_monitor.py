"""Takes a plan through its looks. A verdict rests on that look and the earlier ones alone."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import FloatArray
from adaptrand.monitoring._boundaries import find_boundaries
from adaptrand.monitoring._plan import InterimPlan
from adaptrand.monitoring._spending import spent


class Evidence(NamedTuple):
    """On one term at one look. Unless its arms open or close, both counts are the look's size."""

    z: float
    n_units: int  # to which the term's arms were all open
    reach: int  # the trial's size when the last of those came
    rate: float = 1.0  # the share of later units to which they should be open: 0 once one closes


class Verdict(NamedTuple):
    boundary: float
    conditional_power: float
    decision: str


class Hurdle(NamedTuple):
    """What one term's z must do at one look. It judges any number of trials."""

    plan: InterimPlan
    boundary: float
    #: If the term goes on: the boundary at its end, and the share of its units that are in.
    last_boundary: float = math.nan
    t: float = math.nan

    def conditional_power(self, z: FloatArray) -> FloatArray:
        r"""The chance of ending past the last boundary :math:`c`, if the estimate is the effect.

        .. math:: 1 - \Phi\left(\frac{c - z / \sqrt t}{\sqrt{1 - t}}\right)
        """
        from scipy import special

        expected = self.plan.hoped_sign * z / math.sqrt(self.t)
        with np.errstate(invalid="ignore"):  # both may be infinite
            return np.asarray(special.ndtr((expected - self.last_boundary) / math.sqrt(1 - self.t)))

    def decide(self, z: FloatArray) -> NDArray[np.str_]:
        """A z that is NaN crosses nothing."""
        plan = self.plan
        distance = np.abs(z) if plan.sides == 2 else plan.hoped_sign * z
        crosses = (distance >= self.boundary) & math.isfinite(self.boundary)
        is_better = (z > 0) == plan.higher_is_better
        is_futile = self.conditional_power(z) < (plan.futility or 0)
        return np.select(
            [crosses & is_better, crosses, is_futile],
            ["efficacy", "harm", "futility"],
            "inconclusive" if math.isnan(self.t) else "continue",
        )

    def verdict(self, z: float) -> Verdict:
        one = np.array(z)
        return Verdict(self.boundary, self.conditional_power(one).item(), self.decide(one).item())


class _Tests(NamedTuple):
    """One term's, so far."""

    sizes: tuple[float, ...] = ()
    spends: tuple[float, ...] = ()  # on each side

    def then(self, size: float, spend: float) -> "_Tests":
        return _Tests((*self.sizes, size), (*self.spends, spend))


class Monitor:
    r"""With :math:`m` terms and the spending function :math:`f`, all together may have spent

    .. math:: F(t) = m f(t; \alpha / m),

    and each gets an equal share of what a look adds to that. This is Bonferroni's rule. A term that
    joins later shares in what is left, so it changes no earlier boundary.
    """

    def __init__(self, plan: InterimPlan) -> None:
        self._plan = plan
        self._tests: dict[str, _Tests] = {}
        self._spent = 0.0  # by all terms, on each side

    def look(self, size: int, final: bool, terms: Mapping[str, Evidence]) -> dict[str, Verdict]:
        """The verdicts on those terms that have gained units. A ``final`` look spends all."""
        hurdles = self.hurdles(size, final, terms)
        return {term: hurdle.verdict(terms[term].z) for term, hurdle in hurdles.items()}

    def hurdles(self, size: int, final: bool, terms: Mapping[str, Evidence]) -> dict[str, Hurdle]:
        """The same look, without reading any z."""
        for term in terms:
            self._tests.setdefault(term, _Tests())
        end = size if final else self._plan.looks[-1]
        spent_before = self._spent
        self._spent = max(spent_before, self._allowance(size / end))

        hurdles = {}
        for term, evidence in terms.items():
            tests = self._tests[term]
            if tests.sizes and evidence.n_units <= tests.sizes[-1]:
                continue
            # A closed arm spends nothing for the time since. Otherwise it would pay to close one
            # whose z is high, and wait for the boundary to fall.
            added = self._allowance(evidence.reach / end) - spent_before
            tests = self._tests[term] = tests.then(evidence.n_units, self._share(added))
            hurdle = Hurdle(self._plan, self._last_boundary(tests))
            if not final and evidence.rate > 0:
                planned = self._to_the_end(tests, evidence, size)
                t = evidence.n_units / planned.sizes[-1]
                hurdle = hurdle._replace(last_boundary=self._last_boundary(planned), t=t)
            hurdles[term] = hurdle
        return hurdles

    def _allowance(self, t: float) -> float:
        n_terms = max(len(self._tests), 1)
        return n_terms * spent(
            self._plan.spending, self._plan.alpha / self._plan.sides / n_terms, t
        )

    def _share(self, of_all_terms: float) -> float:
        return max(of_all_terms, 0) / len(self._tests)

    def _last_boundary(self, tests: _Tests) -> float:
        return find_boundaries(*tests, self._plan.sides == 2)[-1]

    def _to_the_end(self, tests: _Tests, evidence: Evidence, size: int) -> _Tests:
        """With the looks that the plan still has."""
        plan = self._plan
        spent_before = self._spent
        for later in plan.looks:
            if later > size:
                allowance = max(spent_before, self._allowance(later / plan.looks[-1]))
                n_units = evidence.n_units + evidence.rate * (later - size)
                tests = tests.then(n_units, self._share(allowance - spent_before))
                spent_before = allowance
        return tests
