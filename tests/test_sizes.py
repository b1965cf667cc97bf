"""Under a 4 GB cap, an id in the wrong place is refused by name, or runs."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import designs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")

EXPANDING_DESIGNS = {
    "Atkinson": designs.Atkinson(),
    "pairwise": designs.PairwiseSequential(),
    "rerandomization": designs.SequentialRerandomization(accept=0.5),
    "LinearThompson": designs.LinearThompson(sigma=1, batch=1000),
}
STRATIFIED_DESIGNS = {
    "Efron": designs.Efron(covariates=["uid"]),
    "PocockSimon": designs.PocockSimon(),
    "HuHu": designs.HuHu(),
    "blocks": designs.PermutedBlocks(block_size=2, covariates=["uid"]),
}


def simulated(n, kind, repeats):
    rng, number = np.random.default_rng(0), np.arange(n) // repeats
    uid = pd.Series(number if kind == "integer" else np.char.add("u", number.astype(str)))
    uid = uid.astype("category") if kind == "categorical" else uid
    return pd.DataFrame({"y": rng.normal(size=n), "z": rng.integers(0, 2, n), "uid": uid})


def as_covariate(d):
    x, columns = d[["uid"]], {"arm": "z", "propensity": 0.5}
    return {
        "AIPW": lambda: ar.AIPW(d.y, d.z, 0.5, x).fit(),
        "AdaptiveWeights": lambda: ar.AdaptiveWeights(d.y, d.z, 0.5, x).fit(),
        "CrossFit": lambda: ar.CrossFit(d.y, d.z, x, rng=0).fit(),
        "FullSampleAdjustment": lambda: ar.FullSampleAdjustment(d.y, d.z, x).fit(),
        "diagnostics": lambda: ar.IPW(d.y, d.z, 0.5).fit().diagnostics(x),
        "formula": lambda: ar.AIPW.from_formula("y ~ uid", d, **columns).fit(),
        "formula, C": lambda: ar.AIPW.from_formula("y ~ C(uid)", d, **columns).fit(),
        "stream": lambda: ar.StreamingAIPW("y ~ uid", **columns, arms=[0, 1]).update(d).fit(),
    }


def as_arm(d):
    return {
        "IPW": lambda: ar.IPW(d.y, d.uid, "shares").fit(),
        "AIPW": lambda: ar.AIPW(d.y, d.uid, 0.5, d[["z"]]).fit(),
        "AdaptiveWeights": lambda: ar.AdaptiveWeights(d.y, d.uid, 0.5).fit(),
        "DifferenceInMeans": lambda: ar.DifferenceInMeans(d.y, d.uid).fit(),
        "CrossFit": lambda: ar.CrossFit(d.y, d.uid, d[["z"]]).fit(),
        "FullSampleAdjustment": lambda: ar.FullSampleAdjustment(d.y, d.uid, d[["z"]]).fit(),
        "formula": lambda: ar.IPW.from_formula("y ~ 1", d, arm="uid", propensity="shares").fit(),
        "replay": lambda: designs.Efron().propensities(d.uid),
    }


def in_designs(d, chosen):
    x, outcomes, calls = d[["uid"]], {0: d.y, 1: d.y}, {}
    for name, design in chosen.items():
        groups = np.arange(len(d)) // 4 if name == "rerandomization" else None
        calls |= {
            f"{name}.assign": lambda design=design, groups=groups: design.assign(
                x, groups=groups, outcomes=outcomes, rng=0
            ),
            f"{name} simulated": lambda design=design, groups=groups: ar.simulate(
                design, outcomes, exog=x, groups=groups, replications=2, rng=0, progress=False
            ),
        }
        if name != "rerandomization":  # one call is one block, which is refused for its size
            calls[f"{name} experiment"] = lambda design=design: ar.Experiment.create(design).assign(
                np.arange(len(d)), x
            )
    return calls


PLACES = {
    "covariate": as_covariate,
    "arm": as_arm,
    "expanding design": lambda d: in_designs(d, EXPANDING_DESIGNS),
    "stratified design": lambda d: in_designs(d, STRATIFIED_DESIGNS),
}


def faults(n, kind, repeats, places):
    """The calls that neither ran nor named the column."""
    data = simulated(n, kind, repeats)
    for place in places:
        for name, call in PLACES[place](data).items():
            try:
                call()
            except (ValueError, MemoryError) as error:
                named = ("arm" if place == "arm" else "uid") in str(error)
                if isinstance(error, MemoryError) or not named:
                    yield f"{kind} x{repeats} as {place}, {name}: {error!r}"


def under_cap(cases):
    run = subprocess.run(
        [sys.executable, __file__, json.dumps(cases)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


def test_an_id_is_refused_by_name():
    places = ["covariate", "arm", "expanding design"]
    cases = [(20_000, "text", 1, places), (20_000, "categorical", 2, places)]
    assert under_cap([*cases, (20_000, "integer", 1, ["covariate", "arm"])]) == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["text", "categorical", "integer"])
@pytest.mark.parametrize("repeats", [1, 3])
def test_an_id_anywhere_is_refused_or_runs(kind, repeats):
    large = ["covariate", "arm"] + ["expanding design"] * (kind != "integer")
    assert under_cap([(20_000, kind, repeats, list(PLACES)), (10**6, kind, repeats, large)]) == []


def test_a_design_that_would_take_hours_is_refused_and_the_remedy_works():
    x = simulated(4000, "text", 2)[["uid"]]
    with pytest.raises(ValueError, match=r"'uid' has 2,000 levels.*4,000 steps.*PocockSimon"):
        designs.Atkinson().assign(x)
    assert len(designs.PocockSimon().assign(x, rng=0)) == len(x)


def test_many_levels_in_few_steps_still_run():
    x = simulated(600, "text", 2)[["uid"]]
    design = designs.SequentialRerandomization(accept=0.5, candidates=10)
    assert design.assign(x, rng=0)["arm"].sum() == 300


def test_factors_are_counted_together():
    d = simulated(12_000, "text", 2)
    x = pd.DataFrame({"home": d.uid, "ward": d.uid.where(d.index > 3, "other")})
    with pytest.raises(ValueError, match=r"'home' has 6,000 levels \(11,999 .* limit is 10,000"):
        ar.AIPW(d.y, d.z, 0.5, x)


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)
    warnings.simplefilter("ignore")
    for case in json.loads(sys.argv[1]):
        for fault in faults(*case):
            print(fault, flush=True)
