"""Nobody is enrolled by mistake: spellings, declared levels and dry runs."""

import logging
import shutil
import sqlite3
import string

import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.exceptions import AmbiguousColumnWarning, InputError
from tests.experiment.test_store import FIXTURES, execute

BY_SITE = ar.designs.PocockSimon(covariates=["site"])
ALIKE = [
    ("North", "north"),
    ("North", "North "),
    ("North", "North."),
    ("<b>North</b>&nbsp;", "**North**"),
    ("North", "\x1b[32mNorth\x1b[0m"),
    ("North", "Nor\u200bth"),
    ("North", "\uff2eorth"),
    ("North East", "North-East"),
    ("North East", "north_east"),
    ("North\xa0East", "North - East"),
    ("St. Mary's", "St Mary\u2019s"),
    ("St. Mary's", "St Mary\xb4s"),
    ("S\xe3o Paulo", "Sa\u0303o Paulo"),
    ("Stra\xdfe", "STRASSE"),
    ("Site 1", "site-1"),
    ("Site #1", "Site1"),
    ("18-25", "18 \u2013 25"),
    ("-1", "\u22121"),
    ("1.5", "1,5"),
    ("<65", "< 65"),
    ("A-", "a -"),
    ("01", "1"),
    ("S07", "s07"),
    ("Off", "off"),
    ("F", "f"),
    ("10", "10.0"),
]
DIFFERENT = [
    *("A+", "A-", "A", "A*", "AB-", "C", "C#", "C++", "ER+/PR-", "ER-/PR+", "ER-/PR-", "ER/PR"),
    *("<65", ">65", "<=65", "\u226565", "65", "65+", "1.5", "15", "1-5", "150", "-1", "1", "+1"),
    *(
        ".5",
        "5",
        "5%",
        "-.5",
        "1-11",
        "11-1",
        "dose -1",
        "dose 1",
        "(-5, -1]",
        "(-5, 1]",
        "?",
        "--",
    ),
    *("\u0915\u093f", "\u0915\u0940", "\u6771", "\u897f", "(+)", "(-)", "HER2 (-)", "HER2"),
]


@pytest.mark.parametrize("pair", [*ALIKE, *(pair[::-1] for pair in ALIKE)], ids=ascii)
def test_another_spelling_is_refused_until_confirmed(pair):
    trial = ar.Experiment.create(BY_SITE)
    with pytest.raises(InputError, match="differs from .* row 0"):
        trial.assign([1, 2], {"site": pair})
    trial.assign(1, {"site": pair[0]})
    with pytest.raises(InputError, match=r"'site' .* row 1.* the stored .*confirm="):
        trial.assign([2, 3], {"site": ["South", pair[1]]})
    assert len(trial.log()) == 1
    plan = trial.assign([2, 3], {"site": ["South", pair[1]]}, confirm=pair[1])
    assert plan.attrs["new_levels"] == {"site": ["South", pair[1]]}
    assert trial.assign([4, 5], {"site": pair}).attrs["new_levels"] == {}


def test_levels_that_mean_different_things_are_reported_and_not_refused(caplog):
    trial = ar.Experiment.create(BY_SITE)
    with caplog.at_level(logging.INFO, "adaptrand"):
        assert trial.assign("first", {"site": "North"}).attrs["new_levels"] == {}
        assert not caplog.records
        plan = trial.assign(range(len(DIFFERENT)), {"site": DIFFERENT})
    assert plan.attrs["new_levels"] == {"site": DIFFERENT} and "'A+'" in caplog.text


def test_only_what_the_design_takes_for_levels_is_checked():
    trial = ar.Experiment.create(ar.designs.Atkinson(covariates=["age"]))
    trial.assign(1, {"age": 40, "remark": "ok"})
    assert trial.assign(2, {"age": 41, "remark": "OK"}).attrs["new_levels"] == {}
    trial = ar.Experiment.create(BY_SITE)
    trial.assign(1, {"site": 1})
    assert trial.assign([2, 3], {"site": [1.0, 11.0]}).attrs["new_levels"] == {"site": [11]}
    trial = ar.Experiment.create(ar.designs.Clustered(ar.designs.Bernoulli(), "school"))
    trial.assign(1, {"school": "Oak Hill"})
    with pytest.raises(InputError, match="'Oak Hill'"):
        trial.assign(2, {"school": "Oakhill"})


