"""Ways to assign the simulated units. Each function returns a Trial."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import adaptrand as ar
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
    return Trial(f"{n} units by a {p:.0%} coin", n, always(ar.designs.Bernoulli(p=p)))


def coin_by_stage(n):
    design = ar.designs.Bernoulli(p={"early": 0.5, "late": 0.15}, by="stage")
    return Trial(f"{n} units, chances by stage", n, always(design), reads=("stage",))


def minimisation(n):
    design = ar.designs.PocockSimon(p=0.85)
    return Trial(f"{n} units minimised", n, always(design), reads=("sex", "stage"))


def rerandomized(n, size):
    design = ar.designs.SequentialRerandomization(accept=0.2)
    name = f"{n} units rerandomized in blocks of {size}"
    return Trial(name, n, always(design), {"block": np.arange(n) // size}, (*COVARIATES,), "block")


def sites(name, sizes, ratio=(1, 1)):
    """Complete randomization within each site."""
    design = ar.designs.CompleteRandomization(arms=range(len(ratio)), ratio=ratio)
    structure = {"site": labels(sizes)}
    return Trial(name, sum(sizes), always(design), structure, blocks="site", n_arms=len(ratio))


def clusters(name, sizes, ratio=(1, 1), per_site=None):
    """Whole clusters, completely randomized within sites that have ``per_site`` of them."""
    design = ar.designs.Clustered(ar.designs.CompleteRandomization(ratio=ratio), by="cluster")
    structure = {"cluster": labels(sizes)}
    if per_site is None:
        return Trial(name, sum(sizes), always(design), structure, ("cluster",))
    structure["site"] = labels(per_site)[structure["cluster"]]
    return Trial(name, sum(sizes), always(design), structure, ("cluster",), "site")


def cluster_coin(name, sizes, p=0.5):
    design = ar.designs.Clustered(ar.designs.Bernoulli(p=p), by="cluster")
    return Trial(name, sum(sizes), always(design), {"cluster": labels(sizes)}, ("cluster",))


def within_clusters(name, sizes, p):
    """A coin for each unit, in clusters that only share their outcomes."""
    return Trial(name, sum(sizes), always(ar.designs.Bernoulli(p=p)), {"cluster": labels(sizes)})


def bandit(n, floor=0.05, n_arms=2):
    def design(kind, outcomes):
        model = {} if kind in BINARY else {"model": "gaussian", "sigma": outcomes.std()}
        return ar.designs.Thompson(arms=range(n_arms), floor=floor, batch=n // 40, **model)

    name = f"{n} units by Thompson, {n_arms} arms, floor {floor:g}"
    return Trial(name, n, design, n_arms=n_arms)
