"""Numbers that say how far a fit's large-sample theory can be trusted."""

import html
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand._typing import FloatArray, Table
from adaptrand._validation import Contrasts, as_frame, read_exog, shared_index
from adaptrand.inference.core import AnyCovariance, Scores, Totals, predict
from adaptrand.inference.data import Log
from adaptrand.inference.guards import WeightSums
from adaptrand.inference.results.basis import Basis
from adaptrand.learners import RunningMean


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Tables that show whether a fit rests on too few units, or on wrong probabilities.

    :meth:`Results.diagnostics` returns them. One that does not apply is ``None``.

    Attributes
    ----------
    arms : DataFrame
        By arm: ``count``; ``ess``, Kish's effective sample size; ``min.propensity`` among the
        units assigned to it; and ``mean.weight``, which should be near 1.
    contrasts : DataFrame
        By contrast: ``max.share``, the largest share of its variance that one group carries, and
        ``gain``, the share of the running mean's variance that the predictions remove.
    conditions : DataFrame
        Sample analogues of the paper's regularity conditions, which ask that each tend to 0.
    balance : DataFrame
        By covariate and arm: the arm's mean less the overall mean, in standard deviations,
        ``raw`` and ``weighted`` by inverse propensity.
    sample_ratio : DataFrame
        By arm: a z ``statistic`` and its two-sided ``p.value``, for a mismatch between the arm's
        count and the probabilities.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal([0.0, 0.5, 1.0], size=(600, 3))  # simulated
    >>> log = ar.designs.Bernoulli(arms=list("abc")).assign(outcomes=y, rng=1)
    >>> res = ar.IPW(log["y"], log["arm"], log["propensity"]).fit()
    >>> res.diagnostics().arms[["count", "mean.weight"]].round(2)
         count  mean.weight
    arm
    a      202         1.01
    b      203         1.01
    c      195         0.98
    """

    arms: pd.DataFrame
    contrasts: pd.DataFrame | None
    conditions: pd.DataFrame | None
    balance: pd.DataFrame | None
    sample_ratio: pd.DataFrame | None = None

    def _tables(self) -> dict[str, pd.DataFrame]:
        given = vars(self).items()
        return {n.replace("_", " ").capitalize(): table for n, table in given if table is not None}

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{name}\n{table.to_string(float_format='{:.4g}'.format)}"
            for name, table in self._tables().items()
        )

    def _repr_html_(self) -> str:
        sections = [
            f"<h4>{html.escape(name)}</h4>\n{table.to_html(float_format='{:.4g}'.format)}"
            for name, table in self._tables().items()
        ]
        return notebook_html("\n".join(sections))


def diagnose(basis: Basis, covariance: AnyCovariance | None, exog: Table | None) -> Diagnostics:
    """``covariance`` is ``None`` unless the estimate is a plain mean of scores."""
    log = basis.units("diagnostics")
    covariates, names = (log.exog, log.exog_names) if exog is None else _read(log, exog)
    balance = None
    if covariates is not None and names:
        balance = _while_open(balance_table, replace(log, exog=covariates, exog_names=names))
    ratio = None if log.counts_shares else _while_open(sample_ratio_table, log.as_drawn())
    contrasts = None
    conditions = None
    if covariance is not None and basis.is_linear:
        variances = pd.Series(basis.fit.terms.variances, basis.fit.contrasts.names)
        contrasts = pd.concat(
            contrast_table(part, covariance, terms, variances[terms.names].to_numpy())
            for part, terms in basis.by_panel("diagnostics")
        )
        conditions = None if basis.parts else condition_table(Scores(log), basis.fit.estimate.cov)
    return Diagnostics(_while_open(arm_table, log), contrasts, conditions, balance, ratio)


def _while_open(tabulate: Callable[[Log], pd.DataFrame], log: Log) -> pd.DataFrame:
    """A table with rows for each arm, from the units to which that arm was open."""
    table = tabulate(log.with_stand_ins())
    if log.has_closed_arms:
        arm_of_row = np.arange(len(table)) % log.n_arms
        for z in range(log.n_arms):
            if (own := log.open_to((z,))).n_units:
                table[arm_of_row == z] = tabulate(own)[arm_of_row == z]
    return table


def _read(log: Log, exog: Any) -> tuple[FloatArray | None, tuple[str, ...]]:
    if isinstance(exog, Mapping):  # columns without an index are matched by position
        shared_index({"the model's input": pd.DataFrame(index=log.index), **exog})
        exog = as_frame(exog, "exog").set_axis(log.index)
    index = shared_index({"the model's input": pd.DataFrame(index=log.index), "exog": exog})
    rows = np.arange(len(index)) if log.rows is None else log.rows
    matrix, names = read_exog(exog, index, np.bincount(rows, minlength=len(index)) > 0)
    return None if matrix is None else matrix[rows], names


def _arm_index(log: Log) -> pd.Index:
    return pd.Index(log.arms, name="arm", tupleize_cols=False)


def _ratio(top: Any, bottom: Any) -> FloatArray:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)


def arm_table(log: Log) -> pd.DataFrame:
    weights = log.weighted(1 / log.propensity)
    totals = np.bincount(log.arm, weights, log.n_arms)
    least = np.full(log.n_arms, np.nan)
    np.fmin.at(least, log.arm[weights > 0], log.propensity[weights > 0])
    columns = {
        "count": np.bincount(log.arm[weights > 0], minlength=log.n_arms),
        "ess": _ratio(totals**2, np.bincount(log.arm, weights**2, log.n_arms)),
        "min.propensity": least,
        "mean.weight": totals / log.group_weights().sum(),
    }
    return pd.DataFrame(columns, index=_arm_index(log))


def sample_ratio_table(log: Log) -> pd.DataFrame:
    statistics = WeightSums.of(log).statistics()
    pvalues = [math.erfc(abs(z) / math.sqrt(2)) for z in statistics]
    return pd.DataFrame({"statistic": statistics, "p.value": pvalues}, index=_arm_index(log))


def contrast_table(
    log: Log, covariance: AnyCovariance, contrasts: Contrasts, variances: FloatArray
) -> pd.DataFrame:
    totals = Totals.of([log])
    largest = np.full(len(variances), np.nan)
    gain = np.full(len(variances), np.nan)
    if totals.allows(covariance):
        for j, contrast in enumerate(contrasts.matrix):
            terms = totals.variance_terms(covariance, contrast)
            if terms is not None:
                largest[j] = terms.values.max()
        if totals.shape.adjusted and log.group_weights()[1:].any():
            by_running_mean = predict(replace(log, opens=True), RunningMean())
            plain = Totals.of([by_running_mean]).estimate(covariance)
            gain = 1 - _ratio(variances, plain.contrast_variances(contrasts.matrix))
    columns = {"max.share": _ratio(largest, variances), "gain": gain}
    return pd.DataFrame(columns, index=pd.Index(contrasts.names, name="term"))


def condition_table(scores: Scores, cov: FloatArray) -> pd.DataFrame:
    """The conditions with each bound on outcomes replaced by the observed prediction error."""
    log = scores.log
    weights = log.group_weights()
    n_groups = np.count_nonzero(weights)
    starts = log.group_starts[:-1]
    errors = np.abs(scores.corrections) * log.propensity
    # rho_t L_t: the group's size, over the mean size, times its largest error.
    sizes = np.maximum.reduceat(errors, starts) * log.group_sizes()
    sizes *= n_groups / weights.sum()
    by_unit = log.propensity if log.probabilities is None else log.probabilities.min(axis=1)
    least = np.minimum.reduceat(by_unit, starts)
    spectrum = n_groups * np.linalg.eigvalsh(cov)
    smallest = spectrum[0] if spectrum[0] > 1e-12 * spectrum[-1] else np.nan
    # The paper's numbers for its conditions on normality, and on the variance estimate.
    if log.grouped:
        clt, variance = 5, 6
    elif log.predictions is None:
        clt, variance = 1, 2
    else:
        clt, variance = 3, 4
    lindeberg = ((sizes / least) ** 2).max() / (n_groups * smallest)
    fourth = ((sizes**2 / smallest) ** 2 / least**3).sum() / n_groups**2
    rows = {
        f"{clt}(i)": ("variance convergence: needs replications", np.nan),
        f"{clt}(ii)": ("Lindeberg: largest term", lindeberg),
        f"{variance}": ("fourth moments", fourth),
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["about", "value"])
    return table.rename_axis("condition")


def balance_table(log: Log) -> pd.DataFrame:
    exog = np.asarray(log.exog)
    target = log.unit_weights()
    centred = exog - exog[0]
    centred -= target @ centred / target.sum()
    spreads = np.sqrt(target @ centred**2 / target.sum())
    columns = {}
    for kind, weights in (("raw", target), ("weighted", target / log.propensity)):
        sums = np.array([np.bincount(log.arm, weights * x, log.n_arms) for x in centred.T])
        totals = np.bincount(log.arm, weights, log.n_arms)
        columns[kind] = _ratio(sums, np.outer(spreads, totals)).ravel()
    index = pd.MultiIndex.from_product(
        [log.exog_names, _arm_index(log)], names=["covariate", "arm"]
    )
    return pd.DataFrame(columns, index=index)
