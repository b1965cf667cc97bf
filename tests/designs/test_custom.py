from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.designs import Custom
from adaptrand.exceptions import ImpossibleAssignmentError, TooManyPathsError
from tests.designs.catalogue import CASES


def test_the_rule_sees_the_past_and_the_arriving_covariates():
    seen = []

    def rule(history):
        seen.append((list(history.arm), list(history.endog), len(history.exog), history.x["age"]))
        return {"b": 0.25, "a": 0.75}

    design, exog = Custom(rule, arms=("a", "b")), pd.DataFrame({"age": [30, 40, 50]})
    assert design.propensities(list("bab"), exog, endog=[1, 2, 3])["p_b"].tolist() == [0.25] * 3
    assert seen == [([], [], 0, 30), (["b"], [1], 1, 40), (["b", "a"], [1, 2], 2, 50)]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda h: 1 / (3 - h.t), "1.0 at row 2. Every arm needs"),
        (lambda h: [0.5, 0.4], "sum to 1"),
        (lambda h: {0: 0.5, 2: 0.5}, "each of the arms"),
        (lambda h: None, "each of the arms"),
        (lambda h: 0.5 + h.endog.sum(), "Pass outcomes="),
        (lambda h: h.x["age"], "Pass exog"),
        (lambda h: h.arm.fill(0) or 0.5, "read-only"),
    ],
)
def test_a_bad_rule_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        Custom(rule).assign(n=3)


def halves(history):
    size = len(history.x)
    options = [np.isin(range(size), chosen) for chosen in combinations(range(size), size // 2)]
    return options, np.full(len(options), 1 / len(options))


def test_a_block_rule_sees_interleaved_blocks_in_order_of_assignment():
    seen = []

    def rule(h):
        seen.append((list(h.arm), list(h.endog), list(h.exog["age"]), h.x["age"].to_dict()))
        return {("a", "b"): 0.75, ("b", "a"): 0.25, ("a", "a"): 0}

    design, exog = Custom(rule, blocks=True, arms=("a", "b")), {"age": [30, 40, 50, 60]}
    law = design.propensities(list("baab"), exog, groups=list("zyzy"), endog=[1, 2, 3, 4])
    assert law["p_b"].tolist() == [0.25, 0.25, 0.75, 0.75]
    assert seen == [([], [], [], {0: 30, 2: 50}), (["b", "a"], [1, 3], [30, 50], {1: 40, 3: 60})]
    assert design.assign(exog, groups=list("zyzy"), outcomes=np.eye(4, 2))["group"].sum() == "zyzy"
    with pytest.raises(ImpossibleAssignmentError, match="Block 'y'"):
        design.propensities(list("baaa"), exog, groups=list("zyzy"), endog=[1, 2, 3, 4])


def test_paths_and_marginals_of_blocks_match_a_plain_twin():
    case = CASES["custom, blocks"]
    outcomes, exog, groups = case.population(6)
    paths = ar.exact_distribution(case.design, outcomes, exog=exog, groups=groups)
    assert len(paths.probability) == 2**6
    for number, arm in enumerate(map(np.array, product((0, 1), repeat=6))):
        y, chance, marginals = outcomes[range(6), arm], 1, []
        for t in (0, 3):
            past = SimpleNamespace(arm=arm[:t], endog=y[:t], x=exog[t : t + 3])
            listed = list(zip(*case.design.rule(past), strict=True))
            chance *= sum(p for option, p in listed if (option == arm[t : t + 3]).all())
            marginals += [sum(p for option, p in listed if option[i]) for i in range(3)]
        trial = paths.trial(number)
        assert trial["arm"].tolist() == arm.tolist()
        assert paths.probability[number] == pytest.approx(chance, abs=1e-12)
        np.testing.assert_allclose(trial["p_1"], marginals, rtol=0, atol=1e-12)


@pytest.mark.parametrize("groups", [None, [0, 1] * 4])
def test_listed_halves_are_complete_randomization(groups):
    arm, y = [0, 1, 1, 0, 1, 1, 0, 0], np.random.default_rng(0).normal(size=8)
    designs = Custom(halves, blocks=True), ar.designs.CompleteRandomization()
    mine, built_in = (ar.randomization_test(d, y, arm, groups=groups, exact=True) for d in designs)
    assert mine.pvalue == pytest.approx(built_in.pvalue)
    assert designs[0].traits.joint
    assert not Custom(halves).traits.joint


def test_blocks_are_the_groups_of_a_simulation():
    table, groups = np.random.default_rng(0).normal(size=(40, 2)), np.arange(40) // 2

    def grouped(trial):
        return ar.IPW(trial["y"], trial["arm"], trial["propensity"], groups=groups).fit()

    options = {"groups": groups, "replications": 5, "rng": 0}
    design = Custom(halves, blocks=True)
    named, by_hand = (ar.simulate(design, table, {"x": e}, **options) for e in ("ipw", grouped))
    pd.testing.assert_frame_equal(named.draws, by_hand.draws, rtol=1e-9)


def test_too_many_listed_paths_are_refused():
    with pytest.raises(TooManyPathsError):
        ar.exact_distribution(Custom(halves, blocks=True), np.zeros((8, 2)), max_paths=69)


SWAP = [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((SWAP, [0.5, 0.4]), "sum to 0.9"),
        ((SWAP, [1.5, -0.5]), "-0.5 for assignment 1"),
        ((SWAP, [np.nan, 1]), "nan for assignment 0"),
        ((SWAP, [np.inf, 1]), "inf for assignment 0"),
        ((SWAP, [1]), "shape"),
        (SWAP, "shape"),
        (([[0, 1], [1]], [0.5, 0.5]), "shape"),
        ({}, "shape"),
        (0.5, "float of another form"),
        (([[0, 1], [2, 0]], [0.5, 0.5]), "unknown arm 2"),
        (([[0, 1], [None, 0]], [0.5, 0.5]), "unknown arm"),
        (([[0, 1], [1, 1]], [0.5, 0.5]), "row 3 no chance of arm 0"),
        ((SWAP, [1, 0]), "row 2 no chance of arm 1"),
        ((SWAP, [1, 1e-30]), "row 2 no chance of arm 1"),
    ],
)
def test_a_bad_block_is_named(given, message):
    design = Custom(lambda h: given if h.t else (SWAP, [0.5, 0.5]), blocks=True)
    with pytest.raises(ValueError, match=f"block 'late'.*{message}"):
        design.assign(groups=["early", "early", "late", "late"])
