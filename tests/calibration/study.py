"""Runs a cell many times, as a user would, and counts what they would see."""

import math
import warnings
import zlib
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from adaptrand.exceptions import AdaptrandWarning
from tests.calibration.analyses import FRONT_DOOR, REWEIGHTED
from tests.calibration.populations import baseline, potential_outcomes

RUNS = 1000
# A cell's runs are shared among populations, since one of few units can be lucky or unlucky.
POPULATIONS = 10
ALPHA = 0.05
LEAST_COVERAGE = 0.93  # through ar.model, with or without a warning
MOST_WARNINGS = 0.05  # in a benign cell


def allowance(rate, runs):
    """A rate plus three of its Monte Carlo errors."""
    return rate + 3 * math.sqrt(rate * (1 - rate) / runs)


def arrays(frame):
    return {name: column.to_numpy() for name, column in frame.items()}


def simulate(trial, kind, runs, seed, population):
    """The units, their potential outcomes, and each run's log."""
    rng = np.random.default_rng([zlib.crc32(f"{trial.name} {kind}".encode()), seed, population])
    units = baseline(trial.n, rng).assign(**trial.structure)
    outcomes = potential_outcomes(kind, units, trial.n_arms, rng)
    design = trial.design(kind, outcomes)
    given = {"exog": units[list(trial.reads)]} if trial.reads else {"n": trial.n}
    if trial.blocks:
        given["groups"] = units[trial.blocks]
    fixed = arrays(units)
    plans = (design.assign(**given, outcomes=outcomes, rng=rng) for _ in range(runs))
    return units, outcomes, [fixed | arrays(plan) for plan in plans]


def analyse(cell, log):
    """The limits, or None after a refusal, and the names of what the user was told."""
    analysis, question = cell.analysis, cell.question
    options = {name: log[column] for name, column in analysis.columns.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = analysis.model(log, **options, **question.options(log))
            limits = question.limits(model, len(log["y"]), **analysis.fit)
        except ValueError:
            return None, {"refused"}
    ours = (each.category for each in caught if issubclass(each.category, AdaptrandWarning))
    return limits, {category.__name__ for category in ours}


def judge(question, limits, truth):
    """For each term, whether it is covered, and its interval's length."""
    low, high = np.full((2, len(truth)), np.nan) if limits is None else limits
    covered = (low <= truth) & (truth <= high)
    length = high - low
    if question.monitored:  # a band claims nothing before it starts
        covered |= np.isnan(low) & (limits is not None)
    if question.monitored or question.simultaneous or question.spending:
        return [covered.all()], length[-1:]
    return covered, length


def family(cell):
    if cell.question.spending:
        return "interim looks"
    if cell.question.concurrent:
        return "concurrent arms"
    is_monitoring = cell.question.monitored and cell.analysis.family != FRONT_DOOR
    return "monitoring" if is_monitoring else cell.analysis.family


def measure(cell, simulated):
    """The cell's row. Where a fit has several terms, each figure is the worst term's.

    A run that gives no interval has not covered, and one that is refused has warned.
    """
    verdicts, told = [], []
    for units, outcomes, logs in simulated:
        truth = cell.question.truth(units, outcomes)
        for log in logs:
            limits, names = analyse(cell, log)
            verdicts.append(judge(cell.question, limits, truth))
            told.append(names)
    covered, lengths = (np.array(part) for part in zip(*verdicts, strict=True))
    warned = np.array([bool(names) for names in told])
    counts = Counter(name for names in told for name in sorted(names))
    worst = lengths[:, covered.mean(axis=0).argmin()]
    return {
        "trial": cell.trial.name,
        "outcome": cell.outcome,
        "analysis": cell.analysis.name,
        "question": cell.question.name,
        "family": family(cell),
        "covariates": cell.analysis.adjusts,
        "benign": cell.benign,
        "coverage": covered.mean(axis=0).min(),
        "length": np.nanmean(worst) if np.isfinite(worst).any() else np.nan,
        "mean_length": np.nanmean(lengths) if np.isfinite(worst).any() else np.nan,
        "warned": warned.mean(),
        "silent": (~covered & ~warned[:, None]).mean(axis=0).max(),
        "refused": counts["refused"] / len(told),
        "commonest": counts.most_common(1)[0][0] if counts else "",
    }


def measure_together(cells, runs, seed, populations):
    """Cells of one trial and outcome see the same runs."""
    trial, kind = cells[0].trial, cells[0].outcome
    shares = map(len, np.array_split(np.arange(runs * trial.repeats), populations))
    simulated = [simulate(trial, kind, share, seed, j) for j, share in enumerate(shares)]
    return [measure(cell, simulated) for cell in cells]


def excess_lengths(table):
    """For ``ar.model``, how much longer it is than the shortest call that covers, on the same runs.

    A call competes if it answers the same question, and has no covariates that the cell lacks.
    Adaptive weights do not, since they are biased under a drift, which no design rules out.
    """
    keys = ["trial", "outcome", "question"]
    valid = table[(table["coverage"] >= LEAST_COVERAGE) & (table["analysis"] != REWEIGHTED.name)]

    def shortest(calls):
        return table[keys].join(calls.groupby(keys)["mean_length"].min(), on=keys)["mean_length"]

    best = shortest(valid).where(table["covariates"], shortest(valid[~valid["covariates"]]))
    return (table["mean_length"] / best - 1).where(table["family"] == FRONT_DOOR)


def by_runs(cells):
    """The cells that see the same runs, in the order of the study's rows."""
    sets = defaultdict(list)
    for cell in cells:
        sets[cell.trial.name, cell.outcome].append(cell)
    return list(sets.values())


def cell_names(table):
    return table[["trial", "outcome", "analysis", "question"]].agg(" | ".join, axis=1)


def study(cells, runs=RUNS, seed=0, jobs=1, populations=POPULATIONS):
    """A row for each cell, with its verdicts."""
    sets = by_runs(cells)
    work = (delayed(measure_together)(each, runs, seed, populations) for each in sets)
    done = tqdm(Parallel(jobs, return_as="generator")(work), total=len(sets), disable=None)
    table = pd.DataFrame([row for rows in done for row in rows])
    table["excess"] = excess_lengths(table)
    table["misses"] = table["silent"] > allowance(ALPHA, runs)
    table["nags"] = table["benign"] & (table["warned"] >= MOST_WARNINGS)
    return table
