import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.exceptions import LeakingCovariateError, PropensityWeightWarning, SortedByArmError

BASE = {"arm": "arm", "propensity": {"b": "p"}, "arms": ["a", "b"]}
CUTS = [0, 300, 300, 301, 302, 305, 1111, 2999, 3000]
KINDS = {
    "ipw": ("IPW", "y ~ 1", {}),
    "logged": ("AIPW", "y ~ 1", {"predictions": {"a": "m", "b": "m"}}),
    "mean": ("AIPW", "y ~ 1", {"start": 3}),
    "linear": ("AIPW", "y ~ x + site", {}),
    "window": ("AIPW", "y ~ np.exp(x)", {"learner": ar.learners.Linear(window=400)}),
}


def simulated(n=3000, level=0.0):
    """Completely randomized blocks of 4 and 6."""
    rng = np.random.default_rng(0)
    sizes = np.tile([4, 6], n // 10)
    treated = np.concatenate([rng.permutation(size) < 2 for size in sizes])
    df = pd.DataFrame({"g": np.arange(len(sizes)).repeat(sizes), "p": (2 / sizes).repeat(sizes)})
    df["arm"], df["x"] = np.where(treated, "b", "a"), rng.normal(size=n)
    df["site"], df["w"] = rng.choice(list("uvw"), n), rng.integers(0, 5, n) * (df.index // 10 != 30)
    df["m"] = level + df["x"]
    df["y"] = df["m"] + treated + rng.normal(size=n)
    return df


def streamed(name, formula, df, cuts=None, **options):
    stream = getattr(ar, f"Streaming{name}")(formula, **{**BASE, **options})
    for first, end in pairwise(cuts or [0, len(df)]):
        stream.update(df.iloc[first:end])
    return stream


def described(results):
    """All but a stream's note on the guards that it could not run."""
    found = results.basis.description
    return replace(found, notes=[note for note in found.notes if "Not checked" not in note])


def assert_same(found, expected, rounding=0):
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-10, atol=rounding)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-10, atol=rounding)
    pd.testing.assert_frame_equal(found.glance(), expected.glance())


# With groups and predictions far from 1e9, both fits lose some variances to cancellation.
@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.ZeroVarianceWarning")
@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.InefficientAnalysisWarning")
@pytest.mark.parametrize("level", [0, 1e9])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_the_fit_in_memory(kind, groups, weights, level):
    name, formula, options = KINDS[kind]
    df, options = simulated(level=level), {**options, "groups": groups, "weights": weights}
    stream = streamed(name, formula, df, CUTS, **options)
    model = getattr(ar, name).from_formula(formula, df, **BASE, **options)
    # Without predictions near the level, arm means are doubles near it, summed over the chunks.
    # A back-filled prediction is one such double, which enters with weight w / (e sum(w)).
    share = {"ipw": len(CUTS), "logged": 0, "mean": 0}.get(kind, 2 * 3 / len(df))
    rounding = share * np.spacing(level)
    for cov_type in ["score", "residual", "score-b", "residual-b", "within"]:
        if (weights and "-b" in cov_type) or (cov_type == "within" and not groups):
            with pytest.raises(ValueError, match="stream"):
                stream.fit(cov_type=cov_type)
        else:
            assert_same(stream.fit(cov_type=cov_type), model.fit(cov_type=cov_type), rounding)
    assert described(stream.fit("means")) == described(model.fit("means"))


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("kind", ["ipw", "logged"])
def test_merging_joins_split_groups(kind, backwards):
    name, formula, options = KINDS[kind]
    df, options = simulated(level=1e9 * (kind == "logged")), {**options, "groups": "g"}
    parts = [streamed(name, formula, df.iloc[a:b], **options) for a, b in pairwise(CUTS[:-1])]
    first, *rest = parts[::-1] if backwards else parts
    for part in rest:
        first.merge(part)
    first.update(df.iloc[2999:])
    model = getattr(ar, name).from_formula(formula, df, **BASE, **options)
    for cov_type in ["score", "residual-b", "within"]:
        assert_same(first.fit(cov_type=cov_type), model.fit(cov_type=cov_type))


@pytest.mark.parametrize("groups", [None, "g"])
def test_a_chunk_may_lose_every_outcome(groups):
    df = simulated()
    df.loc[[0, 1, 300, 302, 303, 304, 2999], "y"] = np.nan
    options = {"groups": groups, "missing": "drop"}
    found = streamed("AIPW", "y ~ x", df, [0, 2, *CUTS[1:]], **options).fit()
    expected = ar.AIPW.from_formula("y ~ x", df, **BASE, **options).fit()
    assert_same(found, expected)
    assert described(found) == described(expected)


def test_fitting_pickling_and_failing_leave_the_stream_alone():
    df = simulated()
    stream = streamed("AIPW", "y ~ np.abs(x) + site", df.iloc[:1001], groups="g")
    stream.fit()
    stream, rest = pickle.loads(pickle.dumps(stream)), df.iloc[1001:].reset_index(drop=True)
    for name, value in [("y", np.nan), ("x", np.nan), ("site", "new"), ("g", 3), ("arm", "c")]:
        bad = rest.copy()
        bad.loc[7, name] = value
        with pytest.raises(ValueError, match=r"at row 1008\b"):
            stream.update(bad)
    expected = ar.AIPW.from_formula("y ~ np.abs(x) + site", df, **BASE, groups="g").fit()
    assert_same(stream.update(rest).fit(), expected)


