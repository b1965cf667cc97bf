"""``adaptrand.sample_size``: how many units, or how small an effect."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._progress import ProgressBar
from adaptrand._typing import FloatArray, Label, Seed
from adaptrand._validation import input_error, number_in, spell, suggest, whole_number
from adaptrand.designs import Design
from adaptrand.exceptions import InputError
from adaptrand.monitoring import InterimPlan
from adaptrand.scenarios import Sampler, Scenario
from adaptrand.simulation._families import EveryEffect, EverySize, Family, Setting
from adaptrand.simulation._measures import mean
from adaptrand.simulation._population import require_design, root_seed
from adaptrand.simulation._results import Simulation
from adaptrand.simulation._search import (
    FOR_THE_CURVE,
    NotReached,
    Root,
    Search,
    Tally,
    replications_for,
)
from adaptrand.simulation._simulate import (
    EstimatorLike,
    read_alpha,
    simulate,
    warn_of_opposite_aims,
)
from adaptrand.simulation._sized import SampleSize
from adaptrand.simulation._sources import read_block_size
from adaptrand.simulation._study import Study

# A rough look at one size simulates about this many units, within these replications.
_UNITS_FOR_A_LOOK = 1_000_000
_FOR_A_LOOK = (20, 100)
# Of replications that share their covariates. Only the search's long runs need a good error.
_FEWEST_SETS = 4


@borrows(simulate)
def sample_size(
    design: Design,
    scenario: Scenario,
    power: float = 0.8,
    *,
    n: int | None = None,
    estimator: EstimatorLike = "auto",
    monitor: InterimPlan | None = None,
    delay: int = 0,
    block_size: int | None = None,
    arm: Label | None = None,
    effect: str = "difference",
    alpha: float = 0.05,
    max_n: int = 100_000,
    precision: float = 0.03,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SampleSize:
    """Find how many units a trial needs or, given ``n``, the smallest effect that it can detect.

    It simulates whole trials, so it serves any design. Power is the chance that one arm's
    interval against the first arm leaves out 0, on the side of the true effect. A size fills the
    design's blocks and clusters, and divides in its ratio.

    Parameters
    ----------
    design
        As in :func:`simulate`.
    scenario : scenario
        One of ``adaptrand.scenarios``, with the smallest effect that would matter.
    power : float
        The power wanted.
    n : int, optional
        Fix the size, and find the effect. The scenario's effects are then multiplied by one number,
        so only their signs and proportions count.
    estimator : str or callable
        The analysis: one of those that :func:`simulate` takes.
    monitor : InterimPlan, optional
        Interim looks, as in :func:`simulate`. They are moved in proportion to each size, so
        ``looks=[1, 2, 3]`` means thirds. A look that would have under two units or clusters for
        each arm is left out. For a one-sided test at the end alone, give a plan with one look.
    delay, block_size
        As in :func:`simulate`.
    arm : label, optional
        The arm whose effect is to be found. By default, the one with the largest: in the plan's
        direction of benefit, if it states one.
    effect : {"difference", "log-ratio", "log-odds-ratio"}
        The scale of the test. The answer's effect is a difference whatever this is.
    alpha : float
        The two-sided level of each arm's test. A plan has its own, which its arms share.
    max_n : int
        The largest size to try.
    precision : float
        Simulate until the answer's 95% interval is within this share of it. Half as much takes four
        times as long. A very flat power curve may leave the interval wider.
    rng, n_jobs, progress
        As in :func:`simulate`.

    Returns
    -------
    SampleSize

    Raises
    ------
    adaptrand.exceptions.InputError
        If the scenario has no effect, or the power is not reached by ``max_n``.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.CompleteRandomization(arms=["usual", "new"])
    >>> world = ar.scenarios.Normal({"usual": 10, "new": 12}, sd=4)
    >>> ar.sample_size(design, world, power=0.8, rng=1).n
    130
    >>> round(ar.sample_size(design, world, power=0.8, n=200, rng=1).effect, 1)
    1.6
    """
    require_design(design)
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be one of adaptrand.scenarios, not a {type(scenario).__name__}. For a "
            "table of real outcomes, use FromPilot."
        )
    if not (isinstance(estimator, str) or callable(estimator)):
        raise TypeError(f"estimator must be one name or function, not {estimator!r}.")
    alpha = read_alpha(alpha, monitor)
    power = number_in(power, "power", f"({alpha}, 0.999]", "For 80% pass 0.8.")
    precision = number_in(precision, "precision", "[0.001, 0.5]", "For 3% pass 0.03.")
    sampler = Sampler(scenario, design.arms)
    effects = sampler.effects()
    target = _read_target(design, effects, arm, monitor)
    setting = Setting(
        design=design,
        sampler=sampler,
        target=target,
        own_effect=float(effects[target]),
        estimator=estimator,
        plan=monitor,
        delay=delay,
        block_size=read_block_size(design, block_size),
        effect=effect,
        alpha=alpha,
    )
    family: Family
    if n is None:
        family = EverySize(setting, whole_number(max_n, "max_n"))
    else:
        family = EveryEffect(setting, whole_number(n, "n"))
    warn_of_opposite_aims(design, monitor)

    expected = replications_for(power, alpha, precision, family.axis.exponent)
    total = expected + 8 * FOR_THE_CURVE
    with ProgressBar(total, "Simulating", "replication", progress) as bar:
        runs = _Runs(family, root_seed(rng), n_jobs, bar)
        search = Search(family.axis, power, runs.tally, runs.few_replications)
        try:
            root = search.find(precision, expected)
        except NotReached:
            raise runs.explain_shortfall(power, search.tallies[family.axis.highest]) from None
    return _answer(runs, search, root, power)


def _read_target(
    design: Design, effects: FloatArray, arm: Hashable | None, plan: InterimPlan | None
) -> int:
    """The position of the arm whose effect is to be found."""
    later = list(design.arms[1:])
    if arm is not None and arm not in later:
        problem = f"must be an arm to compare with {design.arms[0]!r}, not {arm!r}."
        raise input_error("arm", f"{problem} {suggest(arm, later)}")
    merits = np.abs(effects)
    if plan is not None:
        finds_one_sign = plan.sides == 1 or plan.futility is not None
        if finds_one_sign or (plan.benefit is not None and arm is None):
            merits = plan.hoped_sign * effects
    if arm is None:
        arm = later[int(merits[1:].argmax())]
    target = design.arms.index(arm)
    pair = f"{design.arms[target]!r} against {design.arms[0]!r}"
    if effects[target] == 0:
        raise InputError(
            f"The scenario has no effect of {pair}, so no trial has power to find one. Give it the "
            "smallest effect that would matter or, if the size is fixed, any in that direction.",
            "scenario",
        )
    if plan is not None and merits[target] < 0:
        is_higher = effects[target] > 0
        remedy = spell("benefit", "higher" if is_higher else "lower")
        if plan.sides == 1:
            remedy = spell("alternative", "greater" if is_higher else "less")
        raise InputError(
            f"The scenario's effect of {pair} is {effects[target]:.3g}, but the plan hopes for the "
            f"opposite sign. Give the plan {remedy}.",
            "monitor",
        )
    return target


@dataclass
class _Totals:
    """Over the trials at one value."""

    enrolled: int = 0
    without_interval: int = 0
    warnings: Counter[str] = field(default_factory=Counter)


class _Runs:
    """Simulates for the search, and keeps only totals."""

    def __init__(
        self, family: Family, seed: list[int], n_jobs: int | None, bar: ProgressBar
    ) -> None:
        self.family = family
        self._generator = np.random.default_rng(seed)
        self._n_jobs = n_jobs
        self._bar = bar
        first = family.study_at(family.axis.snap(family.axis.first))
        self.term = first.question.contrasts.names[family.setting.target - 1]
        self.totals: dict[float, _Totals] = defaultdict(_Totals)

    def few_replications(self, value: float) -> int:
        return int(np.clip(_UNITS_FOR_A_LOOK // self.family.size_at(value), *_FOR_A_LOOK))

    def _simulate(self, study: Study, replications: int) -> Simulation:
        seed = root_seed(self._generator)
        return study.run(replications, seed, self._n_jobs, self._bar, _FEWEST_SETS)

    def tally(self, value: float, replications: int) -> Tally:
        simulation = self._simulate(self.family.study_at(value), replications)
        draws = simulation.draws[simulation.draws["term"] == self.term]
        if draws.empty:
            raise input_error("estimator", f"must return a model, or Results for {self.term!r}.")
        totals = self.totals[value]
        totals.enrolled += int(simulation.trials["n"].sum())
        totals.without_interval += int(draws["conf.low"].isna().sum())
        for counts in simulation.warnings.values():
            totals.warnings.update(counts)

        is_positive = self.family.setting.own_effect > 0
        is_found = draws["conf.low"] > 0 if is_positive else draws["conf.high"] < 0
        independent = mean(is_found, shared_by=1).mcse
        actual = mean(is_found, simulation.shared_by).mcse
        worth = replications * (independent / actual) ** 2 if actual > independent else replications
        return Tally(replications, int(is_found.sum()), worth)

    def explain_shortfall(self, power: float, tally: Tally) -> InputError:
        """Trials that cannot be analysed have no power, and then that is the thing to say."""
        highest = self.family.axis.highest
        totals = self.totals[highest]
        if totals.without_interval <= tally.replications / 2:
            found = f"{tally.power:.2f} (Monte Carlo error {tally.mcse:.2f})"
            return self.family.falls_short(f"the power is about {found}, short of {power:g}")
        study = self.family.study_at(highest)
        study.require_estimates(self._simulate(study, 2), root_seed(self._generator))
        warned = f" Their fits gave {', '.join(totals.warnings)}." if totals.warnings else ""
        return InputError(
            f"Most trials of {self.family.size_at(highest):,} units gave no interval, and so have "
            f"no power.{warned} An interval needs outcomes that vary, a ratio needs events in each "
            "arm, and 'ipw' needs several blocks. Change the scenario or the estimator.",
            "estimator",
        )


def _answer(runs: _Runs, search: Search, root: Root, power: float) -> SampleSize:
    family = runs.family
    setting = family.setting
    value = family.axis.snap(root.value)
    size = family.size_at(value)
    tallies = {v: t for v, t in sorted(search.tallies.items()) if t.replications >= FOR_THE_CURVE}
    curve = {
        "n": [family.size_at(v) for v in tallies],
        "effect": [family.effect_at(v) for v in tallies],
        "replications": [tally.replications for tally in tallies.values()],
        "power": [tally.power for tally in tallies.values()],
        "power.mcse": [tally.mcse for tally in tallies.values()],
    }
    nearest = min(tallies, key=lambda other: abs(other - value))
    totals = runs.totals[nearest]
    count = tallies[nearest].replications
    share_enrolled = totals.enrolled / count / family.size_at(nearest)
    mcse, low, high = family.uncertainty(root)
    return SampleSize(
        solved=family.solves,
        n=size,
        effect=family.effect_at(value),
        mcse=mcse,
        low=low,
        high=high,
        power=power,
        alpha=setting.alpha,
        term=runs.term,
        expected_n=share_enrolled * size,
        n_clusters=setting.cluster_size and math.ceil(size / setting.cluster_size),
        plan=setting.plan_for(size),
        scenario=family.scenario_at(value),
        curve=pd.DataFrame(curve),
        warnings={kind: times / count for kind, times in totals.warnings.items()},
    )
