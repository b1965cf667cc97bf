"""Several arm columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import adaptrand as ar
from adaptrand import exceptions as ex

FACTORS = ["aspirin", "dose"]


def trial(n=240):
    """Simulated, with cells of unequal sizes."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"aspirin": rng.choice(["no", "yes"], n, p=[0.4, 0.6])})
    data["dose"] = pd.Categorical(rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"])
    data["diet"] = rng.integers(2, size=n)
    data["x"] = rng.normal(size=n)
    data["y"] = data["x"] + (data["aspirin"] == "yes") * data["dose"].cat.codes + rng.normal(size=n)
    return data


@pytest.mark.parametrize("factors", [FACTORS, [*FACTORS, "diet"]])
def test_the_terms_are_those_of_a_regression_on_centred_indicators(factors):
    data = trial()
    blocks = []
    for name in factors:
        levels = pd.get_dummies(data[name], prefix=name, dtype=float)
        centred = (levels - 1 / levels.shape[1]).iloc[:, 1:]
        data = data.join(centred)
        blocks.append(f"({' + '.join(centred)})")
    ols = smf.ols(f"y ~ {' * '.join(blocks)}", data).fit(cov_type="HC2")

    results = ar.model("y ~ 1", data, arm=factors).fit("factorial")
    names = results.params.index.str.replace(r"\[(\w+) vs \w+\]", r"_\1", regex=True)
    assert len(names) == len(ols.params) - 1
    np.testing.assert_allclose(results.params, ols.params[names], rtol=1e-9)
    np.testing.assert_allclose(results.bse, ols.bse[names], rtol=1e-9)


def test_main_effects_come_first_and_follow_a_categoricals_order():
    assert ar.model("y ~ x", trial(), arm=FACTORS).fit("factorial").params.index.tolist() == [
        "aspirin[yes vs no]",
        "dose[mid vs low]",
        "dose[high vs low]",
        "aspirin[yes vs no]:dose[mid vs low]",
        "aspirin[yes vs no]:dose[high vs low]",
    ]


def test_every_way_in_gives_the_same_terms(tmp_path):
    data = trial()
    results = ar.AIPW(data["y"], data[FACTORS], 1 / 6, by=data["diet"]).fit("factorial")
    named = ar.AIPW.from_formula("y ~ 1", data, arm=FACTORS, propensity=1 / 6, by="diet")
    results.save(tmp_path / "results")
    for other in named.fit("factorial"), ar.Results.load(tmp_path / "results"):
        pd.testing.assert_frame_equal(other.tidy(), results.tidy())
    assert results.t_test("aspirin[yes vs no] | diet=0 = 0").effect == results.params.iloc[0]


def test_a_list_of_one_name_is_that_column():
    assert ar.model("y ~ x", trial(), arm=["aspirin"]).arms == ("no", "yes")


def test_a_reference_is_set_by_a_categorical():
    with pytest.raises(ex.InputError, match="categorical whose first level"):
        ar.model("y ~ x", trial(), arm=FACTORS).fit("factorial", reference="yes")


def test_an_empty_cell_is_named():
    data = trial().query("not (aspirin == 'yes' and dose == 'mid')")
    with pytest.raises(ex.InputError, match="No unit was assigned aspirin=yes & dose=mid"):
        ar.model("y ~ x", data, arm=FACTORS)


def test_a_cell_that_lost_its_outcomes_is_named():
    data = trial()
    data.loc[(data["aspirin"] == "no") & (data["dose"] == "high"), "y"] = np.nan
    with pytest.warns(ex.UnequalLossWarning), pytest.raises(ValueError, match="no & dose=high"):
        ar.model("y ~ x", data, arm=FACTORS, missing="drop")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"arm": "aspirin"}, "needs several arm columns"),
        ("y ~ x", {"arm": FACTORS, "by": "dose"}, "by is the arm"),
        ("y ~ dose", {"arm": FACTORS}, "'dose' is the arm"),
        ("y ~ x", {"arm": ["aspirin", "dosis"]}, "no column 'dosis'. Did you mean 'dose'"),
        ("y ~ x", {"arm": ["aspirin", "gap"]}, "factor 'gap'.*missing at row 5"),
        ("y ~ x", {"arm": ["aspirin", "aspirin"]}, "aspirin"),
        ("y ~ 1", {"arm": ["aspirin", "x"]}, "480 combinations"),
        ("y ~ x", {"arm": FACTORS, "arms": ["a", "b"]}, "make its column a categorical"),
    ],
)
def test_bad_input(formula, options, message):
    data = trial().assign(gap=lambda d: d["diet"].mask(d.index == 5))
    with pytest.raises(ValueError, match=message):
        ar.model(formula, data, **options).fit("factorial")
