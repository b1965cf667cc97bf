"""``adaptrand.simulate``: replications of a design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import SupportsFloat, TypeAlias

import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._progress import ProgressBar
from adaptrand._typing import Column, Contrast, PerArm, Policies, Seed, Table
from adaptrand._validation import input_error, number_in, whole_number
from adaptrand._warn import warn
from adaptrand.designs import Design
from adaptrand.exceptions import ScenarioWarning
from adaptrand.inference import IPW, Model, Results
from adaptrand.monitoring import InterimPlan
from adaptrand.scenarios import Scenario
from adaptrand.simulation._population import root_seed
from adaptrand.simulation._results import Simulation
from adaptrand.simulation._sources import read_source
from adaptrand.simulation._study import Study

#: A built-in estimator's name, or a function from a trial to a model, Results or estimates.
EstimatorLike: TypeAlias = str | Callable[[pd.DataFrame], Model | Results | SupportsFloat | Column]

_USUAL_ALPHA = 0.05


@borrows(IPW)
def simulate(
    design: Design,
    outcomes: Scenario | PerArm,
    estimators: EstimatorLike | Iterable[EstimatorLike] | Mapping[str, EstimatorLike] = "ipw",
    *,
    n: int | None = None,
    monitor: InterimPlan | None = None,
    delay: int = 0,
    block_size: int | None = None,
    exog: Table | None = None,
    groups: Column | None = None,
    other_outcomes: Mapping[str, PerArm] | None = None,
    contrast: Contrast | None = None,
    effect: str = "difference",
    by: str | Column | None = None,
    per: str | Column | None = None,
    policies: Policies | None = None,
    weights: str | Column | None = None,
    normalize: bool = False,
    replications: int = 1000,
    alpha: float = _USUAL_ALPHA,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a trial many times, to see what its design and its analysis would do.

    Parameters
    ----------
    design : Design
        How arms are assigned.
    outcomes : scenario or table
        One of ``adaptrand.scenarios``, which draws new units for each replication. Or the
        potential outcomes of fixed units: an N x K array, a mapping from arm to column, or a frame
        with arm ``b`` in column ``b`` or ``y_b``.
    estimators : str, callable, list or mapping
        One or more estimators, or a mapping from names to them. ``"auto"`` is the analysis that
        :func:`model` chooses for the design, with its advised interval; use it to plan a trial.
        ``"ipw"``, ``"aipw"``,
        ``"dim"`` (the difference in means) and ``"lin"`` (:class:`FullSampleAdjustment` with HC2
        and t intervals) are built in too. ``"aipw:pooled"`` or ``"lin:superpopulation"`` sets
        ``cov_type``.
        A function gets each trial as a frame (``y``, the columns of :meth:`Design.assign`, and
        ``exog``; a seed is in ``attrs["rng"]``) and returns a model, Results or estimates.
    n : int, optional
        The number of units that a scenario draws. By default, the plan's last look.
    monitor : InterimPlan, optional
        Take these looks, and follow their verdicts, futility included. An arm closes once its
        comparison with the first arm is decided, and the trial stops when only the first is left.
        The plan sets ``alpha``. Of the options that change the terms, only ``effect`` goes with it.
    delay : int
        The number of further units that enrol before a unit's outcome arrives. The design and the
        looks see only outcomes that have arrived.
    block_size : int, optional
        For a design that draws whole blocks, such as rerandomization: the units in each, or the
        clusters if it assigns those. It stands for ``groups``.
    exog : table, optional
        Covariates, one row a unit, in order of arrival. ``"auto"``, ``"aipw"`` and ``"lin"``
        adjust for all of them, or for all of a scenario's.
    groups : column, optional
        The block of each unit. Blocks are taken in the order of their first rows.
    other_outcomes : mapping, optional
        From a name to the potential values of a further outcome, or of a denominator that
        depends on the arm, each in a form that ``outcomes`` takes. A trial has the observed
        column under that name. Named estimators analyse ``y`` and all of these but ``per``.
    contrast : {"means", "average", "pairwise"}, array_like or mapping, optional
        By default each arm against the first. An array has a column for each arm; a mapping goes
        from a name to ``{arm: coefficient}``. An estimator that returns Results has already
        chosen its own contrast and effect.
    effect : {"difference", "log-ratio", "log-odds-ratio"}
        The scale on which means are contrasted. On a log scale, the truth and estimates are logs.
    by, policies, weights
        As in :class:`IPW`. For the named estimators. Strings name columns of ``exog``.
    per
        As in :class:`IPW`. For the named estimators. A string names a column of ``exog``, or
        one of ``other_outcomes``.
    normalize : bool
        Make ``"ipw"`` self-normalised.
    replications : int
        How many times to run the experiment.
    alpha : float
        One minus the intervals' level, and the level of the test of no effect.
    rng : int or Generator, optional
        The source of randomness. The result does not depend on ``n_jobs``.
    n_jobs : int, optional
        Workers, as in joblib.
    progress : bool, optional
        Show a progress bar. By default, only if the run is long.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal(size=200)
    >>> sim = ar.simulate(ar.designs.Bernoulli(), {0: y, 1: y + 0.4}, ["ipw", "aipw"], rng=1)
    >>> sim.summary()["truth"].round(6).tolist()
    [0.4, 0.4]
    """
    alpha = read_alpha(alpha, monitor)
    if n is None and monitor is not None and isinstance(outcomes, Scenario):
        n = monitor.looks[-1]
    source = read_source(
        design,
        outcomes,
        n=n,
        block_size=block_size,
        exog=exog,
        groups=groups,
        other_outcomes=other_outcomes,
    )
    asked = {
        "contrast": contrast,
        "effect": effect,
        "by": by,
        "per": per,
        "policies": policies,
        "weights": weights,
        "normalize": normalize,
    }
    study = Study.read(source, estimators, asked, alpha, monitor, delay)
    warn_of_opposite_aims(design, monitor)
    seed = root_seed(rng)
    replications = whole_number(replications, "replications", 2)
    with ProgressBar(replications, "Simulating", "replication", progress) as bar:
        simulation = study.run(replications, seed, n_jobs, bar)
    study.require_estimates(simulation, seed)
    return simulation


def warn_of_opposite_aims(design: Design, plan: InterimPlan | None) -> None:
    if plan is not None and design.traits.maximises and not plan.higher_is_better:
        warn(
            "The plan takes lower outcomes to be better, but a bandit gives more units to the arm "
            "whose outcomes are higher. Turn the outcome round: count survivals, say, not deaths.",
            ScenarioWarning,
        )


def read_alpha(alpha: float, plan: InterimPlan | None) -> float:
    """A plan has its own."""
    alpha = number_in(alpha, "alpha", "(0, 1)")
    if plan is None:
        return alpha
    if not isinstance(plan, InterimPlan):
        raise TypeError(f"monitor must be an adaptrand.InterimPlan, not {plan!r}.")
    if alpha not in (_USUAL_ALPHA, plan.alpha):
        raise input_error("alpha", f"is {alpha}, and the plan's is {plan.alpha}. Set it there.")
    return plan.alpha
