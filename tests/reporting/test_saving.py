import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from tests.designs import catalogue
from tests.reporting.fits import ARMS, FIXTURES, LOG, fits, numbers, trial

KINDS = ["ipw", "aipw", "welch", "bonferroni", "streaming"]
PLAIN = {"builtins", "numpy", "zoneinfo", "datetime"}


def classes_in(content):
    """What a pickle names, apart from built-ins and NumPy."""
    seen = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.split(".")[0] not in PLAIN:
                seen.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(content)).load()
    return seen


def assert_survives(results):
    content = pickle.dumps(results)
    assert classes_in(content) == {"adaptrand.unpickle"}
    loaded = pickle.loads(content)
    assert type(loaded) is type(results)
    np.testing.assert_equal(numbers(loaded), numbers(results))
    assert str(loaded.summary()) == str(results.summary())
    return loaded


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_open_with_the_same_numbers(kind):
    """These files stand for users' own. Never write them again."""
    loaded = ar.Results.load(FIXTURES / f"{kind}.pickle")
    found, expected = numbers(loaded), json.loads((FIXTURES / f"{kind}.json").read_text())
    assert found.keys() == expected.keys()
    for name in expected:
        # Older scipy finds quantiles of t to about ten digits.
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-12)
    assert ARMS[1] in str(loaded.summary())
    if kind == "ipw":
        assert loaded.scores.index[0] == pd.Timestamp("2026-03-28", tz="Europe/Paris")


@pytest.mark.parametrize(
    ("version", "kind"), [(2, "subgroups"), (2, "policies"), (2, "clusters"), (3, "concurrent")]
)
def test_later_versions_open_with_the_same_numbers(version, kind):
    """These files stand for users' own. Never write them again."""
    folder = FIXTURES.with_name(f"version{version}")
    loaded = ar.Results.load(folder / f"{kind}.pickle")
    table = loaded.tidy(exponentiate=loaded.effect != "difference")
    pd.testing.assert_frame_equal(table, pd.read_csv(folder / f"{kind}.csv"), rtol=1e-8)
    assert len(loaded.scores) == loaded.nobs
    assert_survives(loaded)


def test_every_kind_of_result_survives():
    ensemble = pytest.importorskip("sklearn.ensemble")

    def local(x):
        return x**2

    data, forest = trial(), ensemble.RandomForestRegressor(2, random_state=0)
    for results in [
        *fits().values(),
        ar.AIPW.from_formula("y ~ local(x)", data, **LOG).fit(),
        ar.StreamingAIPW("y ~ local(x)", arms=ARMS, **LOG).update(data).fit(),
        ar.AIPW.from_formula("y ~ x", data, learner=forest, **LOG).fit(),
        ar.FullSampleAdjustment(data["y"], data["arm"], data[["x"]]).fit(),
        ar.AdaptiveWeights(data["y"], data["arm"], np.full((60, 3), 1 / 3)).fit(),
    ]:
        assert_survives(results)


TIMES = pd.date_range("2026-03-28", periods=12, freq="D", name="when")
INDEXES = {
    "range": pd.RangeIndex(5, 29, 2, name="line"),
    "text": pd.Index([*"abcdefghijk", None]),
    "mixed": pd.Index([1, "a", (2, 3), pd.NA, pd.NaT, TIMES[0], *range(6)], dtype=object),
    "nullable": pd.Index([*range(11), None], dtype="Int64"),
    "times": TIMES,
    "zoned": TIMES.tz_localize("America/New_York"),
    "periods": TIMES.to_period("D"),
    "spans": TIMES - TIMES[0],
    "bands": pd.CategoricalIndex(pd.cut(range(12), 3)),
    "multi": pd.MultiIndex.from_product([TIMES[:4], list("abc")], names=["t", ("a", 1)]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_indexes_and_interval_arms_survive(index):
    arm = pd.Series(pd.cut(np.arange(12) % 2, 2), index)
    results = ar.IPW(pd.Series(np.arange(12.0), index), arm, 0.5).fit()
    loaded = assert_survives(results)
    pd.testing.assert_frame_equal(loaded.scores, results.scores, check_freq=False)


def restored(state):
    results = object.__new__(ar.Results)
    results.__setstate__(state)
    return results


def test_fields_may_be_added_but_a_newer_version_is_refused():
    results = fits()["aipw"]
    results.label = "mine"
    state = results.__getstate__()
    state["later"] = state["facts"]["later"] = state["log"]["later"] = {"kind": "unknown"}
    del state["facts"]["backfilled"]
    np.testing.assert_equal(numbers(restored(state)), numbers(results))
    assert restored(state).label == "mine"
    with pytest.raises(ValueError, match="adaptrand 9.0 in format 4.*Upgrade"):
        restored(state | {"version": 4, "written_by": "9.0"})


def test_designs_and_learners_pickle_under_public_names():
    cases = next(v for k, v in vars(catalogue).items() if k.isupper() and isinstance(v, dict))
    designs = [case.design for case in cases.values()]
    learners = [ar.learners.Linear(), ar.learners.RunningMean()]
    for thing in designs + learners:
        content = pickle.dumps(thing)
        assert not [name for name in classes_in(content) if "._" in name]
        assert repr(pickle.loads(content)) == repr(thing)
