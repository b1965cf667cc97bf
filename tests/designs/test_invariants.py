"""What must hold for every design."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar
from adaptrand.simulation._population import Population
from tests.designs.catalogue import CASES

every_design = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def test_the_catalogue_has_every_design():
    exported = {getattr(ar.designs, name) for name in ar.designs.__all__}
    concrete = {
        c for c in exported if issubclass(c, ar.designs.Design) and not inspect.isabstract(c)
    }
    assert concrete == {type(case.design) for case in CASES.values()}


@every_design
def test_probabilities_are_a_positive_law_and_replay_exactly(case):
    outcomes, exog, groups = case.population(41)
    design = pickle.loads(pickle.dumps(case.design))
    plan = design.assign(exog, groups=groups, outcomes=outcomes, rng=1)
    table = plan[[f"p_{arm}" for arm in design.arms]]
    assert (table > 0).all(axis=None)
    assert_allclose(table.sum(axis=1), 1, atol=1e-12)
    assert plan["propensity"].tolist() == [table.at[i, f"p_{z}"] for i, z in plan["arm"].items()]
    replayed = design.propensities(plan["arm"], exog, groups=groups, endog=plan["y"])
    pd.testing.assert_frame_equal(replayed, table, check_exact=True)

    logged = ar.IPW(plan["y"], plan["arm"], table, groups=plan["group"]).fit()
    by_design = ar.IPW(plan["y"], plan["arm"], design, groups=plan["group"], design_exog=exog)
    pd.testing.assert_frame_equal(by_design.fit().tidy(), logged.tidy())


@every_design
def test_a_groups_law_ignores_the_future(case):
    outcomes, exog, groups = case.population(120)
    other_outcomes, other_exog, _ = case.population(120, seed=1)
    other_exog["sex"] = other_exog["sex"].replace("m", "new")
    plan = case.design.assign(exog, groups=groups, outcomes=outcomes, rng=1)
    # The outcomes of the last group that is compared are in the future too.
    outcomes[59:], exog = other_outcomes[59:], pd.concat([exog[:60], other_exog[60:]])
    changed = case.design.assign(exog, groups=groups, outcomes=outcomes, rng=1)
    pd.testing.assert_frame_equal(changed[:60].drop(columns="y"), plan[:60].drop(columns="y"))


def small(case):
    return case.population(7 if len(case.design.arms) == 2 else 5)


@every_design
def test_ipw_is_unbiased_over_all_paths(case):
    outcomes, exog, groups = small(case)
    paths = ar.exact_distribution(case.design, outcomes, exog=exog, groups=groups)
    assert paths.probability.sum() == pytest.approx(1, abs=1e-12)
    assert_allclose(paths.mean("ipw", "means"), outcomes.mean(axis=0), rtol=0, atol=1e-10)
    # Unit by unit too, which no cancelling of errors can pass.
    received = np.eye(outcomes.shape[1])[paths._run.arm]
    assert_allclose(np.tensordot(paths.probability, received / paths._run.marginals, 1), 1)


@every_design
def test_draws_match_the_probabilities_in_frequency(case):
    outcomes, exog, groups = small(case)
    draws = 1000 if isinstance(case.design, ar.designs.Custom) else 4000  # its rule is in Python
    population = Population.read(case.design, outcomes, exog, groups)
    listed, probability = population.enumerate(10**5)
    drawn = population.draw([1, 2], range(draws))

    digits = outcomes.shape[1] ** np.arange(len(outcomes))
    size = outcomes.shape[1] ** len(outcomes)
    expected = draws * np.bincount(listed.arm @ digits, probability, size)
    seen = np.bincount(drawn.arm @ digits, minlength=size)
    assert not seen[expected == 0].any()
    common = expected >= 5
    cells = [np.append(x[common], x[~common].sum()) for x in (seen, expected)]
    cells = [x[cells[1] > 0] for x in cells]
    assert stats.chisquare(*cells).pvalue > 0.001 / len(CASES)

    excess = np.eye(outcomes.shape[1])[drawn.arm] - drawn.marginals
    z = excess.sum(axis=0) / np.sqrt((drawn.marginals * (1 - drawn.marginals)).sum(axis=0))
    assert np.abs(z).max() < stats.norm.isf(0.0005 / z.size / len(CASES))
