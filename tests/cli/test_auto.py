"""``--estimator auto``, strata, families and factors, against the explicit calls in Python."""

import shlex
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import designs
from tests.designs.catalogue import CASES, Case
from tests.experiment.test_auto import run as run_experiment

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
ANALYZE = "analyze trial.csv"
LONG = "it's the length-of-stay $HOME " * 4 + "end"


@pytest.fixture
def trial(run):
    """Simulated, with a column of arms for each of several designs."""
    rng = np.random.default_rng(0)
    n = 240
    df = pd.DataFrame({"age": rng.uniform(20, 70, n), "site": rng.choice(list("xyz"), n)})
    df["sex"] = rng.choice(["f", "m"], n)
    df["school"] = np.arange(n) // 6
    df["t"] = rng.permutation(n)
    df["arm"] = rng.choice(["a", "b"], n)
    df["dose"] = rng.choice([5, 10], n)
    df["q"] = np.linspace(0.15, 0.85, n)[df["t"]]
    df["tilted"] = np.where(rng.random(n) < df["q"], "b", "a")
    df["by_school"] = np.array(["a", "b"])[rng.permutation(40) % 2][df["school"]]
    in_time = df.sort_values("t")
    df["blocks"] = designs.PermutedBlocks(covariates=["site"]).assign(in_time, rng=1)["arm"]
    df["y"] = df["age"] / 10 + rng.normal(size=n)
    df["cured"] = np.where(rng.random(n) < df["age"] / 90, "well", "ill")
    df["ward"] = np.where(np.arange(n) < 2, "lone" + df["arm"], df["site"])
    df["arm,dose"] = df["tilted"]
    df[LONG] = df["age"]
    df.to_csv("trial.csv", index=False)
    return df


def agree(ran, results):
    assert results.bse.notna().all()
    found = pd.DataFrame(ran.rows())
    expected = results.tidy()
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-9, check_dtype=False)


def printed_flags(summary):
    """As a real shell splits them, when they are pasted."""
    if shutil.which("sh") is None:
        pytest.skip("needs a POSIX shell")
    lines = summary.partition("The explicit flags are:\n")[2].splitlines()
    last = next(i for i, line in enumerate(lines) if not line.endswith("\\"))
    script = "printf '%s\\n' " + "\n".join(lines[: last + 1])
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=True)
    return done.stdout.splitlines()


def require_same_by_printed_flags(run, file, flags):
    ran = run(f"analyze {file} --estimator auto {flags}")
    assert ran.status == 0, ran.err
    assert "from_formula" not in ran.out
    explicit = printed_flags(ran.out)
    assert "auto" not in explicit
    found = run(f"analyze {file} {shlex.join(explicit)} --format json").rows()
    expected = run(f"analyze {file} --estimator auto {flags} --format json").rows()
    pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected), rtol=1e-9)


BLOCKS = designs.PermutedBlocks(covariates=["site"])
SCHOOLS = designs.Clustered(designs.CompleteRandomization(arms=("a", "b")), by="school")
CALLS = [
    ("y ~ 1", "arm", "", {}),
    ("y ~ 1", "arm", "--missing-exog fill --seed 1 --start backfill", {}),
    ("y ~ age + sex", "arm", "--no-interact", {"interact": False}),
    ("y ~ age", "arm", "--strata site --interact", {"strata": "site", "interact": True}),
    ("y ~ age", "arm", "--strata SITE,sex", {"strata": ["site", "sex"]}),
    ("y ~ 1", "arm", "--strata ward", {"strata": "ward"}),
    ("y ~ 1", "arm", "--strata ward --incomplete drop", {"strata": "ward", "incomplete": "drop"}),
    ("y ~ 1", "arm", "--groups site", {"strata": "site"}),
    ("y ~ 1", "arm", "--groups site --propensity shares", {"strata": "site"}),
    ("y ~ age", "by_school", "--groups school", {"clusters": "school"}),
    ("y ~ age", "by_school", "--clusters school", {"clusters": "school"}),
    ("y ~ age", "arm", "--by sex --weights age", {"by": "sex", "weights": "age"}),
    ("y ~ 1", "arm", "--policy all=b --policy none=a", {"policies": {"all": "b", "none": "a"}}),
    ("y ~ age", "arm", "--learner linear --strata site", {"learner": "linear", "strata": "site"}),
    ("y ~ age", "arm", "--folds 3 --seed 0", {"folds": 3, "rng": 0}),
    ("y ~ 1", "arm", "--normalize", {"normalize": True}),
    (f"y ~ `{LONG}` + sex", "arm", "", {}),
    (
        "cured ~ age",
        "arm",
        "--event well --family binomial",
        {"event": "well", "family": "binomial"},
    ),
    ("y ~ age", "tilted", "--propensity b=q --order t", {"propensity": {"b": "q"}, "order": "t"}),
    (
        "y ~ age",
        "by_school",
        "--propensity 1/2 --clusters school --learner mean",
        {"propensity": 0.5, "groups": "school", "learner": "mean"},
    ),
    (
        "y ~ age",
        "blocks",
        "--design PermutedBlocks --set covariates=site --order t",
        {"propensity": BLOCKS, "order": "t"},
    ),
    (
        "y ~ age",
        "by_school",
        "--design CompleteRandomization --set arms=a,b --clusters school",
        {"propensity": SCHOOLS},
    ),
]


