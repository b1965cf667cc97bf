"""Outcomes, labels and times as people code them: the right value, and how it was read."""

import datetime as dt
import unicodedata
from pathlib import Path

import pandas as pd
import pytest
from openpyxl import Workbook

from adaptrand.files import read_file

FIT = "--arm arm --estimator dim --use-t --format json"
ARMS = ["a", "b"] * 4


def write(name="d.csv", labels=None, **columns):
    frame = pd.DataFrame({"arm": ARMS} | columns)
    if labels:
        frame.to_stata(name, write_index=False, value_labels=labels)
    else:
        frame.to_csv(name, index=False)


def fit(run, flags="", name="d.csv", formula="y ~ 1"):
    return run(f"analyze {name} --formula '{formula}' {FIT} {flags}")


def estimates(ran):
    return pytest.approx([row["estimate"] for row in ran.rows()])


def coded(one, zero):
    """A quarter of arm a and three quarters of arm b have ``one``."""
    return [one, one, zero, one, zero, one, zero, zero]


@pytest.mark.parametrize(
    "words", [("Yes", "No"), ("y", "N"), ("TRUE", "FALSE"), ("Checked", "Unchecked"), ("Sí", "no")]
)
def test_yes_is_one(run, words):
    write(y=coded(*words))
    ran = fit(run)
    assert estimates(ran) == [0.5]
    assert f"note: The outcome 'y' counts {words[0]!r} as 1 and {words[1]!r} as 0." in ran.err
    assert estimates(fit(run, "--event no")) == [-0.5]


def test_other_words_need_an_event(run):
    write(y=coded("Dead", "Alive"), z=coded(1, 2), w=coded(3.5, 1.5))
    assert "'Dead', 'Alive'. Name the one that counts with --event" in fit(run).refusal()
    assert "no level 'daed'" in fit(run, "--event daed").refusal()
    assert "both" in fit(run, "--event dead --event alive").refusal()
    several = fit(run, "--event y=dead --event Z=2", formula="y + z + w ~ 1")
    assert estimates(several) == [0.5, -0.5, 1]
    assert "as it stands" in fit(run, "--event 1", formula="I(z * 2) ~ 1").refusal()


def test_a_third_level_is_not_lost_in_silence(run):
    write(y=[*coded("yes", "no")[:-1], "Don't know"])
    assert "line 9" in fit(run).refusal()
    assert "warning: In 'y', \"Don't know\" counts as no event" in fit(run, "--event yes").err
    assert estimates(fit(run, '--missing-codes "don\'t know" --missing drop')) == [0.75]


def test_value_labels_that_turn_the_sign(run):
    labels = {"arm": {1: "placebo", 2: "drug"}, "y": {1: "yes", 2: "no"}}
    write("d.dta", labels, arm=[1, 2] * 4, y=coded(1, 2))
    ran = fit(run, name="d.dta")
    assert "warning: The outcome 'y' was read as its codes: 1 = 'yes', 2 = 'no'" in ran.err
    assert "reference, is 'drug'" in ran.err
    for event in ("yes", "1"):
        ran = fit(run, f"--event {event} --reference placebo", "d.dta")
        assert (ran.rows()[0]["term"], estimates(ran)) == ("drug vs placebo", [0.5])
        assert (
            ran.err == "adaptrand: note: The outcome 'y' counts 1 = 'yes' as 1 and 2 = 'no' as 0.\n"
        )


def test_a_factors_levels(run):
    arm = pd.Categorical(["placebo", "drug"] * 4, ["placebo", "drug"])
    y, z = pd.Categorical(coded("yes", "no"), ["yes", "no"]), pd.Categorical(coded("5", "3"))
    pd.DataFrame({"arm": arm, "y": y, "z": z}).to_parquet("d.parquet")
    ran = fit(run, name="d.parquet", formula="y + z ~ 1")
    assert estimates(ran) == [-0.5, -1]
    assert "is 'drug', though the file's labels put 'placebo' first" in ran.err


