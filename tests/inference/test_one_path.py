"""Every way in gives one log the same numbers and the same warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand.inference import COVARIANCES
from tests.designs.catalogue import CASES

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

# What a stream's summary says that it could not check.
NEED_UNITS = {"DominantUnitsWarning", "InefficientAnalysisWarning"}
FAULTS = ["none", "no events", "empty arm", "no chance", "wrong weights", "extreme", "outlier"]


def simulated(seed, n_blocks, fault):
    rng = np.random.default_rng(seed)
    arm = rng.permuted(np.tile(np.arange(6) % 3, (n_blocks, 1)), axis=1).ravel()
    data = pd.DataFrame({"arm": arm, "p": 1 / 3, "block": np.arange(len(arm)) // 6})
    data["x"], data["w"] = rng.normal(size=len(arm)), rng.integers(1, 4, len(arm))
    data["y"] = data["x"] + arm + rng.normal(size=len(arm))
    if fault == "no events":
        data["y"] = (data["y"] > 2) * (arm == 2) * 1.0
    elif fault == "empty arm":
        data["arm"] = arm.clip(0, 1)
    elif fault == "no chance":
        data.loc[data["block"] == 3, ["arm", "p"]] = np.column_stack([np.arange(6) % 2, [0.5] * 6])
    elif fault == "wrong weights":
        data["p"] = 0.15
    elif fault != "none":
        data.loc[20, "p" if fault == "extreme" else "y"] = 1e-4 if fault == "extreme" else 500
    return data


def outcome(make, cov_type):
    with warnings.catch_warnings(record=True) as seen, dask.config.set(scheduler="sync"):
        warnings.simplefilter("always")
        try:
            results = make().fit("pairwise", cov_type=cov_type)
        except ValueError:
            return None, set()
    ours = [w.category for w in seen if issubclass(w.category, ar.exceptions.AdaptrandWarning)]
    return results, {category.__name__ for category in ours}


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.sampled_from([5, 20, 40]),
    st.sampled_from(FAULTS),
    st.sampled_from(list(COVARIANCES)),
    st.booleans(),
    st.booleans(),
)
def test_every_way_in_agrees(seed, n_blocks, fault, cov_type, adjusted, weighted):
    data, weighted = simulated(seed, n_blocks, fault), weighted and "-b" not in cov_type
    model, stream = (ar.AIPW, ar.StreamingAIPW) if adjusted else (ar.IPW, ar.StreamingIPW)
    formula, exog = ("y ~ x", [data[["x"]]]) if adjusted else ("y ~ 1", [])
    names = {
        "arm": "arm",
        "propensity": "p",
        "groups": "block",
        "weights": "w" if weighted else None,
    }
    columns = {key: name and data[name] for key, name in names.items()}
    cut, arms = seed % len(data), {"arms": range(3)}
    arm, propensity = columns.pop("arm"), columns.pop("propensity")

    def part(rows):
        return stream(formula, **names, **arms).update(rows)

    first, expected = outcome(
        lambda: model(data["y"], arm, propensity, *exog, **columns, **arms), cov_type
    )
    table = dd.from_pandas(data, npartitions=1 if adjusted else 3)
    ways = {
        "formula": lambda: model.from_formula(formula, data, **names, **arms),
        "stream": lambda: part(data[:cut]).update(data[cut:]),
        "dask": lambda: model.from_formula(formula, table, **names, **arms),
    }
    if not adjusted:
        ways["merged"] = lambda: part(data[cut:]).merge(part(data[:cut]))
    for name, make in ways.items():
        results, found = outcome(make, cov_type)
        assert (results is None) == (first is None), name
        assert found == (expected if name == "formula" else expected - NEED_UNITS), name
        if first is not None:
            pd.testing.assert_frame_equal(results.tidy(), first.tidy(), rtol=1e-8)
            assert ("Not checked" in str(results.summary())) == (name != "formula")


@given(st.integers(0, 10**6), st.sampled_from([4, 40]), st.sampled_from(["none", "outlier"]))
def test_a_difference_in_means_is_ipw_with_shares(seed, n_blocks, fault):
    y, arm = simulated(seed, n_blocks, fault)[["y", "arm"]].T.to_numpy()
    (one, ours), (other, theirs) = (
        outcome(make, "within")
        for make in (lambda: ar.DifferenceInMeans(y, arm), lambda: ar.IPW(y, arm, "shares"))
    )
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())
    assert ours == theirs


@pytest.mark.parametrize("name", ["rerandomization", "complete", "Thompson, Beta", "Hu-Hu"])
@pytest.mark.parametrize("estimator", ["ipw", "ipw:score-b", "aipw", "aipw:score", "dim"])
def test_named_estimators_are_the_public_fit_on_rare_events(name, estimator):
    case, (kind, _, cov_type) = CASES[name], estimator.partition(":")
    outcomes, exog, groups = case.population(108)

    def public(trial):
        if kind == "dim":
            return ar.DifferenceInMeans(trial["y"], trial["arm"]).fit("means")
        arguments = trial["y"], trial["arm"], trial.filter(regex="^p_")
        blocks = trial["group"] if case.design.traits.joint else None
        model, more = (ar.AIPW, [trial[list(exog)]]) if kind == "aipw" else (ar.IPW, [])
        return model(*arguments, *more, groups=blocks).fit("means", cov_type=cov_type or None)

    options = {"exog": exog, "groups": groups, "contrast": "means", "replications": 16, "rng": 0}
    named, fitted = (
        ar.simulate(case.design, (outcomes > 0.98) * 1.0, {"x": each}, **options)
        for each in (estimator, public)
    )
    pd.testing.assert_frame_equal(named.draws, fitted.draws, rtol=1e-9)
    assert named.warnings == fitted.warnings
    assert named.warnings


def test_a_subclass_has_every_method():
    class Mine(ar.AIPW):
        pass

    data, names = simulated(0, 40, "none"), {"arm": "arm", "propensity": "p"}
    mine, plain = (kind.from_formula("y ~ x", data, **names).fit() for kind in (Mine, ar.AIPW))
    pd.testing.assert_frame_equal(mine.conf_seq(), plain.conf_seq())
    assert repr(mine.diagnostics()) == repr(plain.diagnostics())
    with dask.config.set(scheduler="sync"):
        streamed = Mine.from_formula("y ~ x", dd.from_pandas(data, npartitions=1), **names).fit()
    pd.testing.assert_frame_equal(streamed.tidy(), plain.tidy())