@pytest.mark.parametrize(("formula", "arm", "flags", "options"), CALLS)
def test_auto_is_the_model_and_its_flags_run(run, trial, formula, arm, flags, options):
    flags = f"--formula {shlex.quote(formula)} --arm {arm} {flags}"
    expected = ar.model(formula, trial, arm=arm, **options).fit()
    agree(run(f"{ANALYZE} --estimator auto {flags} --format json"), expected)
    require_same_by_printed_flags(run, "trial.csv", flags)


@pytest.mark.parametrize(
    ("flags", "of_fit"),
    [
        ("--cov-type HC2", {"cov_type": "HC2", "use_t": True}),
        ("--no-use-t", {"cov_type": "HC2-BM", "use_t": False}),
        ("--contrast -1,2", {"contrast": [-1, 2], "cov_type": "HC2-BM", "use_t": True}),
    ],
)
def test_flags_override_the_advised_interval(run, trial, flags, of_fit):
    flags = f"--formula 'y ~ age' --arm arm {flags}"
    expected = ar.FullSampleAdjustment(trial["y"], trial["arm"], trial["age"]).fit(**of_fit)
    agree(run(f"{ANALYZE} --estimator auto {flags} --format json"), expected)
    require_same_by_printed_flags(run, "trial.csv", f"{flags} --alpha 0.2 --alternative less")


@pytest.mark.parametrize(
    ("flags", "options", "of_fit"),
    [
        ("lin --strata site", {"strata": "site"}, {"use_t": True}),
        ("full-sample --strata site", {"strata": "site"}, {}),
        ("lin --no-interact", {"interact": False}, {"cov_type": "HC2", "use_t": True}),
        ("full-sample --family poisson", {"family": "poisson"}, {}),
    ],
)
def test_the_regressions_take_the_same_flags(run, trial, flags, options, of_fit):
    formula = "I(y ** 2) ~ age"
    expected = ar.FullSampleAdjustment.from_formula(formula, trial, arm="arm", **options)
    ran = run(f"{ANALYZE} --formula '{formula}' --arm arm --format json --estimator {flags}")
    agree(ran, expected.fit(**of_fit))


def test_several_arm_columns_make_a_factorial_design(run, trial):
    flags = "--formula 'y ~ age' --arm dose,arm --contrast factorial"
    model = ar.model("y ~ age", trial, arm=["dose", "arm"])
    agree(run(f"{ANALYZE} --estimator auto {flags} --format json"), model.fit("factorial"))
    require_same_by_printed_flags(run, "trial.csv", flags)
    weighted = ar.AIPW.from_formula("y ~ age", trial, arm=["dose", "arm"], propensity=0.25)
    agree(run(f"{ANALYZE} {flags} --propensity 1/4 --format json"), weighted.fit("factorial"))


