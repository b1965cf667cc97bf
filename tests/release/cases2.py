"""Calls whose results the second release fixed, written against its public names alone.

They are what it added to the first, whose own cases still hold.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import adaptrand as ar
from adaptrand import designs
from tests.release import cases
from tests.release.cases import NUMERIC, THREE, as_lists, flags, interface, rerandomized

__all__ = ["flags", "interface"]

N_STORED, N_NEXT = 24, 12
CLUSTER_SIZE = 2


def steer_the_oldest(history):
    options = np.array(list(product((0, 1), repeat=len(history.x))))
    behind = history.endog @ (2 * history.arm - 1) < 0
    weight = 1 + 2 * (options[:, history.x["age"].argmax()] == behind) + options.std(axis=1)
    return options, weight / weight.sum()


def oldest_gap(arms, exog):
    oldest = [np.where(arms == z, exog["age"], 0).max(axis=1) for z in (0, 1)]
    return np.abs(oldest[0] - oldest[1])


clustered = partial(designs.Clustered, by="school")
# Each design, with the number of units in its blocks.
DESIGNS = {
    "weighted_metric": (rerandomized(best=2, metric={"age": 2, "sex": 1}), 4),
    "no_carry": (rerandomized(best=3, carry=False), 4),
    "clusters_rerandomized": (clustered(rerandomized(best=2), size=True), 12),
    "clusters_complete": (clustered(designs.CompleteRandomization()), 12),
    "clusters_blocks": (clustered(designs.PermutedBlocks(block_size=2, covariates=())), None),
    "clusters_minimised": (clustered(designs.Atkinson(covariates=["age"])), None),
    "clusters_bandit": (clustered(designs.Thompson(model="gaussian", sigma=0.3)), None),
    "thompson_mixed": (designs.Thompson(mix=0.3, floor=0), None),
    "greedy_mixed": (designs.EpsilonGreedy(epsilon=0.2, mix=0.2, arms=THREE), None),
    "linear_mixed": (designs.LinearThompson(covariates=NUMERIC, sigma=0.3, mix=0.2), None),
    "neyman": (designs.NeymanAllocation(burn_in=2, floor=0.4, floor_decay=0.2), None),
    "neyman_batches": (designs.NeymanAllocation(batch=2, window=5, mix=0.1, arms=THREE), None),
    "custom_metric": (rerandomized(best=2, metric=oldest_gap), 4),
    "custom_blocks": (designs.Custom(steer_the_oldest, blocks=True, covariates=["age"]), 3),
}
STORABLE = [name for name in DESIGNS if not name.startswith("custom")]


def population(name, n=60):
    design, block = DESIGNS[name]
    rng = np.random.RandomState(0)  # its stream is frozen
    exog = pd.DataFrame({"age": rng.normal(50, 10, n), "sex": rng.choice(["f", "m"], n)})
    if isinstance(design, designs.Clustered):
        exog["school"] = np.arange(n) // CLUSTER_SIZE
    groups = None if block is None else np.arange(n) // block
    return design, rng.random_sample((n, len(design.arms))).round(2), exog, groups


def assigned(name):
    design, outcomes, exog, groups = population(name)
    return as_lists(design.assign(exog, groups=groups, outcomes=outcomes, rng=1))


def simulated(name):
    design, outcomes, exog, groups = population(name)
    run = partial(ar.simulate, design, outcomes, exog=exog, groups=groups, replications=3, rng=2)
    return {
        "plain": as_lists(run(["ipw", "aipw", "dim", "lin"]).draws),
        "ratio": as_lists(run(["ipw", "aipw"], effect="log-ratio").draws),
        "subgroups": as_lists(run("aipw", by="sex").draws),
    }


def tested(name):
    design, outcomes, exog, groups = population(name, 24)
    plan = design.assign(exog, groups=groups, outcomes=outcomes, rng=1)
    options = {"groups": groups, "exact": False, "draws": 49, "rng": 3}
    tests = [
        ar.randomization_test(design, plan["y"], plan["arm"], exog, statistic=s, **options)
        for s in ("ipw", "studentized", "adjusted")
    ]
    return {"statistic": [t.statistic for t in tests], "pvalue": [t.pvalue for t in tests]}


def enrol(experiment, name, first, count):
    """Assign and record units in calls of one block, or of four units."""
    design, outcomes, exog, _ = population(name)
    size, plans = DESIGNS[name][1] or 4, []
    for start in range(first, first + count, size):
        rows = list(range(start, start + size))
        plans.append(experiment.assign(rows, exog.iloc[rows]))
        experiment.record(rows, outcomes[rows, [design.arms.index(a) for a in plans[-1]["arm"]]])
    return as_lists(pd.concat(plans))


def trial():
    data, rng = cases.trial(), np.random.RandomState(2)
    n = len(data)
    data["sex"], data["visits"] = rng.choice(["f", "m"], n), 1 + rng.poisson(2, n)
    data["cured"] = 1.0 * (rng.random_sample(n) < 0.45)
    data["rule"] = np.where(data["x"] > 0, "b", "a")
    data["mass"] = 0.5 + rng.random_sample(n)
    data["school"], data["district"] = np.arange(n) // 4, np.arange(n) // 48
    by_school = np.concatenate([rng.permutation(12) % 3 for _ in range(n // 48)])
    data["whole"] = np.array(THREE)[by_school[data["school"]]]
    data["pair"] = np.arange(n) // 2
    data["paired"] = np.concatenate([rng.permutation(2) for _ in range(n // 2)])
    return data


def models():
    data = trial()
    logged = {"data": data, "arm": "arm", "propensity": ["p_a", "p_b", "p_c"]}
    ipw, aipw = (partial(kind.from_formula, **logged) for kind in (ar.IPW, ar.AIPW))
    dim = partial(ar.DifferenceInMeans.from_formula, data=data, arm="fixed")
    lin = partial(ar.FullSampleAdjustment.from_formula, data=data, arm="fixed")
    policies = {"all": "b", "rule": "rule", "coin": {"a": 0.5, "c": 0.5}}

    def stream(formula, **options):
        model = ar.StreamingAIPW(
            formula, arms=THREE, arm="arm", propensity=logged["propensity"], **options
        )
        return model.update(data[:101]).update(data[101:])

    return {
        "ipw": lambda: ipw("cured ~ 1"),
        "ipw_hajek": lambda: ipw("y ~ 1", normalize=True),
        "ipw_policies": lambda: ipw("y ~ 1", policies=policies, normalize=True),
        "aipw": lambda: aipw("cured ~ x"),
        "aipw_subgroups": lambda: aipw("y ~ x", by="sex"),
        "aipw_outcomes": lambda: aipw("y + lossy ~ x", missing="drop"),
        "aipw_per": lambda: aipw("y ~ x", per="visits", weights="mass"),
        "aipw_policies": lambda: aipw("y ~ x", policies=policies),
        "aipw_orders": lambda: aipw(
            "y ~ x", arm="fixed", propensity="shares", order="random", n_orders=3, rng=1
        ),
        "dim_blocks": lambda: dim("y ~ 1", groups="block"),
        "dim_pairs": lambda: dim("y ~ 1", arm="paired", groups="pair"),
        "dim_weights": lambda: dim("y ~ 1", weights="mass"),
        "dim_clusters": lambda: dim("y ~ 1", arm="whole", clusters="school"),
        "dim_districts": lambda: dim("y ~ 1", arm="whole", clusters="school", groups="district"),
        "dim_subgroups": lambda: dim("cured ~ 1", by="sex"),
        "dim_policies": lambda: dim("y ~ 1", policies=policies),
        "lin": lambda: lin("cured ~ x + site"),
        "lin_weights": lambda: lin("y ~ x", weights="mass"),
        "lin_filled": lambda: lin("y ~ gappy", missing_exog="fill"),
        "lin_per": lambda: lin("y ~ x", per="visits", by="sex"),
        "lin_clusters": lambda: lin("y ~ x", arm="whole", clusters="school", by="sex"),
        "cross_fit": lambda: ar.CrossFit.from_formula("y ~ x", data, arm="fixed", by="sex", rng=1),
        "adaptive": lambda: ar.AdaptiveWeights.from_formula("y ~ x", per="visits", **logged),
        "stream": lambda: stream("y + cured ~ x", by="sex"),
    }


COV_TYPES = [None, "pooled", "HC2", "superpopulation"]


def tables(name, cov_type):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = models()[name]()
        effects = model.fit(cov_type=cov_type, use_t=True)
        found = {
            "effects": effects.tidy(),
            "holm": effects.tidy(adjust="holm", alternative="greater"),
            "means": model.fit("means", cov_type=cov_type).tidy(),
            "ratios": model.fit(cov_type=cov_type, effect="log-ratio").tidy(exponentiate=True),
            "glance": effects.glance(),
            "cov": effects.cov_params(),
            "joint": pd.DataFrame({"p": [float(effects.wald_test().pvalue)]}),
        }
        if name in ("ipw", "aipw", "lin", "dim_subgroups"):
            found["odds"] = model.fit(cov_type=cov_type, effect="log-odds-ratio").tidy()
        if effects.params.index.str.contains("sex=").any():
            found["interaction"] = pd.DataFrame({"p": [float(effects.interaction_test().pvalue)]})
        if name == "aipw_subgroups" and cov_type is None:
            found["sequence"] = effects.conf_seq(burn_in=5).iloc[7::45]
    return {part: as_lists(frame) for part, frame in found.items()}
