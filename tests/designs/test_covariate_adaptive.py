import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from adaptrand.designs import Atkinson, Efron, HuHu, PairwiseSequential, PermutedBlocks, PocockSimon
from adaptrand.exceptions import ImpossibleAssignmentError
from tests.designs import plain_rules
from tests.designs.numbers import Given

CARAT = pd.read_csv(Path(__file__).parents[1] / "parity" / "inputs" / "carat.csv")
FACTORS = CARAT[["sex", "age", "site"]]
AB = ("A", "B")


def mixed_covariates(seed, n=41):
    rng = np.random.default_rng(seed)
    site = [*rng.choice(["a", "b"], n - 12), *rng.choice(["a", "b", "late"], 12)]
    exog = pd.DataFrame({"x": rng.normal(size=n), "flag": rng.integers(2, size=n), "site": site})
    return exog, pd.get_dummies(exog).to_numpy(float)


@pytest.mark.parametrize(
    ("column", "design", "counts"),
    [
        ("pocock_simon", PocockSimon(weights=(1, 2, 1), arms=AB), (294, 61, 45)),
        ("hu_hu", HuHu(margins=(0.1, 0.25, 0.15), arms=AB), (330, 57, 13)),
        ("stratified_efron", Efron(p=0.85, arms=AB), (186, 39, 175)),
    ],
)
def test_replays_sequences_drawn_by_carat(column, design, counts):
    law = design.propensities(CARAT[column], FACTORS)
    received = law["p_A"].where(CARAT[column] == "A", law["p_B"])
    assert tuple(np.isclose(received, p).sum() for p in (0.85, 0.15, 0.5)) == counts


