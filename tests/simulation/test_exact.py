import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand.exceptions import TooManyPathsError
from tests.designs.catalogue import CASES


def test_the_theory_of_a_bandit_equals_the_papers_closed_forms():
    case = CASES["epsilon-greedy"]
    outcomes = case.population(6)[0]
    paths = ar.exact_distribution(case.design, outcomes)
    theory = paths.theory("mean", start=1)

    def fit(trial):
        model = ar.AIPW(trial["y"], trial["arm"], trial[["p_0", "p_1"]], start=1)
        return model.fit("means", cov_type="score")

    def predictions(trial):
        return fit(trial).predictions.to_numpy()

    def v_check(trial):
        a = outcomes - predictions(trial)
        return (np.diag((a**2 / trial[["p_0", "p_1"]]).sum()) - a.T @ a) / 6

    def variance(function):
        return (paths.expect(lambda t: function(t) ** 2) - paths.expect(function) ** 2).max(axis=1)

    assert_allclose(theory.V_check[21], v_check(paths.trial(21)))
    assert_allclose(theory.V, paths.expect(v_check))
    assert_allclose(theory.V / 6, paths.cov(fit))
    assert_allclose(theory.S, np.cov(outcomes.T))
    assert_allclose(theory.omega_t, variance(predictions), atol=1e-12)
    assert_allclose(theory.v_t, variance(lambda t: 1 / t[["p_0", "p_1"]].to_numpy()), atol=1e-12)
    assert_allclose(theory.e_t, [0.5, 0.5, *(0.25 * np.arange(3, 7) ** -0.3)])


@pytest.mark.parametrize("name", ["rerandomization, odd blocks", "permuted blocks", "pairwise"])
def test_the_theory_of_groups(name):
    outcomes, exog, groups = CASES[name].population(7)
    paths = ar.exact_distribution(CASES[name].design, outcomes, exog=exog, groups=groups)
    theory, n_groups = paths.theory(), paths.trial(0)["group"].nunique()

    def estimated(trial):
        model = ar.IPW(trial["y"], trial["arm"], trial[["p_0", "p_1"]], groups=trial["group"])
        return model.fit("means").cov_params().to_numpy()

    assert_allclose(theory.V / n_groups, paths.cov("ipw", "means"), atol=1e-12)
    assert_allclose(n_groups * paths.expect(estimated), theory.V + theory.S, atol=1e-12)


def test_paths_of_an_enumerated_block_equal_those_of_a_listed_one(monkeypatch):
    outcomes, exog, groups = CASES["rerandomization"].population(10)

    def paths():
        design = CASES["rerandomization"].design
        return ar.exact_distribution(design, outcomes, exog=exog, groups=groups)

    listed = paths()
    monkeypatch.setattr("adaptrand.designs._rerandomization.design.MAX_LISTED_CELLS", 0)
    assert paths().arm.equals(listed.arm)
    assert_allclose(paths().probability, listed.probability)


def test_too_many_paths_are_refused():
    with pytest.raises(TooManyPathsError, match="at least 1e301 paths, and max_paths is 100,000"):
        ar.exact_distribution(ar.designs.Efron(), np.ones((1000, 2)))
    design, x = ar.designs.SequentialRerandomization(threshold=1), np.arange(24.0)
    with pytest.raises(TooManyPathsError):
        ar.exact_distribution(design, np.ones((24, 2)), exog=x)
