"""What ``sample_size`` returns."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand.monitoring import InterimPlan
from adaptrand.scenarios import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A warning is worth a note if this share of the trials gave it.
_OFTEN = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize:
    """A size and an effect that give the power wanted. :func:`adaptrand.sample_size` returns one.

    Attributes
    ----------
    solved : {"n", "effect"}
        Which of the two was found. The other was given.
    n : int
        The units in all arms together. Under a plan, the most that the trial will enrol.
    effect : float
        The difference in means, or in rates, for ``term``.
    mcse : float
        The Monte Carlo standard error of the one that was found.
    low, high : float
        A 95% interval for it. That allows for the simulation's error, and not for the scenario's.
    power, alpha : float
        The power that was asked for, and the test's level.
    term : str
        The comparison that has this power.
    expected_n : float
        The mean number of units enrolled, which early stops make less than ``n``.
    n_clusters : int or None
        The number of clusters, if they are assigned whole. Uneven ones count at their mean size.
    plan : InterimPlan or None
        With its looks moved to this size.
    scenario : Scenario
        With this effect.
    curve : DataFrame
        The power curve: ``n``, ``effect``, ``replications``, ``power`` and ``power.mcse``.
    warnings : dict
        For each kind of warning, how many a trial of this size gave on average.

    Examples
    --------
    >>> import adaptrand as ar
    >>> world = ar.scenarios.Normal([0, 1], sd=1)
    >>> size = ar.sample_size(ar.designs.CompleteRandomization(), world, rng=1)
    >>> size.n, size.term
    (34, '1 vs 0')
    """

    solved: Literal["n", "effect"]
    n: int
    effect: float
    mcse: float
    low: float
    high: float
    power: float
    alpha: float
    term: str
    expected_n: float
    n_clusters: int | None
    plan: InterimPlan | None
    scenario: Scenario
    curve: pd.DataFrame
    warnings: dict[str, float]

    def summary(self) -> str:
        """The answer, in sentences."""
        size = f"{self.n:,} units"
        if self.n_clusters is not None:
            size += f" in {self.n_clusters:,} clusters"
        sides = "two-sided" if self.plan is None or self.plan.sides == 2 else "one-sided"
        lines = [
            f"{size} give {100 * self.power:.10g}% power to find an effect of {self.effect:.3g} "
            f"({self.term}), at a {sides} level of {self.alpha:g}."
        ]
        if self.solved == "n":
            limits = f"size is {self.low:,.0f} to {self.high:,.0f}"
        else:
            limits = f"effect is {self.low:.3g} to {self.high:.3g}"
        lines.append(f"Allowing for Monte Carlo error, a 95% interval for that {limits}.")
        if self.plan is not None and len(self.plan.looks) > 1:
            looks = "; ".join(f"{look:,}" for look in self.plan.looks)
            lines.append(f"The looks are at {looks} units.")
            lines.append(f"On average the trial enrols {self.expected_n:,.0f}.")
        lines += [
            f"{100 * each:.0f} fits in 100 trials gave a {kind}, so simulate the coverage."
            for kind, each in self.warnings.items()
            if each >= _OFTEN
        ]
        return "\n".join(lines)

    def tidy(self) -> pd.DataFrame:
        """The answer as one row, with a column for each of its numbers."""
        names = ["solved", "term", "n", "effect", "mcse", "low", "high", "power", "alpha"]
        row = {name: getattr(self, name) for name in names}
        return pd.DataFrame([{**row, "expected.n": self.expected_n}])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the power curve, by :func:`adaptrand.plots.power`.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        """
        from adaptrand import plots

        return plots.power(self, ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        lines = (f"<p>{html.escape(line)}</p>" for line in self.summary().split("\n"))
        return notebook_html("\n".join(lines))