def test_labelled_missing_codes(run):
    y = [1, 2, 2, 4, -99, 6, 3, 8]
    write("d.dta", {"y": {-99: "Refused"}}, y=y, z=range(8))
    for formula in ("y ~ 1", "z ~ y"):
        assert "row 5: '-99' is labelled 'Refused'" in fit(run, "", "d.dta", formula).refusal()
    for codes in ("-99", "y=-99", "refused,-98"):
        assert estimates(fit(run, f"--missing-codes {codes} --missing drop", "d.dta")) == [3]
    assert estimates(fit(run, "--missing-codes none", "d.dta")) == [5 + 93 / 4]
    assert "no column 'q'" in fit(run, "--missing-codes q=1", "d.dta").refusal()
    write("d.dta", {"y": {-99: "Verweigert"}}, y=y)
    assert "warning: In 'y', -99 = 'Verweigert'" in fit(run, name="d.dta").err


@pytest.mark.parametrize(
    ("y", "labels"),
    [(range(2, 10), {2: "no pain", 9: "worst"}), (coded(1, 0), {0: "accepted", 1: "refused"})],
)
def test_sound_labels_bring_no_warning(run, y, labels):
    write("d.dta", {"y": labels}, y=y)
    ran = fit(run, name="d.dta")
    assert ran.status == 0
    assert "read as its codes" in ran.err
    assert "warning" not in ran.err


def test_record_reads_the_same_codings(run):
    run("init t.db --design Efron")
    Path("u.csv").write_text("id\n1\n2\n3\n4\n5\n")
    run("assign t.db u.csv")
    Path("o.csv").write_text("id,y\n1,Yes\n2,No\n")
    assert "'Yes' as 1" in run("record t.db o.csv").err
    Path("o.csv").write_text("id,y\n3,alive\n")
    assert "Check its spelling" in run("record t.db o.csv --event dead").err
    Path("o.csv").write_text("id,y\n3,alive\n4,dead\n5,-9\n")
    assert "no level 'daed'" in run("record t.db o.csv --event daed").refusal()
    assert "1 blank" in run("record t.db o.csv --event dead --missing-codes -9").out
    run("record t.db --id 5 --y yes")
    assert [row["y"] for row in run("export t.db --format json").rows()] == [1, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("a", "b", "gap"), [('"a"', '"b"', "NA"), ("0", "1", "NA"), ("a", "b", "."), ("1", "2", ".a")]
)
def test_a_missing_arm_is_no_arm(run, a, b, gap):
    Path("d.csv").write_text(f'"arm","y"\n{a},1\n{b},2\n{gap},5\n{a},2\n{b},4\n{gap},7\n')
    assert "arm is missing at line 4" in fit(run).refusal()


def test_an_arm_labelled_as_missing(run):
    write("d.dta", {"arm": {1: "a", -9: "Not recorded"}}, arm=[1, -9] * 4, y=range(8))
    assert "warning: In 'arm', 'Not recorded' at row 2" in fit(run, name="d.dta").err


def test_an_id_that_is_missing_is_not_enrolled(run):
    run("init t.db --design Efron")
    for ids in ("1\nNA", "P1\n.", '"P1"\nNA'):
        Path("u.csv").write_text(f'"id"\n{ids}\n')
        assert "at line 3" in run("assign t.db u.csv").refusal()


def test_an_arm_that_may_be_called_na(run):
    write(arm=["NA", "b"] * 4, y=range(8))
    assert "warning: In 'arm', 'NA' at line 2" in fit(run).err
    assert fit(run, "--arms NA,b").err == ""


def test_labels_that_look_the_same_are_one(run):
    label = "Contrôle actif"
    forms = [unicodedata.normalize("NFD", label), label.replace(" ", "\xa0")]
    for arms in ([label, "b", forms[0], "b", forms[1], "b", label, "b"], [forms[0], "b"] * 4):
        write(arm=arms, y=coded(1, 0))
        assert estimates(fit(run, f"--reference '{label}'")) == [0.5]
        assert estimates(fit(run, f"--arms 'b,{label}'")) == [-0.5]


