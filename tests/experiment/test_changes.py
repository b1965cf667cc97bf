"""Arms that open and close, and a stored plan of interim looks."""

import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand import designs
from adaptrand.exceptions import InputError
from adaptrand.experiment import _json, _store
from tests.experiment.test_store import execute, needs_fork

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

HERE = Path(__file__).parent
ARMS = ("a", "b", "c")
BY_SITE = {"arms": ARMS, "covariates": ["site"]}
DESIGNS = {
    "coin": designs.Bernoulli(arms=ARMS),
    "coin by site": designs.Bernoulli(
        arms=ARMS, by="site", p={"N": (0.2, 0.3, 0.5), "S": (0.5, 0.25, 0.25)}
    ),
    "Efron": designs.Efron(**BY_SITE),
    "PocockSimon": designs.PocockSimon(**BY_SITE, ratio=(2, 1, 1)),
    "HuHu": designs.HuHu(**BY_SITE),
    "blocks": designs.PermutedBlocks(**BY_SITE, block_size=(3, 6)),
    "Thompson": designs.Thompson(arms=ARMS),
    "in batches": designs.Thompson(arms=ARMS, batch=7, prior=[(1, 1), (2, 1), (1, 3)]),
    "with a window": designs.EpsilonGreedy(arms=ARMS, epsilon=0.5, window=15, batch=2),
    "Neyman": designs.NeymanAllocation(arms=ARMS),
    "contextual": designs.LinearThompson(arms=ARMS, covariates=["site", "age"], sigma=1, window=30),
}
RNG = np.random.default_rng(0)
UNITS = pd.DataFrame(
    {"id": range(600), "site": RNG.choice(["N", "S"], 600), "age": RNG.normal(size=600)}
)
Y = RNG.random(600)
PLAN = ar.InterimPlan([120, 240, 360])


def enrol(trial, n, record=True):
    first = len(trial.log())
    plan = trial.assign(UNITS[first : first + n])
    if record:
        trial.record(plan["id"], Y[first : first + n])
    return plan


def started(name="coin", n=30, path=None, **options):
    trial = ar.Experiment.create(DESIGNS[name], path, rng=1, **options)
    enrol(trial, n)
    return trial


ACTIONS = st.one_of(
    st.tuples(st.sampled_from(["close", "open"]), st.sampled_from(list("abcde"))),
    st.tuples(st.sampled_from(["assign", "record"]), st.integers(1, 9)),
)


@pytest.mark.parametrize("name", DESIGNS)
@settings(max_examples=6)
@given(st.lists(ACTIONS, min_size=8, max_size=16))
def test_any_course_of_changes_verifies_and_offers_the_open_arms(name, actions):
    trial = ar.Experiment.create(DESIGNS[name], rng=1)
    is_open = set(ARMS)
    for action, value in actions:
        if action == "close" and value in is_open and len(is_open) > 2:
            trial.close_arm(value)
            is_open.remove(value)
        elif action == "open" and value not in is_open:
            trial.open_arm(value, like=None if value in trial.arms else "b")
            is_open.add(value)
        elif action == "record":  # late, and some of them corrections
            ids = trial.log()["id"][-2 * value :]
            trial.record(ids.tolist(), Y[value : value + len(ids)])
        elif action == "assign":
            unit = UNITS.iloc[len(trial.log())]
            shown = trial.probabilities(unit[["site", "age"]].to_dict())
            plan = enrol(trial, value, record=False)
            assert set(shown.index[shown > 0]) == is_open >= set(plan["arm"])
            np.testing.assert_allclose(plan.filter(like="p_").iloc[0], shown, rtol=1e-12)
    assert trial.verify()


@pytest.mark.parametrize("name", ["Thompson", "Neyman", "Efron", "HuHu"])
def test_after_a_closing_the_design_goes_on_from_the_other_arms_units(name):
    trial = started(name, 60)
    trial.close_arm("b")
    closed = trial.log().query("arm == 'b'")["id"]
    trial.record(closed, np.ones(len(closed)))  # which the bandit must now ignore
    enrol(trial, 1)
    others = trial.log().query("arm != 'b'").astype({"arm": str})
    settings = DESIGNS[name].settings() | {"arms": ("a", "c")}
    smaller = type(DESIGNS[name])(**settings)
    exog = others[["site"]] if smaller.traits.takes_exog else None
    expected = smaller.propensities(others["arm"], exog, endog=others["y"]).iloc[-1]
    np.testing.assert_allclose(others[["p_a", "p_c"]].iloc[-1], expected, rtol=1e-9)


