"""A small simulated trial, and one fit of each kind. As a script, it writes missing fixtures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import adaptrand as ar

ARMS = ["$x$", "_hidden", "a_b & <c>"]
FIXTURES = Path(__file__).parent / "version1"
LOG = {"arm": "arm", "propensity": 1 / 3}


def trial(n=60, arms=ARMS):
    rng = np.random.default_rng(0)
    z, x = rng.permutation(n) % len(arms), rng.normal(size=n)
    columns = {"arm": np.array(arms)[z], "x": x, "y": x + z + rng.normal(size=n)}
    return pd.DataFrame(columns | {"block": [f"b{i // 6:06}" for i in range(n)]})


def fits():
    data = trial()
    data.index = pd.date_range("2026-03-28", periods=len(data), freq="h", tz="Europe/Paris")
    data["w"], data["lossy"] = 1 + data["x"] ** 2, data["y"].mask(data["x"] > 1.5)
    columns = data["y"], data["arm"]
    rich = {"groups": "block", "weights": "w", "missing": "drop"}
    stream = ar.StreamingAIPW("y ~ x", arms=ARMS, **LOG)
    return {
        "ipw": ar.IPW(*columns, 1 / 3).fit("means"),
        "aipw": ar.AIPW.from_formula("lossy ~ x", data, **LOG, **rich).fit(use_t=True),
        "welch": ar.DifferenceInMeans(*columns).fit(use_t=True),
        "bonferroni": ar.CrossFit(*columns, data[["x"]], bonferroni=True, rng=1).fit(use_t=True),
        "streaming": stream.update(data).fit(),
    }


def numbers(results):
    found = {"tidy": results.tidy().drop(columns="term"), "cov": results.cov_params()}
    if results.basis.log is not None:
        found |= {"scores": results.scores, "arms": results.diagnostics().arms}
    return {name: table.to_numpy(dtype=float).tolist() for name, table in found.items()}


if __name__ == "__main__":
    for name, results in fits().items():
        if not (path := FIXTURES / f"{name}.pickle").exists():
            results.save(path)
            path.with_suffix(".json").write_text(json.dumps(numbers(results)) + "\n")