def test_the_first_chunk_fixes_the_encoding():
    df = simulated()
    stream = streamed("AIPW", "y ~ I(center(x) ** 2) + site", df.iloc[:300])
    stream.update(df.iloc[300:].astype({"site": pd.CategoricalDtype(list("wvu"))}))
    df["c"] = (df["x"] - df["x"][:300].mean()) ** 2
    assert_same(stream.fit(), ar.AIPW.from_formula("y ~ c + site", df, **BASE).fit())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(x - x.mean())", "other rows"),
        ("I(y / y.std()) ~ x", "other rows"),
        ("center(y) ~ x", "all the outcomes"),
        ("y ~ x + C(g // 50)", "fixes the levels"),
        ("y ~ bs(g, df=4)", "bounds"),
    ],
)
def test_an_encoding_cannot_drift(formula, message):
    with pytest.raises(ValueError, match=message):
        streamed("AIPW", formula, simulated(), CUTS)


def test_a_covariate_cannot_turn_into_text():
    df = simulated()
    with pytest.raises(ValueError, match="does not fit the encoding"):
        streamed("AIPW", "y ~ x", df).update(df.assign(x="text"))


@pytest.mark.parametrize("groups", [None, [0, 1, 1, 2, 3, 4]])
def test_merged_backfill_is_unbiased_over_all_paths(groups):
    """In the grouped case one group is split between the first two parts."""
    outcomes = {0: [101.0, 99, 104, 97, 100, 108], 1: [103.0, 98, 109, 101, 99, 104]}
    paths = ar.exact_distribution(ar.designs.EpsilonGreedy(epsilon=0.4), outcomes, groups=groups)
    options = {"propensity": "propensity", "arms": [0, 1], "groups": groups and "g"}

    def merged(trial):
        df = trial.assign(g=groups)
        a, b, c = (streamed("AIPW", "y ~ 1", df.iloc[i : i + 2], **options) for i in (0, 2, 4))
        # params would be NaN on the paths that leave an arm empty.
        return a.merge(b).merge(c).fit().basis.fit.estimate.means

    np.testing.assert_allclose(paths.expect(merged), pd.DataFrame(outcomes).mean(), rtol=1e-13)


def test_merged_learners_restart_and_say_so():
    df = simulated()
    halves = df.iloc[:1500], df.iloc[1500:]
    first, second = (streamed("AIPW", "y ~ x", half, start=0) for half in halves)
    alone = second.fit()
    own = [ar.AIPW.from_formula("y ~ x", h, **BASE, start=0).fit().predictions for h in halves]
    expected = ar.AIPW.from_formula("y ~ 1", df, **BASE, predictions=pd.concat(own)).fit()
    assert_same(first.merge(second).fit(), expected)
    assert "restarted in each of 2 parts" in str(first.fit().summary())
    assert_same(second.fit(), alone)


def test_refused_merges():
    df = simulated()
    stream, other = (streamed("IPW", "y ~ 1", df.iloc[i : i + 50], groups="g") for i in (0, 50))
    stream.merge(other)
    for twin in (stream, other, pickle.loads(pickle.dumps(stream))):
        with pytest.raises(ValueError, match="count twice"):
            stream.merge(twin)
    with pytest.raises(ValueError, match="scattered"):
        stream.merge(streamed("IPW", "y ~ 1", df.iloc[20:200], groups="g"))
    with pytest.raises(ValueError, match="groups is 'g' in one and None"):
        stream.merge(streamed("IPW", "y ~ 1", df))
    with pytest.raises(TypeError, match="must be a StreamingIPW"):
        stream.merge(streamed("AIPW", "y ~ 1", df))
    with pytest.raises(ValueError, match="is 0 at row 100, after group 19"):
        stream.update(df.iloc[:3])
    assert stream.fit().nobs == 100


def test_refused_settings():
    from sklearn.linear_model import Ridge

    with pytest.raises(TypeError, match="every earlier row"):
        ar.StreamingAIPW("y ~ x", **BASE, learner=Ridge())
    with pytest.raises(TypeError, match="column's name"):
        ar.StreamingIPW("y ~ 1", **BASE, weights=np.ones(3))
    with pytest.raises(ValueError, match="would not use"):
        ar.StreamingIPW("y ~ x", **BASE)
    with pytest.raises(ValueError, match="no unit"):
        ar.StreamingIPW("y ~ 1", **BASE).fit()


def test_guards_see_across_chunks():
    df, cuts = simulated(40_000), list(range(0, 40_001, 4000))
    by_arm = df.sort_values("arm", kind="stable")
    streamed("IPW", "y ~ 1", by_arm, cuts).fit()
    with pytest.raises(SortedByArmError):
        streamed("AIPW", "y ~ 1", by_arm, cuts).fit()
    with pytest.warns(PropensityWeightWarning):
        streamed("IPW", "y ~ 1", df, cuts, propensity="p").fit()
    with pytest.raises(LeakingCovariateError):
        streamed("AIPW", "y ~ z", df.assign(z=df["y"]), cuts)


@pytest.mark.parametrize("groups", [None, "g"])
def test_the_state_does_not_grow(groups):
    df, stream = simulated(20_000), ar.StreamingAIPW("y ~ x", **BASE, groups=groups)
    for i in range(20):
        stream.update(df.assign(g=df["g"] + i * len(df)))
        assert len(pickle.dumps(stream)) < 1.2e6


@pytest.mark.parametrize(
    "relabel",
    [lambda g: g.map("b{:04d}".format), lambda g: pd.to_datetime(g, unit="D"), pd.Categorical],
)
def test_labels_of_other_types(relabel):
    df = simulated()
    df["g"] = relabel(df["g"])
    stream = ar.StreamingIPW("y ~ 1", **BASE, groups="g")
    for first, end in pairwise(CUTS):
        stream.merge(streamed("IPW", "y ~ 1", df.iloc[first:end], groups="g"))
    assert_same(stream.fit(), ar.IPW.from_formula("y ~ 1", df, **BASE, groups="g").fit())