def test_a_window_forgets_a_closed_arm_and_keeps_the_rest():
    design = designs.Thompson(arms=ARMS, window=10, floor=0.001)
    trial = ar.Experiment.create(design, rng=1)
    enrol(trial, 30)
    trial.close_arm("a")
    recent = trial.log()[-10:].query("arm != 'a'")
    twin = designs.Thompson(arms=("b", "c"), floor=0.001)
    expected = twin.propensities([*recent["arm"], "b"], endog=[*recent["y"], 0]).iloc[-1]
    np.testing.assert_allclose(trial.probabilities(), [0, *expected], rtol=1e-9)


def test_minimisation_does_not_let_a_new_arm_catch_up():
    trial = started("HuHu", 90)
    trial.open_arm("d")
    assert trial.probabilities({"site": "N"}).tolist() == pytest.approx([0.25] * 4)


def test_a_new_arm_takes_the_share_of_the_one_that_it_is_like():
    trial = started("coin by site")
    with pytest.raises(InputError, match="like="):
        trial.open_arm("d")
    trial.open_arm("d", like="c")
    trial.close_arm("a")
    expected = np.array([0, 0.3, 0.5, 0.5]) / 1.3
    np.testing.assert_allclose(trial.probabilities({"site": "N"}), expected)


def test_blocks_keep_each_arms_places():
    design = designs.PermutedBlocks(arms=ARMS, ratio=(2, 1, 1), block_size=8, covariates=())
    trial = ar.Experiment.create(design, rng=1)
    enrol(trial, 11)
    trial.close_arm("c")
    plan = enrol(trial, 12)
    counts = pd.crosstab(plan["group"], plan["arm"])
    assert counts.index.tolist() == [2, 3]
    assert counts[["a", "b"]].to_numpy().tolist() == [[4, 2], [4, 2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.close_arm("b"), "would leave only 'a'"),
        (lambda t: t.close_arm("c"), "closed already"),
        (lambda t: t.close_arm("z"), "'z' is not an arm"),
        (lambda t: t.open_arm("a"), "open already"),
        (lambda t: t.open_arm(" "), "text or a whole number"),
        (lambda t: t.open_arm(None), "text or a whole number"),
        (lambda t: t.open_arm("Usual Care "), "looks like 'usual care'"),
        (lambda t: t.open_arm("c", like="a"), "is for a new arm"),
        (lambda t: t.open_arm("e", like="z"), "'z' is not an arm"),
        (lambda t: t.open_arm("x"), "'p_x'.*is a covariate"),
        (lambda t: t.probabilities({"sit": 1}), "no covariate 'sit'"),
    ],
)
def test_a_bad_change_stores_nothing(change, message, tmp_path):
    design = designs.Bernoulli(arms=[*ARMS, "usual care"])
    trial = ar.Experiment.create(design, path := tmp_path / "trial.db")
    trial.assign(1, {"p_x": 1})
    trial.close_arm("c")
    trial.close_arm("usual care")
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        change(trial)
    assert path.read_bytes() == before


def test_a_floor_that_leaves_no_room_for_another_arm_is_refused():
    trial = ar.Experiment.create(designs.Thompson(floor=0.4))
    with pytest.raises(InputError, match="would not suit the open arms: floor"):
        trial.open_arm(2)
    assert trial.arms == (0, 1)


@pytest.mark.parametrize(
    "design",
    [
        designs.CompleteRandomization(arms=ARMS),
        designs.SequentialRerandomization(accept=0.5),
        designs.Atkinson(),
        designs.PairwiseSequential(),
        designs.Clustered(designs.Bernoulli(arms=ARMS), by="site"),
        designs.Bernoulli(p="chance"),
    ],
)
def test_other_designs_are_refused_by_name(design):
    trial = ar.Experiment.create(design)
    for change in trial.close_arm, trial.open_arm:
        with pytest.raises(InputError, match=f"{type(design).__name__} cannot open or close"):
            change(design.arms[0])


