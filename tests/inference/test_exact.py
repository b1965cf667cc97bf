"""The finite-sample results of Li and Zhao (2026), summed over every path of small experiments."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest

from adaptrand.inference.core import COVARIANCES, Totals, predict
from adaptrand.inference.data import Log
from adaptrand.learners import RunningMean
from tests.inference import twin

close = partial(np.testing.assert_allclose, rtol=0, atol=1e-10)


def estimate(log, predictions, cov_type):
    return Totals.of([replace(log, predictions=predictions)]).estimate(COVARIANCES[cov_type])


def block_law(outcomes, past, size):
    """A block's assignments and their chances, which favour the arm that leads so far."""
    n_arms = outcomes.shape[1]
    seen = outcomes[np.arange(len(past)), past]
    leader = np.argmax([seen[past == z].mean() if z in past else 0 for z in range(n_arms)])
    options = np.array([a for a in product(range(n_arms), repeat=size) if len(set(a)) > (size > 1)])
    odds = 1 + (options == leader) @ np.arange(2.0, size + 2)
    return options, odds / odds.sum()


def all_paths(outcomes, sizes):
    """(chance, arms, every arm's marginal probability) for each path."""
    n_arms = outcomes.shape[1]
    paths = [(1.0, np.zeros(0, dtype=np.intp), np.zeros((0, n_arms)))]
    for size in sizes:
        longer = []
        for chance, past, table in paths:
            options, chances = block_law(outcomes, past, size)
            marginals = np.column_stack([chances @ (options == z) for z in range(n_arms)])
            longer += [
                (chance * p, np.append(past, option), np.vstack((table, marginals)))
                for option, p in zip(options, chances, strict=True)
            ]
        paths = longer
    return paths


class Experiment:
    def __init__(self, sizes, n_arms, start, level=2.0, weights=None):
        n = sum(sizes)
        self.outcomes = np.random.default_rng(0).normal(level, 1, (n, n_arms))
        self.starts = np.cumsum([0, *sizes])
        self.paths = all_paths(self.outcomes, sizes)
        self.chances = np.array([path[0] for path in self.paths])
        self.logs = [
            Log(
                self.outcomes[np.arange(n), arm],
                arm,
                table[np.arange(n), arm],
                self.starts,
                tuple(range(n_arms)),
                True,
                weights=weights,
            )
            for _, arm, table in self.paths
        ]
        self.predictions = [
            None if start is None else predict(log, RunningMean(), start).predictions
            for log in self.logs
        ]

    def expect(self, values):
        return np.tensordot(self.chances, np.array(values), 1)

    def moments(self, cov_type):
        """The estimator's mean and covariance, and the mean of its estimated covariance."""
        fits = [estimate(*pair, cov_type) for pair in zip(self.logs, self.predictions, strict=True)]
        mean = self.expect([fit.means for fit in fits])
        cov = self.expect([np.outer(fit.means - mean, fit.means - mean) for fit in fits])
        return mean, cov, self.expect([fit.cov for fit in fits])


@pytest.mark.parametrize("start", [None, 0.0, 1.5], ids=["ipw", "aipw-0", "aipw-1.5"])
@pytest.mark.parametrize(("n", "n_arms"), [(7, 2), (5, 3)])
def test_theorems_1_and_4_and_propositions_2_and_4(n, n_arms, start):
    run = Experiment([1] * n, n_arms, start)
    mean, cov, estimated = run.moments("score")
    errors = [run.outcomes - (0 if m is None else m) for m in run.predictions]
    v = run.expect(
        [
            (np.diag((a**2 / path[2]).sum(axis=0)) - a.T @ a) / n
            for a, path in zip(errors, run.paths, strict=True)
        ]
    )
    close(mean, run.outcomes.mean(axis=0))
    close(cov, v / n)
    close(n * estimated, v + np.cov(run.outcomes.T))


@pytest.mark.parametrize("start", [None, 0.0], ids=["ipw", "aipw"])
@pytest.mark.parametrize(("sizes", "n_arms"), [([2, 3, 1, 3], 2), ([2, 1, 2], 3)])
def test_theorem_6_and_proposition_6(sizes, n_arms, start):
    run = Experiment(sizes, n_arms, start)
    t, shares = len(sizes), np.array(sizes) / sum(sizes)
    truth = run.outcomes.mean(axis=0)
    group_truth = np.add.reduceat(run.outcomes, run.starts[:-1]) / np.array(sizes)[:, None]
    # Each group's scores are unbiased given its history, so these are conditional covariances.
    terms = []
    for log, m in zip(run.logs, run.predictions, strict=True):
        s = twin.scores(log.y, log.arm, log.propensity, 0 * run.outcomes if m is None else m)
        error = np.add.reduceat(s - run.outcomes, run.starts[:-1]) * t / sum(sizes)
        terms.append(error.T @ error / t)
    v = run.expect(terms)

    mean, cov, estimated = run.moments("score")
    close(mean, truth)
    close(cov, v / t)
    close(t * estimated, v + np.cov((t * shares[:, None] * group_truth).T))
    gaps = group_truth - truth
    close(t * run.moments("score-b")[2], v + gaps.T @ (twin.b_weights(shares)[:, None] * gaps))


def test_b_weights_change_nothing_for_equal_groups():
    run = Experiment([2] * 4, 2, 0.0)
    for log, m in zip(run.logs, run.predictions, strict=True):
        close(estimate(log, m, "score-b").cov, estimate(log, m, "score").cov)


@pytest.mark.parametrize("sizes", [[1] * 8, [3, 2, 1, 2]])
@pytest.mark.parametrize("weights", [None, [2, 0, 1, 0, 0, 3, 0.5, 1], [0, 0, 0, 1, 1, 0, 1, 1]])
def test_backfill_is_unbiased(sizes, weights):
    weights = None if weights is None else np.array(weights, dtype=float)
    run = Experiment(sizes, 2, "backfill", level=100, weights=weights)
    close(run.moments("residual")[0], np.average(run.outcomes, axis=0, weights=weights))


def test_within_exceeds_the_variance_by_neymans_term_with_unit_weights():
    rng = np.random.default_rng(0)
    outcomes, w = rng.normal(2, 1, (9, 2)), rng.uniform(0, 2, 9)
    starts, e = np.array([0, 4, 9]), np.repeat([0.5, 0.4], [4, 5])
    fits = []
    for draw in product((0, 1), repeat=9):
        if sum(draw[:4]) == sum(draw[4:]) == 2:
            arm = np.array(draw)
            y, received = outcomes[np.arange(9), arm], np.where(arm, e, 1 - e)
            log = Log(y, arm, received, starts, (0, 1), True, weights=w)
            fits.append(estimate(log, None, "within"))
    effects = w * (outcomes[:, 1] - outcomes[:, 0])
    excess = (4 * effects[:4].var(ddof=1) + 5 * effects[4:].var(ddof=1)) / w.sum() ** 2
    estimates = [fit.means[1] - fit.means[0] for fit in fits]
    close(np.mean(estimates), effects.sum() / w.sum())
    close(np.mean([fit.cov.trace() for fit in fits]), np.var(estimates) + excess)