def test_ids_get_the_same_care():
    trial = ar.Experiment.create(ar.designs.Efron())
    trial.assign(["P017", 7, "007", "1-11", "11-1", -7])
    for ids in (["p017"], ["P-017"], ["Ann Lee", "ann lee"], ["jo@x.org", "Jo@x.org"]):
        with pytest.raises(InputError, match="another unit"):
            trial.assign(ids)
    trial.assign(["q100", "Q100"], confirm=["q100"])
    assert len(trial.assign(["P017", "q100", "Q100"])) == 3 and len(trial.log()) == 8


def test_declared_levels(tmp_path):
    levels = {"site": ["North", "South"], "stage": range(1, 4)}
    ar.Experiment.create(BY_SITE, tmp_path / "t.db", levels=levels)
    trial = ar.Experiment.open(tmp_path / "t.db")
    for exog, message in [
        ({"site": "Nroth", "stage": 1}, "Did you mean 'North'"),
        ({"site": "North", "stage": 4}, "declared levels"),
        ({"site": "North"}, "levels of 'stage'"),
    ]:
        with pytest.raises(InputError, match=message):
            trial.assign(1, exog)
    trial.assign([1, 2], {"site": ["North", "East"], "stage": [2.0, None]}, confirm="East")
    plan = trial.assign([3, 4], {"site": ["East", "South"], "stage": [1, 3]})
    assert plan.attrs["new_levels"] == {}


@pytest.mark.parametrize("levels", [["a"], {"site": "ab"}, {"site": []}, {"site": ["a", None]}])
def test_bad_declarations_make_no_file(levels, tmp_path):
    with pytest.raises((InputError, TypeError), match="levels"):
        ar.Experiment.create(BY_SITE, tmp_path / "t.db", levels=levels)
    assert not list(tmp_path.iterdir())


def test_a_dry_run_stores_nothing_and_shows_no_arm(tmp_path):
    trial = ar.Experiment.create(BY_SITE, path := tmp_path / "t.db")
    trial.assign("P1", {"site": "North"})
    before = path.read_bytes()
    units = pd.DataFrame({"id": ["P1", "P2"], "site": ["North", "South"]})
    preview = trial.assign(units, dry_run=True)
    pd.testing.assert_frame_equal(preview, units[1:], check_dtype=False)
    assert preview.attrs == {"types": {"site": "text"}, "new_levels": {"site": ["South"]}}
    for site, message in ("north", "differs"), (None, "missing"):
        with pytest.raises(InputError, match=message):
            trial.assign("P2", {"site": site}, dry_run=True)
    assert path.read_bytes() == before


def test_a_version_1_file_with_two_spellings_continues(tmp_path):
    trial = ar.Experiment.open(path := shutil.copy(FIXTURES / "two_spellings.db", tmp_path))
    expected = pd.read_csv(FIXTURES / "two_spellings.csv")
    for unit, site in ("P4", "NORTH"), ("P 2", "North"):
        with pytest.raises(InputError, match="the stored"):
            trial.assign(unit, {"site": site})
    assert trial.assign(expected[["id", "site"]]).attrs["new_levels"] == {}
    log = trial.log().astype({"arm": object})[expected.columns]
    pd.testing.assert_frame_equal(log, expected, check_dtype=False)
    assert trial.verify() and execute(path, "PRAGMA user_version") == [(1,)]


def test_units_that_the_index_missed_are_caught_up_with(tmp_path):
    trial = ar.Experiment.create(BY_SITE, path := tmp_path / "t.db")
    trial.assign(["P1", "P2"], {"site": ["North", "South"]})
    # As if a release without the index had assigned the second.
    execute(path, "DELETE FROM spellings WHERE skeleton IN ('p2', 'south')")
    execute(path, "UPDATE meta SET json = '1' WHERE key = 'indexed'")
    with pytest.raises(InputError, match="'South'"):
        trial.assign("P3", {"site": "south"})