def test_probabilities_name_what_they_need():
    with pytest.raises(InputError, match="depend on the unit's 'site'"):
        started("HuHu").probabilities()
    with pytest.raises(InputError, match="CompleteRandomization draws several"):
        ar.Experiment.create(designs.CompleteRandomization()).probabilities()
    assert started("Thompson").probabilities().sum() == pytest.approx(1)


# The analysis.


def changed(name, **options):
    trial = started(name, 132, **options)
    trial.close_arm("c")
    enrol(trial, 60)
    trial.open_arm("d", like="b")
    enrol(trial, 168)
    return trial


@pytest.mark.parametrize("estimator", ["auto", "aipw", "ipw"])
@pytest.mark.parametrize("name", ["coin", "blocks", "HuHu", "Neyman"])
@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.FewGroupsWarning")
def test_the_model_compares_concurrent_units_by_itself(name, estimator):
    trial = changed(name)
    log = trial.log()
    options = {"groups": log["group"]} if name == "blocks" else {}
    options |= {"learner": "tracking"} if estimator == "auto" else {}
    kind = ar.IPW if estimator == "ipw" else ar.AIPW
    by_hand = kind(log["y"], log["arm"], log.filter(like="p_"), concurrent=True, **options)
    found = trial.model("y ~ 1", estimator=estimator).fit()
    pd.testing.assert_series_equal(found.params, by_hand.fit().params)
    assert "Concurrent units for d vs a: 168" in str(found.summary())


def test_an_arm_that_no_unit_was_offered_changes_no_analysis():
    trial = started(n=100)
    before = trial.model(estimator="auto").fit().tidy()
    trial.open_arm("d")
    pd.testing.assert_frame_equal(trial.model(estimator="auto").fit().tidy(), before)
    assert trial.log()["p_d"].eq(0).all()


def test_a_regression_is_refused_once_arms_have_changed():
    with pytest.raises(InputError, match="estimator='lin' needs every arm"):
        changed("coin").model(estimator="lin")


@pytest.mark.parametrize("name", ["coin", "blocks", "PocockSimon", "Neyman"])
@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
def test_no_change_of_arms_alters_an_earlier_verdict(name, tmp_path):
    first = started(name, 132, plan=PLAN).monitor("y ~ age").tidy()
    changed(name, path=tmp_path / "trial.db", plan=PLAN)
    reopened = ar.Experiment.open(tmp_path / "trial.db")
    last = reopened.monitor("y ~ age").tidy()
    assert reopened.plan == PLAN
    assert (len(first), len(last)) == (2, 8)
    pd.testing.assert_frame_equal(last[first.columns][:2], first, check_exact=True)


def test_a_report_says_what_it_waits_for():
    trial = ar.Experiment.create(DESIGNS["coin"], plan=PLAN, rng=1)
    with pytest.raises(InputError, match="there are 0: 120 more are needed"):
        trial.monitor()
    enrol(trial, 100)
    plan = enrol(trial, 150, record=False)
    with pytest.raises(InputError, match="20 more are needed.*pending is of the unit 100"):
        trial.monitor()
    trial.record(plan["id"][:50], Y[:50])
    assert "awaits 90 outcomes" in trial.monitor(effect="log-ratio").notes[0]


def test_a_stored_plan_cannot_be_replaced():
    with pytest.raises(InputError, match="differs from the one"):
        started(plan=PLAN).monitor(plan=ar.InterimPlan([30]))
    with pytest.raises(InputError, match="without a plan"):
        started().monitor()
    assert len(started(n=130).monitor(plan=PLAN).results) == 1


# The file.


@pytest.mark.parametrize(
    "edit",
    [
        "DELETE FROM changes WHERE is_open = 0",
        "UPDATE changes SET position = position + 1",
        "UPDATE changes SET arm = '\"a\"' WHERE is_open = 0",
        'UPDATE changes SET "like" = 7 WHERE is_open = 1',
        "DELETE FROM events WHERE kind = 'open'",
        "UPDATE events SET kind = 'open' WHERE kind = 'close'",
    ],
)
def test_verify_finds_an_edited_change(edit, tmp_path):
    path = shutil.copy(HERE / "version2" / "coin.db", tmp_path)
    execute(path, edit)
    assert not ar.Experiment.open(path).verify()


