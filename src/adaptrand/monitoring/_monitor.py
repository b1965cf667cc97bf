"""Takes a plan through its looks. A verdict rests on that look and the earlier ones alone."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from adaptrand.monitoring._boundaries import find_boundaries
from adaptrand.monitoring._plan import InterimPlan
from adaptrand.monitoring._spending import spent, upper_tail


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
        for term in terms:
            self._tests.setdefault(term, _Tests())
        end = size if final else self._plan.looks[-1]
        spent_before = self._spent
        self._spent = max(spent_before, self._allowance(size / end))

        verdicts = {}
        for term, evidence in terms.items():
            tests = self._tests[term]
            if tests.sizes and evidence.n_units <= tests.sizes[-1]:
                continue
            # A closed arm spends nothing for the time since. Otherwise it would pay to close one
            # whose z is high, and wait for the boundary to fall.
            added = self._allowance(evidence.reach / end) - spent_before
            tests = self._tests[term] = tests.then(evidence.n_units, self._share(added))
            boundary = self._last_boundary(tests)
            goes_on = not final and evidence.rate > 0
            power = self._conditional_power(tests, evidence, size) if goes_on else math.nan
            decision = self._decide(evidence.z, boundary, power, goes_on)
            verdicts[term] = Verdict(boundary, power, decision)
        return verdicts

    def _allowance(self, t: float) -> float:
        n_terms = max(len(self._tests), 1)
        return n_terms * spent(
            self._plan.spending, self._plan.alpha / self._plan.sides / n_terms, t
        )

    def _share(self, of_all_terms: float) -> float:
        return max(of_all_terms, 0) / len(self._tests)

    def _last_boundary(self, tests: _Tests) -> float:
        return find_boundaries(*tests, self._plan.sides == 2)[-1]

    def _conditional_power(self, tests: _Tests, evidence: Evidence, size: int) -> float:
        r"""The chance of ending past the last boundary :math:`c`, if the estimate is the effect.

        With a share :math:`t` of the term's units in, it is

        .. math:: 1 - \Phi\left(\frac{c - z / \sqrt t}{\sqrt{1 - t}}\right).
        """
        plan = self._plan
        spent_before = self._spent
        for later in plan.looks:
            if later > size:
                allowance = max(spent_before, self._allowance(later / plan.looks[-1]))
                n_units = evidence.n_units + evidence.rate * (later - size)
                tests = tests.then(n_units, self._share(allowance - spent_before))
                spent_before = allowance
        t = evidence.n_units / tests.sizes[-1]
        hopes_for_higher = plan.higher_is_better if plan.sides == 2 else plan.alternative != "less"
        z = evidence.z if hopes_for_higher else -evidence.z
        return upper_tail((self._last_boundary(tests) - z / math.sqrt(t)) / math.sqrt(1 - t))

    def _decide(self, z: float, boundary: float, power: float, goes_on: bool) -> str:
        plan = self._plan
        distance = {"two-sided": abs(z), "greater": z, "less": -z}[plan.alternative]
        if distance >= boundary and math.isfinite(boundary):
            return "efficacy" if (z > 0) == plan.higher_is_better else "harm"
        if not goes_on:
            return "inconclusive"
        if plan.futility is not None and power < plan.futility:
            return "futility"
        return "continue"
