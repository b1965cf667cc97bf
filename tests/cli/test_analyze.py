import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand._escape import from_spreadsheet, to_spreadsheet

BASE = "analyze log.csv --arm arm --format json"


@pytest.fixture
def log(run):
    rng, n = np.random.default_rng(3), 240
    df = pd.DataFrame({"p_b": rng.uniform(0.3, 0.7, n), "age": rng.uniform(20, 70, n)})
    df["arm"], df["p_a"] = np.where(rng.random(n) < df.p_b, "b", "a"), 1 - df.p_b
    df["p"], df["block"] = np.where(df.arm == "b", df.p_b, df.p_a), np.arange(n) // 4
    df["y"] = df.age / 10 + (df.arm == "b") + rng.normal(size=n)
    df["center"], df["t"], df["w"] = rng.integers(3, size=n), rng.permutation(n), rng.random(n)
    df["m_a"], df["m_b"] = df.age / 10, df.age / 10 + 1
    df["unused"] = ["1,234", "03/04/2026"] * (n // 2)
    df.to_csv("log.csv", index=False)
    return df


def agree(ran, results, alpha=0.05):
    pd.testing.assert_frame_equal(
        pd.DataFrame(ran.rows()), results.tidy(alpha), rtol=1e-12, check_dtype=False
    )


def test_the_usual_line(run, log):
    ran = run(
        'analyze log.csv --formula "y ~ age" --arm arm --propensity p --groups block '
        "--estimator aipw --format json"
    )
    agree(ran, ar.AIPW(log.y, log.arm, log.p, log[["age"]], groups=log.block).fit())
    assert ran.err == ""


@pytest.mark.parametrize(
    "spec", ["P", "b=p_b", "a=P_A,b=p_b", "p_a,p_b", "P_B,P_A --arms a,b", "'p_a, p_b'"]
)
def test_spellings_of_one_propensity(run, log, spec):
    ran = run(f"{BASE} --formula Y~1 --estimator ipw --propensity {spec}")
    agree(ran, ar.IPW(log.y, log.arm, log.p).fit())


@pytest.mark.parametrize(
    ("flags", "b"),
    [
        ("--propensity 1/2", 0.5),
        ("--propensity b=0.45", 0.45),
        ("--propensity 11/20,9/20", 0.45),
        ("--design bernoulli --set arms=a,b p=0.45", 0.45),
        ("""--design '{"name": "Bernoulli", "settings": {"arms": ["a", "b"]}}'""", 0.5),
    ],
)
def test_constant_propensities(run, log, flags, b):
    agree(run(f"{BASE} --formula y~1 {flags}"), ar.AIPW(log.y, log.arm, {"b": b}).fit())


@pytest.mark.parametrize(
    ("flags", "options", "fit"),
    [
        ("--order T --weights W", {"order": "t", "weights": "w"}, {}),
        ("--order random --seed 0", {"order": "random", "rng": 0}, {}),
        ("--learner mean --start -1e1", {"learner": "mean", "start": -10}, {}),
        ("--predictions m_b,m_a", {"predictions": ["m_a", "m_b"]}, {}),
        ("--reference b --use-t", {}, {"reference": "b", "use_t": True}),
        ("--contrast means --cov-type score", {}, {"contrast": "means", "cov_type": "score"}),
        ("--contrast -1,1 --contrast 1/2,1/2", {}, {"contrast": [[-1, 1], [0.5, 0.5]]}),
        ("--contrast 'gain: b=1,a=-1'", {}, {"contrast": {"gain": {"a": -1, "b": 1}}}),
    ],
)
def test_flags_reach_the_model(run, log, flags, options, fit):
    ran = run(f"{BASE} --formula 'Y ~ np.log(AGE) + C(Center)' --propensity p --alpha .1 {flags}")
    formula = "y ~ np.log(age) + C(center)"
    model = ar.AIPW.from_formula(formula, log, arm="arm", propensity="p", **options)
    agree(ran, model.fit(**fit), 0.1)


def test_other_estimators(run, log):
    line, x = f"{BASE} --formula y~age --estimator", log[["age"]]
    agree(run(f"{BASE} --formula y~1 --estimator dim"), ar.DifferenceInMeans(log.y, log.arm).fit())
    agree(run(f"{line} full-sample"), ar.FullSampleAdjustment(log.y, log.arm, x).fit())
    crossed = ar.CrossFit(log.y, log.arm, x, folds=3, rng=1)
    agree(run(f"{line} cross-fit --folds 3 --seed 1"), crossed.fit())
    weighted = ar.AdaptiveWeights(log.y, log.arm, log.p, x)
    agree(run(f"{line} adaptive-weights --propensity p"), weighted.fit())


def test_a_design_is_replayed_on_its_own_covariates(run, log):
    design = ar.designs.PocockSimon(arms=(10, 2), covariates=["center"], p=0.7)
    plan = design.assign(log, rng=1)
    log.assign(arm=plan.arm).to_csv("log.csv", index=False)
    ran = run(f"{BASE} --formula y~1 --design pocock-simon --set arms=10,2 covariates=CENTER p=0.7")
    agree(ran, ar.AIPW(log.y, plan.arm, plan.propensity, arms=[10, 2]).fit())


def test_numeric_labels_are_ordered_as_numbers(run, log):
    log.assign(arm=log.arm.map({"a": 2, "b": 10})).to_csv("log.csv", index=False)
    assert run(f"{BASE} --formula y~1 --propensity 10=p_b").rows()[0]["term"] == "10 vs 2"


def test_a_warning_is_one_line_and_nan_is_null(run, log):
    ran = run(f"{BASE} --formula y~1 --propensity p --arms a,b,c")
    assert ran.rows()[1]["estimate"] is None
    assert ran.err.startswith("adaptrand: warning: ")
    assert ran.err.count("\n") == 1


def test_labels_stay_text_in_every_format(run, log):
    labels = ["'; --", "<b>", "=1+1", "a_b & c"]
    log.assign(arm=labels * 60).to_csv("log.csv", index=False)
    line = "analyze log.csv --formula y~1 --arm arm --estimator dim --format"
    terms = [f"{label} vs '; --" for label in labels[1:]]
    assert [row["term"] for row in run(f"{line} json").rows()] == terms
    assert all(term in run(f"{line} text").out for term in terms)
    _, *rows = csv.reader(io.StringIO(run(f"{line} csv").out))
    assert [row[0] for row in rows] == [terms[0], "'" + terms[1], terms[2]]
    assert all(float(row[5]) < 0 for row in rows)
    assert r"a\_b \& c" in run(f"{line} latex").out
    assert r"\textless{}b\textgreater{}" in run(f"{line} latex").out


@settings(derandomize=True)
@given(st.text("'=+-@ 1.ea\t", max_size=5))
def test_spreadsheet_escapes_can_be_undone(text):
    assert from_spreadsheet(to_spreadsheet(text)) == text


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--formula y~agee --propensity p", "Did you mean 'age'?"),
        ("--formula 'y ~ (age' --propensity p", "Cannot read the formula"),
        ("--formula y~. --propensity p", "name the covariates"),
        ("--formula y --propensity p", "has no '~'"),
        ("--formula y~ARM --propensity p", "is the arm"),
        ("--formula y~P --propensity p", "depends on the arm assigned"),
        ("--formula y~1", "needs --propensity"),
        ("--formula y~1 --propensity 1/3", "b=0.333333"),
        ("--formula y~1 --propensity c=p", "'c' is not an arm"),
        ("--formula y~1 --propensity p --estimator ipw --learner mean", "--learner does not apply"),
        ("--formula y~1 --propensity p --learner linear", "--learner linear needs covariates"),
        ("--formula y~1 --propensity p --alpha 5", "--alpha"),
        ("--formula y~1 --propensity p --contrast 1,2,3", "a number for each of the arms"),
        ("--formula y~1 --propensity p --output ./log.csv", "would overwrite an input"),
        ("--formula y~1 --propensity p --format xml", "invalid choice"),
        ("--formula y~1 --design Efron", "--set arms="),
        ("--formula y~1 --design Efronn", "Did you mean 'Efron'?"),
    ],
)
def test_refusals(run, log, flags, expected):
    assert expected in run(f"{BASE} {flags}").refusal()