def test_replays_blocks_drawn_by_carat():
    design = PermutedBlocks(arms=AB)
    law, blocks = design._replay_history(CARAT["stratified_blocks"], FACTORS, None, None)
    strata = FACTORS.groupby(list(FACTORS))
    assert (law == 0.5).all()
    assert (blocks == pd.factorize(strata.ngroup() * 1000 + strata.cumcount() // 4)[0]).all()
    with pytest.raises(ImpossibleAssignmentError):
        design.propensities(CARAT["stratified_efron"], FACTORS)


@pytest.mark.parametrize("criterion", ["variance", "range"])
@pytest.mark.parametrize("ratio", [(1, 1), (1, 1, 1), (3, 1), (2, 3, 1, 2)])
def test_pocock_simon_matches_its_definition(ratio, criterion):
    exog, weights = FACTORS[:60], (0.1, 0.2, 0.3)  # 0.1 + 0.2 must tie with 0.3
    design = PocockSimon(
        p=0.8, weights=weights, ratio=ratio, criterion=criterion, arms=range(len(ratio))
    )
    plan = design.assign(exog, rng=0)
    measure = plain_rules.variance if criterion == "variance" else plain_rules.spread
    cells = [([j], weight) for j, weight in enumerate(weights)]
    twin = plain_rules.minimization(exog.to_numpy(), list(plan["arm"]), cells, 0.8, ratio, measure)
    assert_allclose(plan.filter(regex="^p_"), twin)


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize(
    ("family", "cells"),
    [
        (Efron, [([0, 1], 1)]),
        (HuHu, [([], 0.2), ([0, 1], 0.3), ([0], 0.25), ([1], 0.25)]),
    ],
)
def test_efron_and_hu_hu_match_their_definitions(family, cells, k):
    exog = FACTORS[:60]
    plan = family(p=0.7, arms=range(k), covariates=["sex", "age"]).assign(exog, rng=1)
    twin = plain_rules.minimization(exog.to_numpy(), list(plan["arm"]), cells, 0.7, (1,) * k)
    assert_allclose(plan.filter(regex="^p_"), twin)


@pytest.mark.parametrize("seed", range(5))
def test_atkinson_matches_its_definition(seed):
    exog, x = mixed_covariates(seed)
    plan = Atkinson(floor=0.02).assign(exog, rng=seed)
    assert_allclose(plan["p_1"], plain_rules.atkinson(x, plan["arm"], 0.02), atol=1e-7)


def test_atkinson_floors_a_certain_arm_and_tosses_for_a_new_level():
    law = Atkinson().propensities([1, 0, 0], ["a", "a", "b"])
    assert_allclose(law["p_1"], [0.5, 0.05, 0.5])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("grouped", [False, True])
def test_pairwise_matches_its_definition(seed, grouped):
    exog, x = mixed_covariates(seed)
    groups = np.random.default_rng(seed).permutation(50)[:41] // 2 if grouped else None
    plan = PairwiseSequential().assign(exog, groups=groups, rng=seed)
    labels = groups if grouped else np.arange(41) // 2
    pairs = [np.flatnonzero(labels == label).tolist() for label in pd.unique(labels)]
    assert_allclose(plan["p_1"], plain_rules.pairwise(x, plan["arm"], pairs, 0.75))
    assert (plan["group"] == labels).all()


@pytest.mark.parametrize("design", [Atkinson(), PairwiseSequential()])
def test_units_of_measurement_and_redundant_columns_change_nothing(design):
    exog, _ = mixed_covariates(7)
    plan = design.assign(exog, rng=0)
    other = exog.assign(x=1e-9 * exog["x"], flag=1e9 - 3 * exog["flag"], again=exog["x"], one=1)
    assert_allclose(design.propensities(plan["arm"], other)["p_1"], plan["p_1"], atol=1e-8)


@pytest.mark.parametrize(
    "design",
    [Efron(), PocockSimon(), HuHu(), Atkinson(), PairwiseSequential(), PermutedBlocks()],
    ids=lambda design: type(design).__name__,
)
def test_continues_from_json_as_new_levels_arrive(design):
    exog = FACTORS[:30].assign(band=pd.cut(np.arange(30), 3))
    size = 2 if design._joint else 1
    state, generator, arms, laws = design._begin(1), np.random.default_rng(3), [], []
    for start in range(0, 30, size):
        units = design._units(exog[start : start + size], None)
        run = design._assign(state, units, Given(lambda k: generator.random((1, k))), None)
        arms.extend(run.arm[0])
        laws.extend(run.marginals[0, :, 1])
        words = json.loads(json.dumps(list(state.vocabulary)))
        state.vocabulary = {tuple(word): number for number, word in enumerate(words)}
    plan = design.assign(exog, rng=3)
    assert arms == list(plan["arm"])
    assert_allclose(laws, plan["p_1"], atol=1e-9)


def test_weights_by_name_choose_the_factors_and_survive_json():
    design = PocockSimon(weights={"site": 2, "sex": 1})
    assert design == PocockSimon(weights=(2, 1), covariates=("site", "sex"))
    assert PocockSimon(weights={"site": 2, "sex": 1}, covariates=["sex", "site"]).weights == (1, 2)
    assert {PocockSimon(**json.loads(json.dumps(asdict(design))))} == {design}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Efron(p=1), "positivity"),
        (lambda: Efron(p=0.4), "favour imbalance"),
        (lambda: PocockSimon(p=1), "positivity"),
        (lambda: HuHu(p=1), "positivity"),
        (lambda: PairwiseSequential(q=1), "positivity"),
        (lambda: Atkinson(floor=0), "positivity"),
        (lambda: Atkinson(arms=range(3)), "two arms"),
        (lambda: PairwiseSequential(arms=range(3)), "two arms"),
        (lambda: PocockSimon(criterion="sd"), "criterion"),
        (lambda: PocockSimon(weights=(0, 0)), "positive weight"),
        (lambda: PocockSimon(weights=(1, -1)), "Each entry of weights"),
        (lambda: PocockSimon(weights={"a": 1}, covariates=["b"]), "has the keys"),
        (lambda: PocockSimon(weights=(1, 2)).assign(FACTORS), "2 entries"),
        (lambda: HuHu(overall=0, stratum=0, margins=[0]), "all 0"),
        (lambda: HuHu().assign(n=4), "Pass them as exog"),
        (lambda: HuHu().assign({"sex": ["f", None]}), "'sex' is missing at row 1"),
        (lambda: Efron().assign({"bmi": [20.0, 21.5]}), "21.5 at row 1"),
        (lambda: Efron().assign({"id": range(60)}), "differs in every row"),
        (lambda: Efron().assign(groups=[1, 1]), "takes no groups"),
        (lambda: PairwiseSequential().assign([1, 2, 3], groups=[7, 7, 7]), "Group 7 has 3"),
        (lambda: PairwiseSequential().propensities([1, 1], [3, 4]), "Rows 0 and 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
