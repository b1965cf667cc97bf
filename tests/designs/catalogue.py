"""Every design, with a small simulated population for it."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand import designs

THREE = ("a", "b", "c")
NUMERIC, FACTORS = ["age", "sex"], ["sex", "site"]


def play_the_winner(history):
    wins = ((history.arm == 1) == (history.endog > 0.5)).sum()
    return (1 + wins + (history.x["sex"] == "f")) / (3 + history.t)


def steer_the_oldest(history):
    """Any assignment of a block; likelier where its oldest unit gets the arm that is behind."""
    options = np.array(list(product((0, 1), repeat=len(history.x))))
    behind = history.endog @ (2 * history.arm - 1) < 0
    weight = 1 + 2 * (options[:, history.x["age"].argmax()] == behind) + options.std(axis=1)
    return options, weight / weight.sum()


class Case(NamedTuple):
    design: designs.Design
    block: int | None = None
    cluster: int | None = None

    def population(self, n, seed=0):
        """Potential outcomes in [0, 1], covariates and groups."""
        rng = np.random.default_rng(seed)
        exog = pd.DataFrame(
            {
                "age": rng.normal(50, 10, n),
                "sex": rng.choice(["f", "m"], n),
                "site": rng.choice(["x", "y", "z"], n),
            }
        )
        if self.cluster:
            exog["school"] = np.arange(n) // self.cluster
        groups = None if self.block is None else np.arange(n) // self.block
        return rng.random((n, len(self.design.arms))).round(2), exog, groups


def rerandomization(**settings):
    return designs.SequentialRerandomization(covariates=NUMERIC, **settings)


def clustered(design, **settings):
    return designs.Clustered(design, by="school", **settings)


def oldest_gap(arms, exog):
    ages = [np.where(arms == z, exog["age"], 0).max(axis=1) for z in (0, 1)]
    return np.abs(ages[0] - ages[1])


CASES = {
    "rerandomization": Case(rerandomization(best=2), 4),
    "rerandomization, odd blocks": Case(rerandomization(accept=0.3, ratio=(1, 2)), 4),
    "rerandomization, three arms": Case(rerandomization(threshold=1.0, arms=THREE), 3),
    "rerandomization, floor": Case(rerandomization(best=1, floor=0.45), 4),
    "rerandomization, candidates": Case(rerandomization(best=3, candidates=8), 5),
    "rerandomization, weights": Case(rerandomization(best=2, metric={"age": 2, "sex": 1}), 4),
    "custom metric": Case(rerandomization(best=2, metric=oldest_gap), 4),
    "rerandomization, each block alone": Case(rerandomization(best=3, carry=False), 4),
    "clusters, rerandomized": Case(clustered(rerandomization(best=2), size=True), 6, 2),
    "clusters, blocks": Case(
        clustered(designs.PermutedBlocks(block_size=2, covariates=())), None, 2
    ),
    "clusters, bandit": Case(
        clustered(designs.LinearThompson(covariates=NUMERIC, sigma=0.3)), None, 2
    ),
    "Bernoulli": Case(designs.Bernoulli(p=0.3)),
    "complete": Case(designs.CompleteRandomization(arms=THREE), 4),
    "permuted blocks": Case(designs.PermutedBlocks(block_size=4, covariates=["sex"])),
    "random block sizes": Case(designs.PermutedBlocks(block_size=(2, 4), covariates=["sex"])),
    "Efron": Case(designs.Efron(covariates=["sex"])),
    "Pocock-Simon": Case(designs.PocockSimon(covariates=FACTORS, weights=(1, 2))),
    "Pocock-Simon, three arms": Case(
        designs.PocockSimon(covariates=FACTORS, arms=THREE, ratio=(2, 1, 1), criterion="range")
    ),
    "Hu-Hu": Case(designs.HuHu(covariates=FACTORS)),
    "Atkinson": Case(designs.Atkinson(covariates=NUMERIC)),
    "pairwise": Case(designs.PairwiseSequential(covariates=NUMERIC)),
    "epsilon-greedy": Case(designs.EpsilonGreedy(epsilon=0.5, decay=0.3, burn_in=2)),
    "epsilon-greedy, batches": Case(designs.EpsilonGreedy(epsilon=0.4, batch=2, window=3)),
    "Thompson, Beta": Case(designs.Thompson(model="beta", floor=0.1)),
    "Thompson, Gaussian": Case(designs.Thompson(model="gaussian", sigma=0.3, arms=THREE, batch=2)),
    "exploration sampling": Case(designs.Thompson(exploration=True, arms=THREE, window=2)),
    "linear Thompson": Case(designs.LinearThompson(covariates=NUMERIC, sigma=0.3, floor=0.1)),
    "Thompson, mixed": Case(designs.Thompson(mix=0.3, floor=0)),
    "Neyman": Case(designs.NeymanAllocation(burn_in=2, floor=0.4, floor_decay=0.2)),
    "Neyman, batches": Case(designs.NeymanAllocation(batch=2, window=5, mix=0.1)),
    "custom, blocks": Case(designs.Custom(steer_the_oldest, blocks=True, covariates=["age"]), 3),
    "custom": Case(designs.Custom(play_the_winner, covariates=["sex"])),
}