def test_the_work_of_a_call_does_not_grow_with_the_history(monkeypatch):
    steps, connect = [], sqlite3.connect

    def counting(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_progress_handler(lambda: steps.append(1), 1)
        return connection

    def work(n):
        trial = ar.Experiment.create(BY_SITE)
        trial.assign(range(n), {"site": ["North", "South"] * (n // 2)})
        steps.clear()
        trial.assign("last", {"site": "East"})
        return len(steps)

    monkeypatch.setattr(sqlite3, "connect", counting)
    assert 0 < work(1000) <= work(10)


@pytest.mark.parametrize(
    "values",
    [
        ["xKq3", "xkq3", "XkQ3"],
        ["AaBb", "aabb", "AABB"],
        ["2.1", "2.10"],
        ["mg", "Mg"],
        ["Ward 1 12", "Ward 11 2"],
        ["a.b@x.org", "ab@x.org"],
        ["Buy now", "Buy now!"],
    ],
)
def test_levels_that_are_commonly_distinct_pass(values):
    trial = ar.Experiment.create(BY_SITE)
    for unit, value in enumerate(values):
        trial.assign(unit, {"site": value})
    assert trial.log()["site"].tolist() == values


def test_generated_ids_pass():
    digits = string.ascii_letters + string.digits + "-_"
    ids = [a + b for a in digits for b in digits if not (a + b).strip("-_").isdecimal()]
    ids = [text for text in ids if text.strip("-_")]
    assert len(ar.Experiment.create(ar.designs.Bernoulli()).assign(ids)) == len(ids)


def test_a_slip_is_found_among_several_that_look_alike():
    trial = ar.Experiment.create(BY_SITE)
    trial.assign([1, 2], {"site": ["Ward 1 12", "Ward 11 2"]})
    with pytest.raises(InputError, match="the stored 'Ward 11 2'"):
        trial.assign(3, {"site": "ward 11 2"})


def test_what_was_declared_is_no_slip_and_is_not_missing():
    sites = ["North", "north", ""]
    by_design = ar.designs.Bernoulli(by="site", p=dict.fromkeys(sites, 0.5))
    for design, levels in (BY_SITE, {"site": sites}), (by_design, None):
        trial = ar.Experiment.create(design, levels=levels)
        for unit, site in enumerate(sites * 2):
            trial.assign(unit, {"site": site})
        assert trial.log()["site"].tolist() == sites * 2


def test_the_check_can_be_off(tmp_path):
    path = tmp_path / "t.db"
    ar.Experiment.create(BY_SITE, path, levels={"sex": ["F", "M"]}, check_spelling=False)
    trial = ar.Experiment.open(path)
    trial.assign(["P017", "p017"], {"site": ["North", "north"], "sex": ["F", "M"]})
    for site, sex, message in ("North", "f", "declared"), (" ", "F", "missing"):
        with pytest.raises(InputError, match=message):
            trial.assign("P018", {"site": site, "sex": sex})
    assert len(trial.log()) == 2 and execute(path, "PRAGMA user_version") == [(2,)]


def test_a_file_that_holds_a_blank_cluster_goes_on(tmp_path):
    design, path = ar.designs.Clustered(ar.designs.CompleteRandomization(), "c"), tmp_path / "t.db"
    schools = ["", *"abcde"] * 2
    with pytest.raises(InputError, match="'c' is missing at row 0"):
        ar.Experiment.create(design).assign(range(12), {"c": schools})
    ar.Experiment.create(design, path, levels={"c": schools}).assign(range(12), {"c": schools})
    execute(path, "DELETE FROM meta WHERE key = 'levels'")
    trial = ar.Experiment.open(path)
    with pytest.warns(AmbiguousColumnWarning, match="blank"):
        assert trial.assign(12, {"c": ""})["arm"][0] == trial.log()["arm"][0]
    trial.record(range(13), [i * i % 7 for i in range(13)])
    assert trial.verify()
    assert trial.model(estimator="dim").fit().bse.iloc[0] > 0