def test_a_column_may_have_a_comma_in_its_name(run, trial):
    command = f"{ANALYZE} --formula 'y ~ 1' --estimator dim --format json"
    agree(run(f"{command} --arm arm,dose"), ar.DifferenceInMeans(trial["y"], trial["tilted"]).fit())
    flags = "--formula 'y ~ 1' --arm arm --strata '\"arm,dose\",sex'"
    require_same_by_printed_flags(run, "trial.csv", flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--estimator dim --strata site", "--strata does not apply to --estimator dim"),
        ("--propensity 1/2 --family binomial", "--family does not apply to --estimator aipw"),
        ("--propensity 1/2 --no-interact", "--no-interact does not apply"),
        ("--estimator dim --incomplete pool", "--incomplete does not apply"),
        ("--estimator auto --incomplete pool", "--incomplete is for strata"),
        ("--estimator auto --interact", "--interact is for the slopes of covariates"),
        ("--estimator lin --strata site --no-interact", "--no-interact is for the slopes"),
        ("--estimator lin --strata ward", "pass --incomplete pool"),
        ("--estimator auto --strata site,SITE", "names a column twice"),
        ("--estimator auto --strata site,cite", "--strata: the file has no column 'cite'"),
        ("--estimator auto --normalize --family poisson", "--family does not apply to IPW"),
        ("--estimator auto --arm tilted --propensity b=q --strata site", "--strata is for a regr"),
        ("--estimator dim --order random", "--order random serves a learner"),
        ("--estimator auto --contrast factorial", "as --arm FIRST,SECOND"),
        ("--estimator auto --arm dose,arm --arms a,b", "--arms cannot go with several"),
        ("--estimator auto --arm dose,arm --design Efron", "--design cannot go with several"),
        ("--estimator lin --formula y~age --learner mean --no-interact", "or --no-interact,"),
    ],
)
def test_refusals_name_flags(run, trial, flags, message):
    assert message in run(f"{ANALYZE} --formula 'y ~ 1' --arm arm {flags}").refusal()


def test_a_column_of_chances_that_no_flag_names_gives_a_warning(run, trial):
    command = f"{ANALYZE} --formula 'y ~ 1' --arm tilted --estimator auto"
    trial["problem"] = ["1,234", "none"] * 120
    trial["property"] = 7
    trial["p_mixed"] = ["50%", "0.5"] * 120
    trial.to_csv("trial.csv", index=False)
    assert run(command)[::2] == (0, "")
    trial.rename(columns={"q": "Prob_B"}).to_csv("trial.csv", index=False)
    (warning,) = run(command).err.splitlines()
    assert "'Prob_B' looks like probabilities" in warning and "as --propensity" in warning


EXPERIMENTS = CASES | {"one by one": Case(designs.CompleteRandomization(), 1)}


@pytest.mark.parametrize(
    "name",
    [
        *("rerandomization", "clusters, rerandomized", "clusters, blocks", "clusters, bandit"),
        *("complete", "one by one", "permuted blocks", "Pocock-Simon", "pairwise", "Neyman"),
    ],
)
@pytest.mark.parametrize("formula", [None, "y ~ 1"])
def test_an_experiment_file(run, name, formula):
    experiment = run_experiment(EXPERIMENTS[name], path="t.db")
    experiment.withdraw(3)
    flags = "--missing drop" + (f" --formula '{formula}'" if formula else "")
    expected = experiment.model(formula, estimator="auto", missing="drop").fit()
    agree(run(f"analyze t.db --estimator auto {flags} --format json"), expected)
    require_same_by_printed_flags(run, "t.db", flags)


def test_an_experiment_file_takes_strata_and_refuses_other_estimators(run):
    log = run_experiment(CASES["Pocock-Simon"], path="t.db").log()
    expected = ar.FullSampleAdjustment(
        log["y"], log["arm"], log["age"], strata=log[["site", "sex"]]
    )
    for estimator, cov_type in ("auto", "hybrid"), ("lin", "within"):
        flags = f"--formula y~age --strata Site,sex --estimator {estimator}"
        agree(
            run(f"analyze t.db {flags} --format json"), expected.fit(cov_type=cov_type, use_t=True)
        )
    assert "For --folds, run" in run("analyze t.db --estimator auto --folds 2").refusal()
