"""Each call that docs/choosing.md recommends, on simulated trials under its design.

``python -m tests.test_recommendations`` prints that page's table.
"""

import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adaptrand as ar

pytestmark = pytest.mark.slow

N, RUNS, FACTORS = 300, 1000, ["f1", "f2", "f3", "f4"]
# The design, and the size of the blocks or clusters that it is given.
DESIGNS = {
    "coin": (ar.designs.Bernoulli(), None),
    "permuted blocks": (ar.designs.PermutedBlocks(block_size=4, covariates=["f1"]), None),
    "Pocock-Simon": (ar.designs.PocockSimon(p=0.85), None),
    "rerandomized blocks": (ar.designs.SequentialRerandomization(accept=0.1), 10),
    "bandit": (ar.designs.Thompson(model="gaussian", sigma=1.5, batch=10), None),
}


def population():
    """Four binary factors, and outcomes whose average effect is 0.5 and varies with the first."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.integers(2, size=(N, 4)).astype(float), columns=FACTORS)
    control = x @ [1.0, 1.0, 1.0, 1.0] + rng.normal(size=N)
    return x, np.column_stack([control, control + 0.5 + 0.5 * (x["f1"] - x["f1"].mean())])


def lm_lin(trial):
    """The length of the 95% HC2 interval from the interacted regression, written out."""
    z, x = (trial["arm"] == 1).to_numpy(float), trial[FACTORS].to_numpy()
    x = x - x.mean(axis=0)
    design = np.column_stack([np.ones(N), z, x, z[:, None] * x])
    solve = np.linalg.inv(design.T @ design) @ design.T
    residual = trial["y"].to_numpy() - design @ (solve @ trial["y"].to_numpy())
    leverage = np.einsum("ij,ji->i", design, solve)
    error = np.sqrt(np.sum((solve[1] * residual) ** 2 / (1 - leverage)))
    return 2 * stats.t.ppf(0.975, N - design.shape[1]) * error


def cluster_study():
    """Half of 30 clusters of 4 to 16 units are treated. A cluster's units share a shock."""
    (x, outcomes), rng = population(), np.random.default_rng(1)
    cluster = np.repeat(np.arange(30), np.tile([4, 7, 10, 13, 16], 6))
    outcomes = outcomes + 0.5 * rng.normal(size=30)[cluster, None]
    limits = {"lin:CR2": [], "lin": []}
    for _ in range(RUNS):
        arm = rng.permutation(np.arange(30) % 2)[cluster]
        y = outcomes[np.arange(N), arm]
        clustered = ar.FullSampleAdjustment(y, arm, x, clusters=cluster).fit(
            cov_type="CR2", use_t=True
        )
        limits["lin:CR2"].append(clustered.conf_int().iloc[0].to_numpy())
        ignored = ar.FullSampleAdjustment(y, arm, x).fit(cov_type="HC2", use_t=True)
        limits["lin"].append(ignored.conf_int().iloc[0].to_numpy())
    rows = {}
    for name, found in limits.items():
        low, high = np.transpose(found)
        rows[name] = {
            "coverage": np.mean((low <= 0.5) & (high >= 0.5)),
            "length": np.mean(high - low),
        }
    return pd.DataFrame(rows).T


@cache
def study(name):
    """Coverage and mean length for each estimator: the recommended one, then an alternative."""
    if name == "clusters":
        return cluster_study()
    (design, block), (x, outcomes) = DESIGNS[name], population()
    estimators = ["aipw:pooled", "aipw"] if name == "bandit" else ["lin", "aipw"]
    if name in ("Pocock-Simon", "rerandomized blocks"):
        estimators.append(lm_lin)
    options = {"exog": x, "groups": block and np.arange(N) // block, "progress": False}
    found = ar.simulate(design, outcomes, estimators, replications=RUNS, rng=1, **options)
    table = found.summary().droplevel("term")[["coverage", "length"]]
    if lm_lin in estimators:
        table.loc["lm_lin", "length"] = found.draws.query("estimator == 'lm_lin'")[
            "estimate"
        ].mean()
    return table


def figures(name):
    """The four numbers in a design's row of the page."""
    return study(name).iloc[:2].to_numpy().ravel()


@pytest.mark.parametrize("name", [*DESIGNS, "clusters"])
def test_the_recommended_call_covers(name):
    assert study(name)["coverage"].iloc[0] >= 0.94 - 2 * np.sqrt(0.94 * 0.06 / RUNS)


@pytest.mark.parametrize("name", ["Pocock-Simon", "rerandomized blocks"])
def test_it_is_as_short_as_lm_lin(name):
    length = study(name)["length"]
    assert length["lin"] == pytest.approx(length["lm_lin"], rel=0.03)
    assert length["lin"] < length["aipw"]


@pytest.mark.parametrize("name", [*DESIGNS, "clusters"])
def test_the_page_shows_these_figures(name):
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text("utf-8")
    row = re.search(rf"^\| {name} \|.*", page.partition("## Coverage and length")[2], re.MULTILINE)
    shown = [float(number) for number in re.findall(r"\d\.\d{3}", row[0])]
    assert shown == pytest.approx(figures(name), abs=0.002)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "bandit"])
def test_the_regression_accepts_the_design_in_silence(name):
    (design, block), (x, outcomes) = DESIGNS[name], population()
    groups = block and np.arange(N) // block
    trial = design.assign(x, groups=groups, outcomes=outcomes, rng=0)
    with warnings.catch_warnings(action="error"):
        model = ar.FullSampleAdjustment(
            trial["y"], trial["arm"], x, groups=groups, propensity=design
        )
        low, high = model.fit(cov_type="HC2", use_t=True).conf_int().iloc[0]
    assert high - low == pytest.approx(lm_lin(trial.join(x)), rel=1e-9)


if __name__ == "__main__":
    for name in [*DESIGNS, "clusters"]:
        print(name, study(name).round(3), sep="\n", flush=True)
