"""Ways to assign the simulated units. Each function returns a Trial."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

import adaptrand as ar
from tests.calibration.changing_arms import ChangingArms
from tests.calibration.populations import BINARY, COVARIATES


@dataclass(frozen=True)
class Trial:
    name: str
    n: int
    #: From the kind of outcome and its table, the design.
    design: Callable
    #: Columns to add to the units, such as their sites.
    structure: dict = field(default_factory=dict)
    #: The columns that the design reads, and the one that holds its blocks.
    reads: tuple = ()
    blocks: str | None = None
    n_arms: int = 2
    #: What a user would tell ``ar.model`` of the design.
    told: dict = field(default_factory=dict)
    #: It is run so many times as often as the rest, where a rate must be known more closely.
    repeats: int = 1


CHANCES = {"propensity": ["p_0", "p_1"]}
SITES = {"strata": "site"}
CLUSTERS = {"clusters": "cluster"}


def always(design):
    return lambda kind, outcomes: design


def labels(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def spelled(ratio):
    return ":".join(map(str, ratio))


def complete(n, ratio=(1, 1)):
    design = ar.designs.CompleteRandomization(arms=range(len(ratio)), ratio=ratio)
    return Trial(f"{n} units at {spelled(ratio)}", n, always(design), n_arms=len(ratio))


def coin(n, p=0.5):
    design = ar.designs.Bernoulli(p=p)
    return Trial(f"{n} units by a {p:.0%} coin", n, always(design), told=CHANCES)


def coin_by_stage(n):
    design = ar.designs.Bernoulli(p={"early": 0.5, "late": 0.15}, by="stage")
    return Trial(f"{n} units, chances by stage", n, always(design), reads=("stage",), told=CHANCES)


def minimisation(n):
    design = ar.designs.PocockSimon(p=0.85)
    told = {"propensity": design, "design_exog": ["sex", "stage"]}
    return Trial(f"{n} units minimised", n, always(design), reads=("sex", "stage"), told=told)


def rerandomized(n, size):
    design = ar.designs.SequentialRerandomization(accept=0.2)
    name = f"{n} units rerandomized in blocks of {size}"
    told = {"propensity": design, "design_exog": COVARIATES, "groups": "block"}
    structure = {"block": np.arange(n) // size}
    return Trial(name, n, always(design), structure, (*COVARIATES,), "block", told=told)


def sites(name, sizes, ratio=(1, 1)):
    """Complete randomization within each site."""
    design = ar.designs.CompleteRandomization(arms=range(len(ratio)), ratio=ratio)
    structure = {"site": labels(sizes)}
    n = sum(sizes)
    return Trial(name, n, always(design), structure, blocks="site", n_arms=len(ratio), told=SITES)


def sites_by_coin(name, sizes, chances):
    """A coin for each unit, whose chance is its site's. A small site may lack an arm."""
    design = ar.designs.Bernoulli(p=dict(enumerate(chances)), by="site")
    told = SITES | CHANCES
    return Trial(name, sum(sizes), always(design), {"site": labels(sizes)}, ("site",), told=told)


def blocks_in_sites(name, sizes, ratio):
    """Permuted blocks in each site, whose last is seldom full. The design names the strata."""
    design = ar.designs.PermutedBlocks(block_size=2 * sum(ratio), ratio=ratio, covariates=["site"])
    structure = {"site": labels(sizes)}
    return Trial(
        name, sum(sizes), always(design), structure, ("site",), told={"propensity": design}
    )


def blocks_by_sex(n):
    """Permuted blocks of random sizes, in strata that enrol side by side."""
    design = ar.designs.PermutedBlocks(block_size=(4, 6), covariates=["sex"])
    told = {"propensity": design, "groups": "group"}
    return Trial(f"{n} units in blocks by sex", n, always(design), reads=("sex",), told=told)


