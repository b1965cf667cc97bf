"""``adaptrand.sample_size``: how many units, or how small an effect."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._progress import ProgressBar
from adaptrand._typing import FloatArray, Label, Seed
from adaptrand._validation import called, input_error, number_in, spell, suggest, whole_number
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import InputError
from adaptrand.monitoring import InterimPlan
from adaptrand.scenarios import Sampler, Scenario
from adaptrand.simulation._measures import mean
from adaptrand.simulation._population import require_design, root_seed
from adaptrand.simulation._results import Simulation
from adaptrand.simulation._search import (
    FOR_THE_CURVE,
    Axis,
    NotReached,
    Root,
    Search,
    Tally,
    replications_for,
)
from adaptrand.simulation._simulate import EstimatorLike, read_alpha, simulate
from adaptrand.simulation._sized import SampleSize
from adaptrand.simulation._sources import read_block_size, read_source
from adaptrand.simulation._study import Study

# Units or clusters in each arm: at the least, since a variance needs two; and for a first try.
_FEWEST = 2
_FIRST = 25
# A rough look at one size simulates about this many units, within these replications.
_UNITS_FOR_A_LOOK = 1_000_000
_FOR_A_LOOK = (20, 100)
# Of replications that share their covariates. Only the search's long runs need a good error.
_FEWEST_SETS = 4
# The most by which the scenario's effect is multiplied, or divided.
_MOST_SCALE = 1e9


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
        ``looks=[1, 2, 3]`` means thirds. For a one-sided test at the end alone, give a plan with
        one look.
    delay, block_size
        As in :func:`simulate`.
    arm : label, optional
        The arm whose effect is to be found. By default, the one with the largest.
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
    block_size = read_block_size(design, block_size)
    trials = _Trials(
        design=design,
        sampler=sampler,
        target=target,
        own_effect=float(effects[target]),
        n=None if n is None else whole_number(n, "n", 2),
        estimator=estimator,
        plan=monitor,
        delay=delay,
        block_size=block_size,
        effect=effect,
        alpha=alpha,
    )
    axis = trials.axis(whole_number(max_n, "max_n"))
    expected = replications_for(power, alpha, precision, axis.exponent)
    total = expected + 8 * FOR_THE_CURVE
    with ProgressBar(total, "Simulating", "replication", progress) as bar:
        runs = _Runs(trials, root_seed(rng), n_jobs, bar)
        search = Search(axis, power, runs.tally, trials.few_replications)
        try:
            root = search.find(precision, expected)
        except NotReached:
            runs.require_estimates(axis.highest)
            raise trials.not_reached(power, axis.highest, search.tallies[axis.highest]) from None
    return _answer(runs, search, axis, root, power)


def _read_target(
    design: Design, effects: FloatArray, arm: Hashable | None, plan: InterimPlan | None
) -> int:
    """The position of the arm whose effect is to be found."""
    later = list(design.arms[1:])
    if arm is not None and arm not in later:
        problem = f"must be an arm to compare with {design.arms[0]!r}, not {arm!r}."
        raise input_error("arm", f"{problem} {suggest(arm, later)}")
    has_direction = plan is not None and (plan.sides == 1 or plan.futility is not None)
    sizes = plan.hoped_sign * effects if plan and has_direction else np.abs(effects)
    target = 1 + int(sizes[1:].argmax()) if arm is None else design.arms.index(arm)
    pair = f"{design.arms[target]!r} against {design.arms[0]!r}"
    if effects[target] == 0:
        raise InputError(
            f"The scenario has no effect of {pair}, so no trial has power to find one. Give it the "
            "smallest effect that would matter or, if the size is fixed, any in that direction.",
            "scenario",
        )
    if plan is not None and sizes[target] < 0:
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


@dataclass(frozen=True, eq=False)
class _Trials:
    """Those at each value of the search: a size or, if ``n`` is given, a scale for the effects."""

    design: Design
    sampler: Sampler
    target: int
    own_effect: float  # the scenario's, for that arm
    n: int | None
    estimator: EstimatorLike
    plan: InterimPlan | None
    delay: int
    block_size: int | None
    effect: str
    alpha: float

    @property
    def cluster_size(self) -> int | None:
        return None if self.design.traits.cluster is None else self.sampler.cluster_size

    @property
    def _step(self) -> int:
        """Every size is a multiple of it."""
        draws = self.block_size or Runner(self.design).multiple()
        return draws * (self.cluster_size or 1)

    def _units_for(self, draws_per_arm: int) -> int:
        units = draws_per_arm * len(self.design.arms) * (self.cluster_size or 1)
        return self._step * math.ceil(units / self._step)

    def axis(self, max_n: int) -> Axis:
        if self.n is not None:
            highest = min(self.sampler.largest_scale(), _MOST_SCALE)
            return Axis(exponent=1, first=1, lowest=1 / _MOST_SCALE, highest=highest)
        lowest = self._units_for(_FEWEST)
        if max_n < lowest:
            raise input_error("max_n", f"is {max_n:,}, and the design needs {lowest:,}. Raise it.")
        highest = max_n - max_n % self._step
        return Axis(2, self._units_for(_FIRST), lowest, highest, self._step)

    def size_at(self, value: float) -> int:
        return self.n or int(value)

    def effect_at(self, value: float) -> float:
        return self.own_effect * (1 if self.n is None else value)

    def scenario_at(self, value: float) -> Scenario:
        return self.sampler.scenario if self.n is None else self.sampler.scaled(value)

    def plan_at(self, value: float) -> InterimPlan | None:
        if self.plan is None:
            return None
        size = self.size_at(value)
        shares = np.divide(self.plan.looks[:-1], self.plan.looks[-1])
        moved = {self._step * round(share * size / self._step) for share in shares.tolist()}
        interim = sorted(look for look in moved if self._units_for(_FEWEST) <= look < size)
        return replace(self.plan, looks=[*interim, size])

    def study_at(self, value: float) -> Study:
        scenario = self.scenario_at(value)
        size = self.size_at(value)
        source = read_source(self.design, scenario, n=size, block_size=self.block_size)
        asked = {"effect": self.effect}
        plan = self.plan_at(value)
        return Study.read(source, self.estimator, asked, self.alpha, plan, self.delay)

    def few_replications(self, value: float) -> int:
        return int(np.clip(_UNITS_FOR_A_LOOK // self.size_at(value), *_FOR_A_LOOK))

    def not_reached(self, power: float, highest: float, tally: Tally) -> InputError:
        found = f"the power is about {tally.power:.2f} (Monte Carlo error {tally.mcse:.2f})"
        if self.n is None:
            return InputError(
                f"With {highest:,} units {found}, short of {power:g}. Raise {called('max_n')}, or "
                "plan for a larger effect.",
                "max_n",
            )
        return InputError(
            f"Even for an effect of {self.effect_at(highest):.3g}, {found}, short of {power:g}. "
            f"Raise {called('n')}.",
            "n",
        )


class _Runs:
    """Simulates for the search. It keeps only totals, for each value."""

    def __init__(
        self, trials: _Trials, seed: list[int], n_jobs: int | None, bar: ProgressBar
    ) -> None:
        self.trials = trials
        self._generator = np.random.default_rng(seed)
        self._n_jobs = n_jobs
        self._bar = bar
        self.term = ""
        self.enrolled: Counter[float] = Counter()
        self.warnings: dict[float, Counter[str]] = {}

    def _simulate(self, study: Study, replications: int) -> Simulation:
        seed = root_seed(self._generator)
        return study.run(replications, seed, self._n_jobs, self._bar, _FEWEST_SETS)

    def tally(self, value: float, replications: int) -> Tally:
        study = self.trials.study_at(value)
        simulation = self._simulate(study, replications)
        self.enrolled[value] += int(simulation.trials["n"].sum())
        for counts in simulation.warnings.values():
            self.warnings.setdefault(value, Counter()).update(counts)

        self.term = study.question.contrasts.names[self.trials.target - 1]
        draws = simulation.draws[simulation.draws["term"] == self.term]
        if draws.empty:
            raise input_error("estimator", f"must return a model, or Results for {self.term!r}.")
        is_found = draws["conf.low"] > 0 if self.trials.own_effect > 0 else draws["conf.high"] < 0
        independent = mean(is_found, shared_by=1).mcse
        actual = mean(is_found, simulation.shared_by).mcse
        worth = replications * (independent / actual) ** 2 if actual > independent else replications
        return Tally(replications, int(is_found.sum()), worth)

    def require_estimates(self, value: float) -> None:
        """A trial that cannot be analysed at all has no power, and that is the thing to say."""
        study = self.trials.study_at(value)
        simulation = self._simulate(study, replications=2)
        study.require_estimates(simulation, root_seed(self._generator))


def _answer(runs: _Runs, search: Search, axis: Axis, root: Root, power: float) -> SampleSize:
    trials = runs.trials
    value = axis.snap(root.value)
    size = trials.size_at(value)
    tallies = {v: t for v, t in sorted(search.tallies.items()) if t.replications >= FOR_THE_CURVE}
    curve = {
        "n": [trials.size_at(v) for v in tallies],
        "effect": [trials.effect_at(v) for v in tallies],
        "replications": [tally.replications for tally in tallies.values()],
        "power": [tally.power for tally in tallies.values()],
        "power.mcse": [tally.mcse for tally in tallies.values()],
    }
    nearest = min(tallies, key=lambda other: abs(other - value))
    count = tallies[nearest].replications
    share_enrolled = runs.enrolled[nearest] / count / trials.size_at(nearest)

    limits = [axis.snap(limit) for limit in root.limits]
    mcse = root.mcse
    if trials.n is not None:
        limits = sorted(map(trials.effect_at, limits))
        mcse = abs(trials.effect_at(mcse))
    return SampleSize(
        solved="n" if trials.n is None else "effect",
        n=size,
        effect=trials.effect_at(value),
        mcse=mcse,
        low=limits[0],
        high=limits[1],
        power=power,
        alpha=trials.alpha,
        term=runs.term,
        expected_n=share_enrolled * size,
        n_clusters=None if trials.cluster_size is None else math.ceil(size / trials.cluster_size),
        plan=trials.plan_at(value),
        scenario=trials.scenario_at(value),
        curve=pd.DataFrame(curve),
        warnings={kind: times / count for kind, times in runs.warnings.get(nearest, {}).items()},
    )