def test_errors_name_lines_and_flags(run, log):
    log.loc[5, "y"] = np.nan
    log.to_csv("log.csv", index=False)
    line = f"{BASE} --formula y~1 --propensity p"
    assert "the outcome is missing at line 7. Correct it; --missing drop" in run(line).refusal()
    agree(run(f"{line} --missing drop"), ar.AIPW(log.y, log.arm, log.p, missing="drop").fit())


def test_the_output_file_sets_the_format(run, log):
    ran = run("analyze log.csv --formula y~1 --arm arm --propensity p -o out.json")
    assert ran == (0, "", "")
    assert json.loads(Path("out.json").read_text())[0]["term"] == "b vs a"


def test_missing_file_version_and_interrupt(run, monkeypatch):
    assert "log.csv" in run(BASE).refusal()
    assert run("--version") == (0, f"adaptrand {ar.__version__}\n", "")

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("adaptrand.cli._columns.read_file", interrupt)
    assert run(BASE) == (130, "", "adaptrand: error: Interrupted.\n")


def test_help_loads_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "adaptrand", "analyze", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--propensity" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "adaptrand" in loaded
    assert not loaded & {"scipy", "statsmodels", "formulaic", "sklearn", "openpyxl"}


@pytest.mark.skipif(os.name != "posix", reason="POSIX pipes")
def test_standard_input_and_a_closed_pipe(log):
    read, write = os.pipe()
    os.close(read)
    flags = ["--formula=y~1", "--arm=arm", "--propensity=p", "--format=csv"]
    done = subprocess.run(
        [sys.executable, "-m", "adaptrand", "analyze", "-", *flags],
        input=log.to_csv(index=False).encode(),
        stdout=write,
        stderr=subprocess.PIPE,
    )
    os.close(write)
    assert (done.returncode, done.stderr) == (141, b"adaptrand: error: Broken pipe.\n")


