"""The summary's line on what tracking would save, and the remedy for a lag."""

import pickle
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adaptrand as ar
from adaptrand.inference.results import drift as hint
from tests.learners import drift

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")


def trial(n=900, rise=12):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(2, size=n), "x": rng.normal(size=n)})
    data["steady"] = 20 + data["arm"] + 2 * data["x"] + rng.normal(size=n)
    data["y"] = data["steady"] + np.linspace(0, rise, n)
    data["gaps"] = data["y"].mask(rng.random(n) < 0.2)
    data["visits"] = rng.uniform(9, 10, n)
    data["site"] = rng.choice(["north", "south"], n)
    data["tiny"] = np.where(np.arange(n) == 5, "one", "rest")
    data["w"] = rng.integers(3, size=n)
    data["time"] = np.arange(n)
    data["block"] = data["time"] // 10
    return data


def fit(formula="y ~ 1", data=None, of_fit=None, **options):
    data = trial() if data is None else data
    model = ar.AIPW.from_formula(formula, data, arm="arm", propensity=0.5, **options)
    return model.fit(**of_fit or {})


def saving(results):
    found = re.search(r"learner='tracking' would shorten \D*(\d+)%", results.summary().extra_txt)
    return found and int(found[1]) / 100


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formula": "y ~ x"},
        {"formula": "steady + gaps ~ x", "missing": "drop"},
        {"by": "site"},
        {"by": "tiny"},
        {"weights": "w"},
        {"groups": "block"},
        {"groups": "block", "by": "site", "formula": "y + gaps ~ 1", "missing": "drop"},
        {"per": "visits"},
        {"start": 20},
        {"policies": {"none": 0, "half": {0: 0.5, 1: 0.5}}},
        {"data": trial().sample(frac=1, random_state=0), "order": "time"},
        {"of_fit": {"effect": "log-ratio", "cov_type": "pooled"}},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_saving_is_that_of_a_refit(options):
    plain = fit(**options)
    tracked = fit(learner="tracking", **options)
    expected = (1 - tracked.bse / plain.bse).max()
    assert saving(plain) == pytest.approx(expected, abs=0.01)  # it is printed in whole percents
    assert saving(pickle.loads(pickle.dumps(plain))) == saving(plain)
    assert saving(tracked) is None


def test_logged_predictions_and_chosen_terms():
    assert saving(fit(predictions={0: 25, 1: 26})) > 0.15
    both = fit("steady + y ~ 1")
    steady, drifting = (both.select(term) for term in both.params.index)
    assert saving(steady) is None
    assert saving(drifting) == saving(both)


@pytest.mark.parametrize(
    "options",
    [
        {"data": trial(rise=2)},
        {"order": "random", "rng": 0},
        {"order": "random", "rng": 0, "n_orders": 3},
        {"formula": "y ~ time"},
        {"formula": "steady ~ 1", "data": trial().sort_values("steady")},
        # Tracking would shorten these, but not by following a drift.
        {"formula": "steady ~ x", "learner": "mean"},
        {"formula": "steady ~ 1", "start": -1000},
        {"formula": "steady ~ 1", "predictions": {0: 0, 1: 0}},
    ],
    ids=lambda options: "-".join(options),
)
def test_silence(options):
    assert saving(fit(**options)) is None


def test_other_estimators_and_results_without_units_are_silent(tmp_path):
    options = {"arm": "arm", "propensity": 0.5}
    for kind in (ar.IPW, ar.AdaptiveWeights):
        assert saving(kind.from_formula("y ~ 1", trial(), **options).fit()) is None
    assert saving(ar.StreamingAIPW("y ~ 1", arms=[0, 1], **options).update(trial()).fit()) is None
    fit().save(tmp_path / "fit", remove_data=True)
    assert saving(pickle.loads((tmp_path / "fit").read_bytes())) is None


def test_a_manuscript_has_no_advice():
    results = fit()
    assert "tracking" not in results.summary().as_latex()
    assert "tracking" not in " ".join(results.basis.description.reported)


def test_a_fit_does_none_of_the_work(monkeypatch):
    monkeypatch.setattr(ar.learners.Tracking, "begin", lambda *_: pytest.fail("tracked"))
    fit().tidy()


@pytest.mark.parametrize("name", ["version1/aipw", "version2/subgroups"])
def test_older_files_can_be_refitted(name, monkeypatch):
    results = pickle.loads((Path(__file__).parent / f"{name}.pickle").read_bytes())
    assert saving(results) is None
    monkeypatch.setattr(hint, "_errors_persist", lambda _: True)
    monkeypatch.setattr(hint, "_drifts", lambda _: True)
    monkeypatch.setattr(hint, "_WORTH_SAYING", 0)
    assert saving(results) < 0.15


def count_hints(case, replications):
    rng = np.random.default_rng(0)
    count = 0
    for _ in range(replications):
        model, _ = drift.bandit_model(case, rng)
        with suppress(ar.exceptions.SortedByArmError):  # a short log can look sorted by chance
            count += len(hint.suggest_tracking(model().fit(cov_type="pooled").basis))
    return count


@pytest.mark.parametrize("replications", [40, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [20, 40, 120, 400])
@pytest.mark.parametrize("outcome", drift.OUTCOMES)
def test_false_alarms_are_under_one_in_two_hundred(outcome, n, replications):
    most = stats.binom(replications, 0.005).isf(0.001)
    assert count_hints(drift.Case(n, outcome), replications) <= most


def test_the_remedy_for_a_lag_names_tracking():
    n = 200
    rng = np.random.default_rng(0)
    chance = np.where(np.arange(n) < n / 10, 0.5, 0.05)
    arm = (rng.random(n) < chance).astype(int)
    y = np.arange(n) / 5 + rng.normal(size=n)
    with pytest.warns(ar.exceptions.StarvedArmWarning, match="Try learner='tracking'"):
        ar.AIPW(y, arm, {1: chance}).fit(cov_type="pooled")
