"""Replications of a design on fixed potential outcomes."""

from __future__ import annotations

import html
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsFloat, TypeAlias

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._escape import notebook_html
from adaptrand._progress import ProgressBar
from adaptrand._typing import Column, Contrast, FloatArray, PerArm, Policies, Seed, Table
from adaptrand._validation import number_in, require_room, whole_number
from adaptrand._warn import counting_warnings
from adaptrand.designs import Design
from adaptrand.inference import IPW, Model, Results
from adaptrand.simulation._advised import Advised
from adaptrand.simulation._estimators import Estimator, OnTrials, Scored, read_estimators
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._named import Named
from adaptrand.simulation._population import Population, root_seed
from adaptrand.simulation._question import Question

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A built-in estimator's name, or a function from a trial to a model, Results or estimates.
EstimatorLike: TypeAlias = str | Callable[[pd.DataFrame], Model | Results | SupportsFloat | Column]

_COLUMNS = ["truth", "estimate", "std.error", "conf.low", "conf.high"]
# Replications in one task, by the kind of estimator: few where each builds a table and a model.
_BATCHES = {Scored: 1000, Named: 500, Advised: 500, OnTrials: 25}
# A row of draws has eight columns, and is held twice while the table is built.
_CELLS_PER_DRAW = 16


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """How each estimator fared over many runs of a design. :func:`simulate` returns one.

    Attributes
    ----------
    draws : DataFrame
        A row for each ``estimator``, ``term`` and ``replication``: ``truth``, ``estimate``,
        ``std.error``, ``conf.low`` and ``conf.high``.
    alpha : float
        One minus the intervals' level.
    warnings : dict
        For each estimator that gave any, the number of adaptrand's warnings by name.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal(size=200)  # simulated
    >>> sim = ar.simulate(ar.designs.Efron(), {0: y, 1: y + 0.4}, "aipw", replications=50, rng=1)
    >>> len(sim.draws), sim.summary()["truth"].round(6).tolist()
    (50, [0.4])
    """

    draws: pd.DataFrame
    alpha: float
    warnings: dict[str, dict[str, int]]

    def summary(self) -> pd.DataFrame:
        """A row for each estimator and term.

        The columns are ``truth``; then ``bias``, ``rmse``, ``skewness``, ``coverage``, ``length``
        and ``power``, each followed by its Monte Carlo standard error as ``<name>.mcse``; then the
        counts ``no.estimate`` and ``no.interval``. A replication without an interval neither
        covers nor rejects; one without an estimate is left out of the first three.
        """
        groups = self.draws.groupby(["estimator", "term"], sort=False)
        rows = {key: _measures(*draws[_COLUMNS].to_numpy().T) for key, draws in groups}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["estimator", "term"])

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw each estimator's errors with :func:`adaptrand.plots.violins`; return the Axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options
            ``estimators`` and ``terms``: the names to show. By default, all.
        """
        from adaptrand.plots import violins

        return violins(self, ax, **options)

    def _title(self) -> str:
        return f"Simulation of {self.draws['replication'].max() + 1} replications"

    def _notes(self) -> list[str]:
        return [f"Warnings from {name}: {counts}" for name, counts in self.warnings.items()]

    def __repr__(self) -> str:
        table = self.summary().T.to_string(float_format="{:.4g}".format)
        return "\n".join([f"<{self._title()}>", table, *self._notes()])

    def _repr_html_(self) -> str:
        table = self.summary().T.to_html(float_format="{:.4g}".format)
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return notebook_html("\n".join([f"<p>{self._title()}</p>", table, *notes]))


class _Measure(NamedTuple):
    """An average over replications, or a function of such averages, with its Monte Carlo error."""

    value: float
    mcse: float


_UNKNOWN = _Measure(np.nan, np.nan)


def _mean(values: FloatArray) -> _Measure:
    if len(values) < 2:
        return _UNKNOWN
    mcse = values.std(ddof=1) / np.sqrt(len(values))
    return _Measure(float(values.mean()), float(mcse))


def _rmse(error: FloatArray) -> _Measure:
    """By the delta method, its Monte Carlo error is the mean square's divided by 2 rmse."""
    square = _mean(error**2)
    rmse = np.sqrt(square.value)
    return _Measure(rmse, square.mcse / (2 * rmse) if rmse else 0.0)


def _skewness(error: FloatArray) -> _Measure:
    """g = mean(z^3), for the standardised errors z.

    Its Monte Carlo error is that of the mean of its influence function, z^3 - 3 z - 1.5 g z^2 plus
    a constant. Unlike sqrt(6 / n), that holds for a skewed estimator.
    """
    if not (len(error) > 2 and error.std() > 0):
        return _UNKNOWN
    z = (error - error.mean()) / error.std()
    skewness = float(np.mean(z**3))
    influence = z**3 - 3 * z - 1.5 * skewness * z**2
    return _Measure(skewness, _mean(influence).mcse)