def times(tmp_path, *values):
    pd.DataFrame({"t": values, "n": 1}).to_csv(tmp_path / "t.csv", index=False)
    table = read_file(tmp_path / "t.csv", expected=["t"])
    return table.times("t").tolist(), " ".join(table.notes)


@pytest.mark.parametrize(
    "text",
    [
        "27MAR2026:18:15:00",
        "27MAR26:18:15:00.000",
        "2026/03/27 7:15:00 PM GMT+1",
        "2026/03/27 11:45:00\u202fp.m. GMT+5:30",
        "2026/03/27 1:15:00 PM EST",
        "Fri Mar 27 11:15:00 PDT 2026",
        "Fri Mar 27 18:15:00 2026",
        "Fri, 27 Mar 2026 15:15:00 -0300",
        "Fri Mar 27 2026 19:15:00 GMT+0100 (Central European Standard Time)",
        "Saturday, March 28, 2026 at 3:45 AM ACST",
        "2026-03-27 18:15:00",
        "3/27/2026 18:15",
        "27-03-2026 18:15",
    ],
)
def test_exported_times(tmp_path, text):
    assert times(tmp_path, text)[0] == [pd.Timestamp("2026-03-27 18:15")]


def test_zones_are_not_guessed_in_silence(tmp_path):
    (first, second), notes = times(tmp_path, "2026-11-01 1:50 CDT", "2026-11-01 1:10 CST")
    assert second - first == pd.Timedelta(minutes=20)
    assert "CST was read as UTC-06:00" in notes
    found, notes = times(tmp_path, "2026-03-27 18:15 IST", "[not completed]")
    assert found == [pd.Timestamp("2026-03-27 18:15"), pd.NaT]
    assert "stay as written" in notes
    with pytest.raises(ValueError, match="line 3.*IST names no one time zone"):
        times(tmp_path, "2026-03-27 18:15 GMT", "2026-03-27 18:15 IST")


def test_date_cells_beside_text(tmp_path):
    def read(*cells):
        book = Workbook()
        for row in [("t", "n"), *((cell, 1) for cell in cells)]:
            book.active.append(row)
        book.save(tmp_path / "t.xlsx")
        table = read_file(tmp_path / "t.xlsx")
        return table.times("t").dt.day.tolist(), len(table.warnings)

    with pytest.raises(ValueError, match="row 4: '13/03/2026' is text beside date cells"):
        read(dt.datetime(2026, 11, 3), dt.datetime(2026, 12, 3), "13/03/2026")
    assert read(dt.datetime(2026, 3, 11), "2026-03-13") == ([11, 13], 0)
    assert read(dt.datetime(2026, 3, 14), "13/03/2026") == ([14, 13], 0)
    assert read(dt.datetime(2026, 4, 3), "13/04/2026") == ([3, 13], 1)


def test_redcaps_long_layout(run):
    visits = {"record_id": [1, 1, 2, 2, 3, 3, 4, 4], "redcap_event_name": ["base", "end"] * 4}

    def long(arm, y):
        pd.DataFrame(visits | {"arm": arm, "y": y}).to_csv("d.csv", index=False)
        return fit(run, "--missing drop")

    ends = [None, 1, None, 2, None, 3, None, 6]
    assert "Each unit needs one row" in long(["a", None, "b", None] * 2, ends).refusal()
    assert "Each unit needs one row" in long(list("aabb") * 2, range(8)).err
    assert "one row" not in long(list("aabb") * 2, ends).err


def test_measurements_with_a_stray_code_are_not_fitted_as_levels(run):
    rows = "".join(f"{'ab'[i % 2]},{i % 7},{i}.5\n" for i in range(40))
    Path("d.csv").write_text(f"arm,y,x\na,1,007\n{rows}")
    ran = run("analyze d.csv --formula 'y ~ x' --arm arm --propensity .5")
    assert "'x' holds numbers as text" in ran.refusal()
