"""Calls whose results the first release fixed, written against its public names alone.

The designs are listed here, and not taken from the catalogue, which grows.
"""

import importlib
import inspect
import warnings
from functools import partial

import numpy as np
import pandas as pd

import adaptrand as ar
from adaptrand import designs

MODULES = ["", ".designs", ".learners", ".plots", ".inference", ".simulation", ".experiment"]
THREE = ("a", "b", "c")
NUMERIC, FACTORS = ["age", "sex"], ["sex", "site"]
N_STORED, N_NEXT = 24, 12


def play_the_winner(history):
    wins = ((history.arm == 1) == (history.endog > 0.5)).sum()
    return (1 + wins + (history.x["sex"] == "f")) / (3 + history.t)


rerandomized = partial(designs.SequentialRerandomization, covariates=NUMERIC)
# Each design, with the size of its blocks.
DESIGNS = {
    "rerandomization": (rerandomized(best=2), 4),
    "rerandomization_odd": (rerandomized(accept=0.3, ratio=(1, 2)), 4),
    "rerandomization_three_arms": (rerandomized(threshold=1.0, arms=THREE), 6),
    "rerandomization_floor": (rerandomized(best=1, floor=0.45), 4),
    "rerandomization_candidates": (rerandomized(best=3, candidates=12), 6),
    "rerandomization_large": (rerandomized(accept=0.01), 20),
    "bernoulli": (designs.Bernoulli(p=0.3), None),
    "bernoulli_by": (designs.Bernoulli(p={"f": 0.4, "m": 0.7}, by="sex"), None),
    "complete": (designs.CompleteRandomization(arms=THREE), 4),
    "permuted_blocks": (designs.PermutedBlocks(block_size=4, covariates=["sex"]), None),
    "random_block_sizes": (designs.PermutedBlocks(block_size=(2, 4), covariates=["sex"]), None),
    "efron": (designs.Efron(covariates=["sex"]), None),
    "pocock_simon": (designs.PocockSimon(covariates=FACTORS, weights=(1, 2)), None),
    "pocock_simon_range": (
        designs.PocockSimon(covariates=FACTORS, arms=THREE, ratio=(2, 1, 1), criterion="range"),
        None,
    ),
    "hu_hu": (designs.HuHu(covariates=FACTORS), None),
    "atkinson": (designs.Atkinson(covariates=NUMERIC), None),
    "pairwise": (designs.PairwiseSequential(covariates=NUMERIC), None),
    "greedy": (designs.EpsilonGreedy(epsilon=0.5, decay=0.3, burn_in=2), None),
    "greedy_batches": (designs.EpsilonGreedy(epsilon=0.4, batch=2, window=3), None),
    "thompson_beta": (designs.Thompson(floor=0.1), None),
    "thompson_gaussian": (designs.Thompson(model="gaussian", sigma=0.3, arms=THREE, batch=2), None),
    "exploration": (designs.Thompson(exploration=True, arms=THREE, window=5), None),
    "linear_thompson": (designs.LinearThompson(covariates=NUMERIC, sigma=0.3, floor=0.1), None),
    "custom": (designs.Custom(play_the_winner, covariates=["sex"]), None),
}
STORABLE = [name for name in DESIGNS if name != "custom"]


def population(name, n=60):
    design, block = DESIGNS[name]
    rng = np.random.RandomState(0)  # its stream is frozen
    exog = pd.DataFrame(
        {
            "age": rng.normal(50, 10, n),
            "sex": rng.choice(["f", "m"], n),
            "site": rng.choice(["x", "y", "z"], n),
        }
    )
    groups = None if block is None else np.arange(n) // block
    return design, rng.random_sample((n, len(design.arms))).round(2), exog, groups


def as_lists(frame):
    return {str(label): column.tolist() for label, column in frame.items()}


def assigned(name):
    design, outcomes, exog, groups = population(name)
    return as_lists(design.assign(exog, groups=groups, outcomes=outcomes, rng=1))