def _measures(
    truth: FloatArray, estimate: FloatArray, _: FloatArray, low: FloatArray, high: FloatArray
) -> dict[str, float]:
    error = (estimate - truth)[~np.isnan(estimate)]
    has_interval = ~np.isnan(low)
    covers = (low <= truth) & (truth <= high)
    rejects = (low > 0) | (high < 0)
    can_reject = has_interval.any()
    can_cover = can_reject and not np.isnan(truth[has_interval]).any()
    measures = {
        "bias": _mean(error),
        "rmse": _rmse(error),
        "skewness": _skewness(error),
        "coverage": _mean(covers.astype(float)) if can_cover else _UNKNOWN,
        "length": _mean((high - low)[has_interval]),
        "power": _mean(rejects.astype(float)) if can_reject else _UNKNOWN,
    }
    row = {"truth": float(pd.Series(truth).mean())}
    for name, (value, monte_carlo_error) in measures.items():
        row |= {name: value, f"{name}.mcse": monte_carlo_error}
    return row | {"no.estimate": len(truth) - len(error), "no.interval": int((~has_interval).sum())}


class _Batch(NamedTuple):
    """One estimator on some of the replications."""

    fits: Fits
    warnings: Counter[str]


def _replicate(
    population: Population,
    estimators: dict[str, Estimator],
    question: Question,
    alpha: float,
    seed: list[int],
    replications: range,
) -> dict[str, _Batch]:
    run = population.draw(seed, replications)
    found = {}
    for name, estimator in estimators.items():
        try:
            with counting_warnings() as tally:
                found[name] = _Batch(estimator.fit(population, run, question, alpha), tally)
        except Exception as error:
            error.add_note(f"In estimator {name!r}, replications from {replications.start}.")
            raise
    return found


def _long_table(name: str, estimator: Estimator, batches: list[Fits]) -> pd.DataFrame:
    terms = batches[0].terms
    _, *by_column = zip(*batches, strict=True)
    arrays = [np.concatenate(parts) for parts in by_column]  # each is replications x terms
    truth = arrays[0]
    if any(fits.terms != terms for fits in batches):
        raise ValueError("An estimator must return the same terms for every trial.")
    if isinstance(estimator, Advised):  # a draw with no estimate takes the usual truth
        known = pd.DataFrame(truth)
        truth[:] = known.fillna(known.median())
    elif not isinstance(estimator, OnTrials):  # its truth is that of a draw with no estimate too
        truth[:] = np.fmax.reduce(truth)
    count = len(truth)
    keys = {"term": np.repeat(terms, count), "replication": np.tile(np.arange(count), len(terms))}
    values = {column: array.T.ravel() for column, array in zip(_COLUMNS, arrays, strict=True)}
    return pd.DataFrame({"estimator": name, **keys, **values})


@borrows(IPW)
def simulate(
    design: Design,
    outcomes: PerArm,
    estimators: EstimatorLike | Iterable[EstimatorLike] | Mapping[str, EstimatorLike] = "ipw",
    *,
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
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a design many times on fixed potential outcomes, and measure estimators.

    Parameters
    ----------
    design : Design
        How arms are assigned.
    outcomes : table
        Potential outcomes: an N x K array, a mapping from arm to column, or a frame with arm
        ``b`` in column ``b`` or ``y_b``.
    estimators : str, callable, list or mapping
        One or more estimators, or a mapping from names to them. ``"auto"`` is the analysis that
        :func:`model` chooses for the design, with its advised interval. ``"ipw"``, ``"aipw"``,
        ``"dim"`` (the difference in means) and ``"lin"`` (:class:`FullSampleAdjustment` with HC2
        and t intervals) are built in too. ``"aipw:pooled"`` or ``"lin:superpopulation"`` sets
        ``cov_type``.
        A function gets each trial as a frame (``y``, the columns of :meth:`Design.assign`, and
        ``exog``; a seed is in ``attrs["rng"]``) and returns a model, Results or estimates.
    exog : table, optional
        Covariates, one row a unit, in order of arrival. ``"auto"``, ``"aipw"`` and ``"lin"``
        adjust for all.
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
    from joblib import Parallel, delayed

    population = Population.read(design, outcomes, exog, groups, other_outcomes)
    question = Question.read(
        population,
        contrast,
        effect=effect,
        by=by,
        per=per,
        policies=policies,
        weights=weights,
        normalize=normalize,
    )
    chosen = read_estimators(estimators, question)
    # A function's model may have policies of its own, which the contrast then refers to.
    own = contrast is not None and all(isinstance(each, OnTrials) for each in chosen.values())
    n_terms = 1 if own else len(question.contrasts.names)
    alpha = number_in(alpha, "alpha", "(0, 1)")
    seed = root_seed(rng)
    replications = whole_number(replications, "replications", 2)
    require_room(
        _CELLS_PER_DRAW * min(replications, 10**18) * len(chosen) * n_terms,
        "The table of draws",
        "Lower replications.",
    )
    at_once = min(_BATCHES[type(estimator)] for estimator in chosen.values())
    batches = population.batches(replications, at_once)

    tasks = (delayed(_replicate)(population, chosen, question, alpha, seed, b) for b in batches)
    done: list[dict[str, _Batch]] = []
    with ProgressBar(replications, "Simulating", "replication", progress) as bar:
        for found in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            bar.update(len(batches[len(done)]))
            done.append(found)
    tables = []
    warnings = {}
    for name, estimator in chosen.items():
        table = _long_table(name, estimator, [found[name].fits for found in done])
        if isinstance(estimator, Advised) and table["estimate"].isna().all():
            estimator.raise_cause(population, population.draw(seed, batches[0]), question)
        tables.append(table)
        tally = sum((found[name].warnings for found in done), Counter[str]())
        if tally:
            warnings[name] = dict(tally)
    return Simulation(pd.concat(tables, ignore_index=True), alpha, warnings)