def factorial(trial):
    """Four arms, as the combinations of two factors."""
    told = {**trial.told, "arm": ["a", "b"]}
    return replace(trial, name=f"{trial.name}, 2 x 2", told=told)


def clusters(name, sizes, ratio=(1, 1), per_site=None):
    """Whole clusters, completely randomized within sites that have ``per_site`` of them."""
    design = ar.designs.Clustered(ar.designs.CompleteRandomization(ratio=ratio), by="cluster")
    structure = {"cluster": labels(sizes)}
    if per_site is None:
        return Trial(name, sum(sizes), always(design), structure, ("cluster",), told=CLUSTERS)
    structure["site"] = labels(per_site)[structure["cluster"]]
    return Trial(
        name, sum(sizes), always(design), structure, ("cluster",), "site", told=SITES | CLUSTERS
    )


def cluster_coin(name, sizes, p=0.5):
    design = ar.designs.Clustered(ar.designs.Bernoulli(p=p), by="cluster")
    return Trial(
        name,
        sum(sizes),
        always(design),
        {"cluster": labels(sizes)},
        ("cluster",),
        told=CLUSTERS | CHANCES,
    )


def within_clusters(name, sizes, p):
    """A coin for each unit, in clusters that only share their outcomes."""
    design = ar.designs.Bernoulli(p=p)
    return Trial(name, sum(sizes), always(design), {"cluster": labels(sizes)}, told=CLUSTERS)


def bandit(n, floor=0.05, n_arms=2):
    def design(kind, outcomes):
        model = {} if kind in BINARY else {"model": "gaussian", "sigma": outcomes.std()}
        return ar.designs.Thompson(arms=range(n_arms), floor=floor, batch=n // 40, **model)

    name = f"{n} units by Thompson, {n_arms} arms, floor {floor:g}"
    told = {"propensity": [f"p_{arm}" for arm in range(n_arms)]}
    return Trial(name, n, design, n_arms=n_arms, told=told)


def cluster_bandit(n_clusters, size):
    """Thompson sampling gives each cluster an arm, after seeing all the earlier ones."""

    def design(kind, outcomes):
        inner = ar.designs.Thompson(model="gaussian", sigma=outcomes.std(), floor=0.2)
        return ar.designs.Clustered(inner, by="cluster")

    name = f"{n_clusters} clusters of {size} by Thompson"
    structure = {"cluster": labels([size] * n_clusters)}
    return Trial(name, n_clusters * size, design, structure, ("cluster",), told=CLUSTERS | CHANCES)


def closely(trial):
    return replace(trial, name=f"{trial.name}, 4,000 runs", repeats=4)


def platform(n, adapts=False):
    """Of four arms, the third closes after 3/8 of the units, and the fourth opens at 5/8."""
    time = np.arange(n) / n
    is_open = np.column_stack([time >= 0, time >= 0, time < 3 / 8, time >= 5 / 8])
    return _changing(f"{n} units as arms come and go", is_open, adapts)


def ineligible(n):
    """Two units in five may not have the last of three arms."""
    is_open = np.ones((n, 3), dtype=bool)
    is_open[:, 2] = np.arange(n) % 5 > 1
    return _changing(f"{n} units, some ineligible", is_open, adapts=False)


def _changing(name, is_open, adapts):
    n, n_arms = is_open.shape
    name += " under a bandit" * adapts
    structure = {f"open_{z}": column for z, column in enumerate(is_open.T)}
    told = {"propensity": [f"p_{z}" for z in range(n_arms)]}
    design = always(ChangingArms(is_open, adapts))
    return Trial(name, n, design, structure, n_arms=n_arms, told=told)


def drop_the_loser(n):
    """Of two new arms, the one that looks worse closes at the first of four looks."""
    design = always(ChangingArms(np.ones((n, 3), dtype=bool), drops_at=n // 4))
    told = {"propensity": ["p_0", "p_1", "p_2"]}
    return Trial(f"{n} units, and the worse arm dropped", n, design, n_arms=3, told=told)
