"""Streams that are pickled half-way through a simulated log.

Release 339f4e5 wrote the fixtures, by ``python -m tests.inference.old_streams``. They stand for
users' checkpoints, so they are never written again.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import adaptrand as ar

FOLDER = Path(__file__).parent / "streams2"
POLICIES = {"rule": "rule", "all b": "b"}
STREAMS = {
    "ipw": (ar.StreamingIPW, "y ~ 1", {}),
    "normalized": (ar.StreamingIPW, "y ~ 1", {"normalize": True, "by": "site"}),
    "blocks": (ar.StreamingAIPW, "y + visits ~ 1", {"groups": "block"}),
    "policies": (ar.StreamingAIPW, "y ~ 1", {"policies": POLICIES, "per": "visits"}),
    "linear": (ar.StreamingAIPW, "y ~ x", {"weights": "visits", "by": "site"}),
}


def chunks():
    """Two. Blocks of 4 and 6 have both arms equally often, and the site 'a' comes late."""
    rng = np.random.default_rng(0)
    sizes = [4, 6] * 30
    block = np.repeat(np.arange(len(sizes)), sizes)
    n = len(block)
    log = pd.DataFrame({"block": block, "x": rng.normal(size=n), "visits": rng.integers(1, 4, n)})
    log["arm"] = np.concatenate([rng.permutation(["a", "b"] * (size // 2)) for size in sizes])
    log["y"] = 3 + log["x"] + (log["arm"] == "b") + rng.normal(size=n)
    log["rule"] = np.where(log["x"] > 0, "a", "b")
    log["site"] = np.where(np.arange(n) < 220, rng.choice(["b", "c"], n), "a")
    return log[:152], log[152:]


def new(name):
    kind, formula, options = STREAMS[name]
    return kind(formula, arm="arm", propensity=0.5, arms=["a", "b"], **options)


if __name__ == "__main__":
    for name in STREAMS:
        with open(FOLDER / f"{name}.pickle", "xb") as file:
            pickle.dump(new(name).update(chunks()[0]), file, protocol=4)