@pytest.mark.parametrize("rebuilt", [False, True])
@pytest.mark.parametrize("name", ["bandit", "blocks", "minimisation", "coin"])
def test_a_version_2_file_opens_and_continues(name, rebuilt, tmp_path, monkeypatch):
    if rebuilt:
        monkeypatch.setattr(_json, "STATE_LAYOUT", _json.STATE_LAYOUT + 1)
    trial = ar.Experiment.open(shutil.copy(HERE / "version2" / f"{name}.db", tmp_path))
    expected = pd.read_csv(HERE / "version2" / f"{name}.csv")
    assert trial.plan == ar.InterimPlan([24, 48], spending=-2, futility=0.1, benefit="lower")
    assert trial.changes()[["arm", "change", "n"]].to_numpy().tolist() == [
        ["c", "close", 12],
        ["d", "open", 24],
    ]
    trial.open_arm("c")
    trial.assign(expected[["id", "site"]][36:])
    log = trial.log().astype({"arm": object})
    pd.testing.assert_frame_equal(log[expected.columns], expected, check_dtype=False)
    assert trial.verify()


@pytest.mark.parametrize("name", ["blocks", "bandit"])
def test_a_version_1_file_migrates_at_its_first_change(name, tmp_path):
    path = shutil.copy(HERE / "version1" / f"{name}.db", tmp_path)
    units = pd.read_csv(HERE / "version1" / f"{name}.csv", dtype={"id": str})[["id", "age", "site"]]
    trial = ar.Experiment.open(path)
    trial.assign(units[16:20])
    before = trial.log()
    assert trial.plan is None and execute(path, "PRAGMA user_version") == [(1,)]
    trial.open_arm("later", like=trial.arms[0])
    trial.assign(units[20:])
    assert execute(path, "PRAGMA user_version") == [(2,)]
    after = trial.log()[before.columns][:20]
    pd.testing.assert_frame_equal(after.astype({"arm": object}), before.astype({"arm": object}))
    assert trial.verify()


def change_and_die(path, change, last_statement):
    """Killed as it starts a statement, with what it has written so far spilled to the disk."""
    run = iter(range(last_statement))

    def trace(_):
        if next(run, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)

    class Doomed(_store.Tables):
        def __init__(self, connection, version):
            connection.execute("PRAGMA cache_size = 1")
            connection.set_trace_callback(trace)
            super().__init__(connection, version)

    trial = ar.Experiment.open(path)
    _store.Tables = Doomed
    change(trial)


@needs_fork
@pytest.mark.parametrize(
    ("fixture", "change"),
    [
        ("version1/bandit.db", lambda trial: trial.open_arm("later", like=trial.design.arms[0])),
        ("version2/blocks.db", lambda trial: trial.close_arm("b")),
    ],
)
def test_a_kill_at_any_statement_of_a_change_loses_nothing(fixture, change, tmp_path):
    path = shutil.copy(HERE / fixture, tmp_path)
    trial = ar.Experiment.open(path)
    log, n_changes = trial.log(), len(trial.changes())
    version = execute(path, "PRAGMA user_version")
    for kills in range(30):
        child = multiprocessing.get_context("fork").Process(
            target=change_and_die, args=(path, change, kills)
        )
        child.start()
        child.join()
        assert trial.verify()
        if child.exitcode == 0:
            break
        assert child.exitcode == -signal.SIGKILL
        pd.testing.assert_frame_equal(trial.log(), log)
        assert (len(trial.changes()), execute(path, "PRAGMA user_version")) == (n_changes, version)
    assert kills >= 6
    assert len(trial.changes()) == n_changes + 1


@pytest.mark.parametrize("change", ["open", "close"])
def test_an_arm_without_units_does_not_move_the_reference(change):
    arms = ["usual", "drug"] + ["low"] * (change == "close")
    trial = ar.Experiment.create(designs.Bernoulli(arms=arms), plan=PLAN, rng=1)
    if change == "close":
        trial.close_arm("low")
    enrol(trial, 120)
    if change == "open":
        trial.open_arm("added")
    assert trial.monitor().tidy()["term"].tolist() == ["drug vs usual"]
    assert trial.model().fit().params.index.tolist() == ["drug vs usual"]