def simulated(name):
    design, outcomes, exog, groups = population(name)
    names = ["ipw", "aipw", "aipw:score", "dim"]
    run = ar.simulate(design, outcomes, names, exog=exog, groups=groups, replications=4, rng=2)
    return as_lists(run.draws)


def tested(name):
    design, outcomes, exog, groups = population(name, 20)
    plan = design.assign(exog, groups=groups, outcomes=outcomes, rng=1)
    options = {"groups": groups, "exact": False, "draws": 49, "rng": 3}
    if name == "random_block_sizes":
        options["groups"] = plan["group"]
    tests = [
        ar.randomization_test(design, plan["y"], plan["arm"], exog, statistic=s, **options)
        for s in ("ipw", "dim")
    ]
    return {"statistic": [t.statistic for t in tests], "pvalue": [t.pvalue for t in tests]}


def enrol(experiment, name, first, count):
    """Assign and record units in calls of one block, or of three units."""
    design, outcomes, exog, _ = population(name)
    size, plans = DESIGNS[name][1] or 3, []
    for start in range(first, first + count, size):
        rows = list(range(start, min(start + size, first + count)))
        plans.append(experiment.assign(rows, exog.iloc[rows]))
        experiment.record(rows, outcomes[rows, [design.arms.index(a) for a in plans[-1]["arm"]]])
    return as_lists(pd.concat(plans))