@pytest.mark.parametrize(
    ("flags", "options", "fit"),
    [
        ("lin", {}, {"cov_type": "HC2", "use_t": True}),
        ("lin --no-use-t", {}, {"cov_type": "HC2", "use_t": False}),
        ("full-sample --cov-type HC2 --use-t", {}, {"cov_type": "HC2", "use_t": True}),
        ("lin --cov-type superpopulation", {}, {"cov_type": "superpopulation"}),
        ("lin --weights w --missing-exog fill", {"weights": "w"}, {"use_t": True}),
        ("lin --clusters class", {"clusters": "class"}, {"cov_type": "CR2", "use_t": True}),
        ("dim --clusters class --use-t", {"clusters": "class"}, {"use_t": True}),
        ("dim --groups center --weights w", {"groups": "center", "weights": "w"}, {}),
        ("aipw --propensity b=p_b --cov-type pooled", {}, {"cov_type": "pooled"}),
        (
            "aipw --propensity b=p_b --order random --n-orders 3 --seed 1",
            {"order": "random", "n_orders": 3, "rng": 1},
            {},
        ),
    ],
)
def test_the_recommended_analyses(run, log, flags, options, fit):
    log["class"] = log["arm"] + (log.index // 20).astype(str)
    log.to_csv("log.csv", index=False)
    kind = {"dim": ar.DifferenceInMeans, "aipw": ar.AIPW}.get(flags.split()[0])
    formula = "y~1" if kind is ar.DifferenceInMeans else "y~age"
    columns = {"arm": "arm", "propensity": {"b": "p_b"} if kind is ar.AIPW else None}
    model = (kind or ar.FullSampleAdjustment).from_formula(formula, log, **columns, **options)
    ran = run(f"{BASE} --formula {formula} --estimator {flags}")
    agree(ran, model.fit(**fit))
    assert ran.err == ""


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--propensity p --clusters block", "--clusters does not apply"),
        ("--propensity p --cov-type HC2", "--cov-type"),
        ("--estimator lin --n-orders 4", "--n-orders does not apply"),
        ("--estimator lin --cov-type pooled", "--cov-type"),
    ],
)
def test_flags_of_another_estimator_are_refused(run, log, flags, expected):
    assert expected in run(f"{BASE} --formula y~age {flags}").refusal()
