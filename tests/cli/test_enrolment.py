"""The command enrols nobody by mistake, and its help can be typed as printed."""

import inspect
import shutil
from pathlib import Path

import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.experiment import BUILT_IN
from tests.experiment.test_store import FIXTURES

NEW = "init t.db --design PocockSimon --set arms=a,b covariates=site"


def write(text, name="units.csv"):
    Path(name).write_text(text, encoding="utf-8")


def log():
    return ar.Experiment.open("t.db").log()


def test_north_is_refused_beside_north_with_a_capital(run):
    run(NEW)
    write("id,site\nP001,North\n")
    assert "New level" not in run("assign t.db units.csv").err
    write("id,site\nP2,north\nP3,South\n")
    message = run("assign t.db units.csv").refusal()
    assert all(part in message for part in ("line 2", "'North'", "--confirm north"))
    assert "--confirm p001" in run("assign t.db --id p001 --set site=North").refusal()
    assert len(log()) == 1
    assert "levels of 'site': 'South', 'north'" in run("assign t.db units.csv --confirm north").err


def test_two_spellings_in_one_file_can_be_confirmed(run):
    run(NEW)
    write("id,site\nP1,North\nP2,north\n")
    assert "--confirm north" in run("assign t.db units.csv").refusal()
    run("assign t.db units.csv --confirm north")
    assert log()["site"].tolist() == ["North", "north"]


def test_a_version_1_file_goes_on_with_both_its_spellings(run):
    shutil.copy(FIXTURES / "two_spellings.db", "t.db")
    expected = pd.read_csv(shutil.copy(FIXTURES / "two_spellings.csv", "units.csv"))
    rows = run("assign t.db units.csv --format json").rows()
    assert [row["arm"] for row in rows] == expected["arm"].tolist()


def test_declared_levels(run):
    run(f"{NEW} --levels site=1,2,07 sex=F,M")
    assert "--set sex=VALUE" in run("assign t.db --id P1 --set site=1").refusal()
    assert "declared" in run("assign t.db --id P1 --set site=3 sex=F").refusal()
    write("id,Site,sex\nP1,1,F\nP2,2,M\n")
    run("assign t.db units.csv")
    run("assign t.db --id P3 --set site=07 sex=M")
    assert log()["site"].tolist() == ["1", "2", "07"]


def test_a_dry_run(run):
    run(NEW)
    write("id,site,age\nP1,North,40\n")
    before = Path("t.db").read_bytes()
    ran = run("assign t.db units.csv --dry-run --arm-only --format json")
    assert ran.rows() == [{"id": "P1", "site": "North", "age": 40}]
    assert "site (text), age (number)" in ran.err and Path("t.db").read_bytes() == before
    run("assign t.db units.csv")
    ran = run("assign t.db units.csv --dry-run --format json")
    assert ran.rows() == [] and "0 would be assigned, and 1 already" in ran.err
    assert run("assign t.db units.csv --dry-run").status == 0


@pytest.mark.parametrize(
    ("written", "flag"),
    [
        ("27/03/2026", "--date-order dmy"),
        ("27.03.26", "--date-order dmy"),
        ("3/27/2026 0:00", ""),
        ("27MAR2026:00:00:00", ""),
        ('"March 27, 2026"', ""),
        ("2026/03/27", ""),
    ],
)
def test_a_date_is_stored_as_a_time(run, written, flag):
    run(NEW)
    write(f"id,site,enrolled,ward,build\nP1,North,{written},Ward A 1,v1.2.10\nP2,South,NA,,\n")
    assert "enrolled (time), ward (text), build (text)" in run(f"assign t.db units.csv {flag}").err
    run("assign t.db --id P3 --set site=North enrolled=3/4/2026 ward= build= --date-order dmy")
    assert log()["enrolled"].tolist() == [
        pd.Timestamp(2026, 3, 27),
        pd.NaT,
        pd.Timestamp(2026, 4, 3),
    ]


def test_an_ambiguous_date_is_not_guessed(run):
    run(NEW)
    write("id,site,enrolled\nP1,North,03/04/2026\n")
    assert "--date-order" in run("assign t.db units.csv").err
    assert log()["enrolled"].tolist() == ["03/04/2026"]


def test_the_examples_in_the_help_run(run):
    units = [(f"U{i}", ("North", "South")[i % 2], 20 + i * 7 % 31, i * 5 % 13) for i in range(40)]
    table = pd.DataFrame(units, columns=["id", "site", "age", "y"])
    table.drop(columns="y").to_csv("week1.csv", index=False)
    table.to_csv("outcomes.csv", index=False)
    table.assign(arm=[0, 0, 1, 1] * 10, p=0.5, time=range(40)).to_csv("data.csv", index=False)
    for command in ("init", "assign", "record", "export", "verify", "analyze"):
        examples = run(f"{command} --help").out.split("\n  adaptrand ")[1:]
        assert examples
        for example in examples:
            ran = run(example.splitlines()[0])
            assert ran.status == 0, ran.err


def test_the_help_lists_every_setting(run):
    listed = run("init --help").out.partition("designs, and their settings")[2]
    for name in set(BUILT_IN) - {"Clustered"}:
        assert all(word in listed for word in (name, *inspect.signature(BUILT_IN[name]).parameters))


def write_dates(dates):
    write("id,site,wave\n" + "".join(f"P{i},North,{date}\n" for i, date in enumerate(dates)))


WAVES = ["21/01/2026", "21/02/2026", "21/03/2026"] * 4


@pytest.mark.parametrize(
    ("design", "dates", "flag", "kind", "warns"),
    [
        ("Atkinson", WAVES, "", "text", False),
        ("PocockSimon", WAVES[:3], "", "text", True),
        ("Bernoulli", WAVES, "", "text", True),
        ("Bernoulli", WAVES, "--text wave", "text", False),
        ("Bernoulli", WAVES, "--date-order dmy", "time", False),
        ("Bernoulli", WAVES[:3], "", "time", True),
        ("Bernoulli", [f"{day}/01/2026" for day in range(1, 29)], "", "time", False),
        ("Bernoulli", ["2026-01-21"] * 4, "", "time", False),
    ],
)
def test_dates_are_levels_or_times(run, design, dates, flag, kind, warns):
    run(f"init t.db --design {design}")
    write_dates(dates)
    ran = run(f"assign t.db units.csv {flag}")
    assert (ran.status, "warning" in ran.err) == (0, warns)
    assert ar.Experiment.open("t.db").covariate_types()["wave"] == kind


def test_the_spelling_check_can_be_off(run):
    run(f"{NEW} --no-check-spelling")
    write("id,site,remark\nP017,North,ok\np017,north,OK\n")
    assert run("assign t.db units.csv").status == 0
    assert log()["remark"].tolist() == ["ok", "OK"]