def trial(n=240):
    rng = np.random.RandomState(1)
    table = rng.dirichlet([8, 8, 8], n)
    drawn = (rng.random_sample(n)[:, None] > table.cumsum(axis=1)).sum(axis=1)
    blocked = np.concatenate([rng.permutation(12) % 3 for _ in range(n // 12)])
    data = pd.DataFrame(table, columns=["p_a", "p_b", "p_c"])
    data["x"], data["site"] = rng.normal(size=n), rng.choice(["north", "south", "west"], n)
    data["arm"], data["fixed"] = np.array(THREE)[drawn], np.array(THREE)[blocked]
    data["y"] = 3 + data["x"] + drawn + blocked + rng.normal(size=n)
    data["p"], data["w"] = table[np.arange(n), drawn], rng.exponential(size=n) * (data["x"] > -1)
    data["block"], data["wave"] = np.arange(n) // 12, (np.arange(n) ** 1.3 // 40).astype(int)
    data["lossy"], data["gappy"] = data["y"].mask(data["x"] > 1.5), data["x"].mask(data["w"] > 2)
    return data.assign(time=rng.permutation(n))


def models():
    from sklearn.linear_model import Ridge

    data = trial()
    logged = {"arm": "arm", "propensity": ["p_a", "p_b", "p_c"]}
    blocked = {"arm": "fixed", "propensity": "shares", "groups": "block"}
    ipw, aipw = partial(ar.IPW.from_formula, data=data), partial(ar.AIPW.from_formula, data=data)
    fixed = {"formula": "y ~ x + site", "data": data, "arm": "fixed"}

    def stream(kind, formula, **options):
        model = kind(formula, arms=THREE, **options)
        return model.update(data[:101]).update(data[101:])

    return {
        "ipw": lambda: ipw("y ~ 1", arm="arm", propensity="p"),
        "ipw_waves": lambda: ipw("y ~ 1", groups="wave", weights="w", **logged),
        "ipw_blocks": lambda: ipw("lossy ~ 1", missing="drop", **blocked),
        "aipw_mean": lambda: aipw("y ~ 1", **logged),
        "aipw": lambda: aipw("y ~ x + site", **logged),
        "aipw_start": lambda: aipw("y ~ x * site + I(x**2)", start=0, order="time", **logged),
        "aipw_waves": lambda: aipw(
            "lossy ~ x", groups="wave", weights="w", missing="drop", **logged
        ),
        "aipw_blocks": lambda: aipw("y ~ x", **blocked),
        "aipw_filled": lambda: aipw("y ~ gappy", missing_exog="fill", **logged),
        "aipw_logged": lambda: aipw("y ~ 1", predictions={"a": "x", "b": 4, "c": "w"}, **logged),
        "aipw_random": lambda: aipw(
            "y ~ x", arm="fixed", propensity="shares", order="random", rng=1
        ),
        "aipw_window": lambda: aipw("y ~ x", learner=ar.learners.Linear(window=80), **logged),
        "aipw_sklearn": lambda: aipw("y ~ x", learner=Ridge(), **logged),
        "dim": lambda: ar.DifferenceInMeans(data["y"], data["fixed"]),
        "lin": lambda: ar.FullSampleAdjustment.from_formula(**fixed),
        "lin_sklearn": lambda: ar.FullSampleAdjustment.from_formula(
            **fixed, learner=Ridge(), rng=1
        ),
        "cross_fit": lambda: ar.CrossFit.from_formula(**fixed, folds=3, rng=1),
        "bonferroni": lambda: ar.CrossFit.from_formula(**fixed, bonferroni=True, rng=1),
        "adaptive": lambda: ar.AdaptiveWeights.from_formula("y ~ x", data, **logged),
        "two_point": lambda: ar.AdaptiveWeights.from_formula(
            "y ~ 1", data, allocation="two-point", **logged
        ),
        "stream_ipw": lambda: stream(ar.StreamingIPW, "y ~ 1", groups="wave", **logged),
        "stream_aipw": lambda: stream(ar.StreamingAIPW, "y ~ x + site", weights="w", **logged),
        "stream_blocks": lambda: stream(
            ar.StreamingAIPW, "y ~ x", arm="fixed", propensity=1 / 3, groups="block"
        ),
    }


COV_TYPES = [None, "score", "residual", "score-b", "residual-b", "within"]


def tables(name, cov_type):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = models()[name]()
        effects = model.fit(cov_type=cov_type)
        means = model.fit("means", cov_type=cov_type, use_t=True)
        found = {"effects": effects.tidy(), "means": means.tidy(), "glance": means.glance()}
        found["cov"] = means.cov_params()
        if name != "bonferroni":
            joint = [effects.wald_test().pvalue, effects.wald_test(use_f=True).pvalue]
            found["joint"] = pd.DataFrame({"p": np.array(joint, dtype=float)})
        if not name.startswith("stream"):
            found["scores"] = effects.scores.iloc[::60]
            checks = effects.diagnostics()
            for part in ("arms", "contrasts", "conditions", "balance"):
                if getattr(checks, part) is not None:
                    found[part] = getattr(checks, part)
        if name.startswith(("ipw", "aipw")):
            found["sequence"] = effects.conf_seq(burn_in=5).iloc[7::45]
    return {part: as_lists(frame) for part, frame in found.items()}


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """Every public name, with its parameters if it is called and its bases if it is raised."""
    found = {}
    for module in (importlib.import_module(f"adaptrand{suffix}") for suffix in MODULES):
        for name in module.__all__:
            path, thing = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = parameters(thing) if inspect.isfunction(thing) else None
            if not inspect.isclass(thing):
                continue
            made_by_users = module.__name__.endswith(("designs", "learners"))
            if (made_by_users and name != "History") or hasattr(thing, "fit"):
                found[path] = parameters(thing.__init__)
            members = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
            for member in sorted(m for m in members if not m.startswith("_")):
                value = getattr(thing, member, None)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{path}.{member}"] = parameters(value) if is_method else None
    for name, thing in vars(ar.exceptions).items():
        if inspect.isclass(thing) and issubclass(thing, Exception):
            found |= {f"adaptrand.exceptions.{name} < {b.__name__}": None for b in thing.__mro__}
    return found


def flags():
    """The flags that each command's help lists."""
    import re
    import subprocess
    import sys

    def helped(*words):
        command = [sys.executable, "-m", "adaptrand", *words, "--help"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    commands = ["analyze", "init", "assign", "record", "export", "verify"]
    return {name: sorted(set(re.findall(r"--[a-z][a-z-]+", helped(name)))) for name in commands}
