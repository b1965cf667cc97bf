"""One rule for labels, by every way in: blanks are missing, and 3 and "3" are never two."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.exceptions import AmbiguousColumnWarning, InputError

N = 48
D = ar.designs
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.normal(size=N), "arm": np.arange(N) // 2 % 2})
OUTCOMES = RNG.normal(size=(N, 2))
ROLES = {"arm": "arm", "propensity": 0.5}
SCHOOLS = D.Clustered(D.CompleteRandomization(), by="x")


def stream(x, **roles):
    model, data = ar.StreamingIPW("y ~ 1", **ROLES, arms=[0, 1], **roles), DATA.assign(x=x)
    return model.update(data[:5]).update(data[5:]).fit()


WAYS = {
    "groups": lambda x: ar.IPW(DATA.y, DATA.arm, 0.5, groups=x),
    "clusters": lambda x: ar.DifferenceInMeans(DATA.y, DATA.arm, clusters=x),
    "by": lambda x: ar.IPW(DATA.y, DATA.arm, 0.5, by=x),
    "policy": lambda x: ar.IPW(DATA.y, DATA.arm, 0.5, policies={"rule": x}),
    "arm": lambda x: ar.IPW(DATA.y, x, 0.5, arms=["0", "1"]),
    "blocks": lambda x: D.CompleteRandomization().assign(groups=x),
    "strata": lambda x: D.PermutedBlocks().assign({"x": x}),
    "margins": lambda x: D.PocockSimon().propensities(DATA.arm, {"x": x}),
    "schools": lambda x: SCHOOLS.assign({"x": x}),
    "schools' strata": lambda x: D.Clustered(D.Efron(), "c").assign({"c": range(N), "x": x}),
    "simulate": lambda x: ar.simulate(D.Efron(), OUTCOMES, exog={"x": x}),
    "test": lambda x: ar.randomization_test(D.Efron(), DATA.y, DATA.arm, exog={"x": x}),
}


def labels_with(odd, usual=None):
    labels = list(usual or [str(i // 2 % 2) for i in range(N)])
    labels[5] = odd
    return labels


def container(kind, labels):
    if kind == "polars":
        return pytest.importorskip("polars").Series(labels)
    if kind == "dictionary":
        return pytest.importorskip("pyarrow").array(labels).dictionary_encode()
    return pd.Series(labels, dtype=kind)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("kind", "blank"),
    [
        (object, ""),
        ("string", " \t"),
        ("category", "\xa0"),
        ("polars", ""),
        ("dictionary", "\u200b"),
    ],
)
def test_a_blank_label_is_missing(way, kind, blank):
    with pytest.raises(InputError, match="is missing at row 5, where it is the blank"):
        WAYS[way](container(kind, labels_with(blank)))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("twin", [0, 0.0, Decimal(0)], ids=repr)
def test_a_value_beside_its_text_is_refused(way, kind, twin):
    with pytest.raises(InputError, match="at row 5 and '0' at row 0.* one type"):
        WAYS[way](container(kind, labels_with(twin)))


@pytest.mark.parametrize(
    "pair",
    [(3, "03"), (3, "3.0"), (True, "True"), (b"a", "a"), (dt.date(2026, 1, 2), "2026-01-02")],
)
def test_other_twins(pair):
    with pytest.raises(InputError, match="one type"):
        WAYS["blocks"](pd.Series(pair * 4, dtype=object))


def test_labels_of_several_types_that_say_different_things_are_taken():
    mixed = SCHOOLS.assign({"x": [7, "7b", "1.1", "1.10"] * 3}, rng=1)
    pd.testing.assert_frame_equal(mixed, SCHOOLS.assign({"x": list("abcd") * 3}, rng=1))


@pytest.mark.parametrize("role", ["groups", "by"])
def test_chunks_keep_the_rule(role):
    with pytest.raises(InputError, match="is missing at row 5"):
        stream(labels_with("", ["a"] * N), **{role: "x"})
    with pytest.raises(InputError, match="mixes labels"):
        stream([1] * 5 + ["1"] * (N - 5), **{role: "x"})


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("in_dask", [False, True])
def test_a_blank_arm_is_real_only_if_it_is_declared(kind, in_dask):
    def fit(labels, **options):
        data = DATA.assign(arm=pd.Series(labels, dtype=kind))
        if in_dask:
            data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
        return ar.IPW.from_formula("y ~ 1", data, **ROLES, **options).fit().params.iloc[0]

    with pytest.raises(InputError, match="missing at row 5.*arms="):
        fit(labels_with(""))
    expected = 2 * (DATA.y * (2 * DATA.arm - 1)).mean()
    assert fit(np.where(DATA.arm, "drug", ""), arms=["", "drug"]) == pytest.approx(expected)


def test_a_blank_category_that_no_unit_has_is_no_arm_or_subgroup():
    arm = pd.Categorical.from_codes(DATA.arm + 1, ["", "a", "b"])
    by = pd.Categorical.from_codes(np.arange(N) % 2 + 1, ["", "u", "v"])
    terms = ar.IPW(DATA.y, arm, 0.5, by=by).fit().params.index
    assert terms.tolist() == ["b vs a | by=u", "b vs a | by=v"]


def test_a_blank_that_a_design_lists_is_a_level():
    plan = D.Bernoulli(by="x", p={"": 0.2, "a": 0.7}).assign({"x": ["", "a"]})
    assert plan["p_1"].tolist() == [0.2, 0.7]


ANSWERS = DATA.assign(said=["yes", "no", "yes", "", "no", " "] * 8)
YES, BLANK = ANSWERS.said == "yes", ANSWERS.said.str.strip() == ""


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        ('I(said == "yes")', YES[~BLANK]),
        ('I(said.isin(["yes"]))', YES[~BLANK]),
        ('I(said.str.replace(" ", "") == "yes")', YES[~BLANK]),
        ('I(said.astype(object).replace("", np.nan) == "yes")', YES[~BLANK]),
        ('I(said.map({"yes": 1, "no": 0}).astype(float))', YES[~BLANK]),
        ('I(said.str.strip() == "")', BLANK),
        ("I(said.str.len() > 1)", ~BLANK),
    ],
)
def test_a_blank_answer_is_missing_unless_the_outcome_looks_for_it(kind, outcome, expected):
    data = ANSWERS.astype({"said": kind})
    model = ar.DifferenceInMeans.from_formula(f"{outcome} ~ 1", data, arm="arm", missing="drop")
    means = expected.groupby(DATA.arm).mean()
    np.testing.assert_allclose(model.fit("means").params, means)


def test_a_blank_outcome_is_not_dropped_unasked():
    with pytest.raises(InputError, match="missing at row 3"):
        ar.IPW.from_formula('I(said == "yes") ~ 1', ANSWERS, **ROLES)
    with pytest.raises(InputError, match="missing at row 5"):
        ar.IPW(labels_with(""), DATA.arm, 0.5)


def adjusted(term, x):
    model = ar.AIPW.from_formula(f"y ~ {term}", DATA.assign(x=x), **ROLES)
    return model.fit().params.iloc[0]


CODES = np.arange(N) % 3 + 1


@pytest.mark.parametrize("term", ["x", "I(x)", "Q('x')"])
@pytest.mark.parametrize("number", [int, float, Decimal])
def test_codes_held_as_objects_warn_and_name_both_spellings(term, number):
    x = pd.Series(map(number, CODES.tolist()), dtype=object)
    with pytest.warns(AmbiguousColumnWarning, match=r"C\(x\).*I\(x.astype\(float\)\)"):
        assert adjusted(term, x) == pytest.approx(adjusted("x", CODES))
    assert adjusted("I(x.astype(float))", x) == pytest.approx(adjusted("x", CODES))
    assert adjusted("C(x)", x) == pytest.approx(adjusted("x", CODES.astype(str)))


@pytest.mark.parametrize("values", [OUTCOMES[:, 0], np.arange(N), np.arange(N) % 2])
def test_objects_that_are_plainly_numbers_do_not_warn(values):
    assert adjusted("x", values.astype(object)) == pytest.approx(adjusted("x", values))


def test_decimals_outside_a_formula():
    doses = pd.DataFrame({"x": [Decimal(code) / 4 for code in CODES.tolist()]})
    with pytest.warns(AmbiguousColumnWarning, match="category"):
        ar.AIPW(DATA.y, DATA.arm, 0.5, doses)
    with pytest.warns(AmbiguousColumnWarning, match="category"):
        ar.Experiment.create(D.Atkinson()).assign(range(N), doses)
    plans = (D.PocockSimon().assign(x, rng=1) for x in (doses, {"x": CODES}))
    pd.testing.assert_frame_equal(*plans)
    trials = (ar.Experiment.create(D.PocockSimon(), rng=1) for _ in range(2))
    plans = (t.assign(range(N), x) for t, x in zip(trials, (doses, {"x": CODES}), strict=True))
    pd.testing.assert_frame_equal(*plans)


@pytest.mark.parametrize(
    "make",
    [lambda m: dt.date(2026, m, 1), lambda m: dt.datetime(2026, m, 1), dt.time, dt.timedelta],
)
def test_dates_held_as_objects_are_levels(make):
    x = pd.Series(map(make, CODES.tolist()), dtype=object)
    assert adjusted("x", x) == pytest.approx(adjusted("C(x)", CODES))


@pytest.mark.parametrize(
    "options",
    [
        {"propensity": {"b": 0.5}},
        {"propensity": {"a": 0.5, "b": 0.5}},
        {"propensity": np.full((N, 2), 0.5)},
        {"propensity": "shares", "groups": np.arange(N) // 4},
        {"propensity": 0.5, "predictions": {"a": 0, "b": 0}},
    ],
)
def test_a_filtered_categorical_arm_gets_a_remedy_that_works(options):
    arm = pd.Series(pd.Categorical.from_codes(DATA.arm, ["a", "b", "c"]))
    with pytest.raises(InputError, match=r"\['c'\].*arms=\['a', 'b'\].*remove_unused_categories"):
        ar.AIPW(DATA.y, arm, **options)
    expected = ar.AIPW(DATA.y, arm.astype(str), **options).fit().params
    assert ar.AIPW(DATA.y, arm, arms=["a", "b"], **options).fit().params.equals(expected)
    assert (
        ar.AIPW(DATA.y, arm.cat.remove_unused_categories(), **options).fit().params.equals(expected)
    )


def test_a_blank_level_does_not_move_the_reference():
    arm = pd.Categorical(["usual", "drug", "usual", "drug"], ["usual", "drug", ""])
    assert ar.DifferenceInMeans([1.0, 2, 3, 5], arm).arms == ("usual", "drug")
