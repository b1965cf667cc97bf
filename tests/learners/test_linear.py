import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand.learners import Linear, RunningMean
from adaptrand.learners._resolve import resolve
from tests.learners.precision import CASES, compare
from tests.learners.trials import simulate
from tests.real_data import load


def twin(x, arm, y, starts, n_arms):
    """The recipe in docs/learners.md, refitted from the raw rows each time."""
    n_covariates, predictions = x.shape[1], np.zeros((len(y), n_arms))
    fits, due, record = {}, np.zeros(n_arms), np.zeros((n_arms, 2))

    def linear_part(z, rows):
        fit = fits[z]
        return np.clip((x[rows] - fit["centre"]) @ fit["slopes"], -fit["range"], fit["range"])

    for i, z in enumerate(arm):
        if i and i in starts:
            rows = slice(i, starts[starts > i][0])
            predictions[rows] = y[:i].mean()
            for k, fit in fits.items():
                predictions[rows, k] = fit["mean"] + fit["factor"] * linear_part(k, rows)
        if z in fits:
            part = linear_part(z, i)
            record[z] += part * (y[i] - fits[z]["mean"]), part**2
        own = np.flatnonzero(arm[: i + 1] == z)
        n = len(own)
        if n >= due[z]:
            due[z] = n + 1 + max(n, min(16 * n, n_covariates)) // 32
            sd = x[: i + 1].std(axis=0) if i else np.ones(n_covariates)
            u = (x[own] - x[own].mean(axis=0)) / sd
            gram = u.T @ u + (n_covariates + 1) ** 2 / n * np.eye(n_covariates)
            agreement, energy = record[z] + 10 * record[z, 1] / n
            fits[z] = {
                "mean": y[own].mean(),
                "centre": x[own].mean(axis=0),
                "slopes": np.linalg.solve(gram, u.T @ (y[own] - y[own].mean())) / sd,
                "range": np.ptp(y[own]),
                "factor": np.clip(agreement / energy, 0, 1) if energy else 0,
            }
    return predictions


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 40]), st.integers(2, 4), st.integers(1, 9))
def test_matches_the_twin(seed, n_covariates, n_arms, largest):
    trial = simulate(seed, 150, n_covariates, n_arms, largest)
    np.testing.assert_allclose(Linear().predict(*trial), twin(*trial), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "atol"),
    [
        (np.asfortranarray, 0),
        (lambda x: x[::-1].copy()[::-1], 0),
        (lambda x: x * [1e-200, 1, 1e200], 1e-10),
        (lambda x: x + 1e9, 1e-4),  # the covariates themselves are rounded to 1e-7
    ],
)
def test_layout_scale_and_origin_do_not_matter(change, atol):
    trial = simulate(1, 2000)
    changed = Linear().predict(*trial._replace(exog=change(trial.exog)))
    np.testing.assert_allclose(changed, Linear().predict(*trial), rtol=0, atol=atol)


AWKWARD = {
    "constant": lambda x, t: np.full(len(x), 0.1),
    "collinear": lambda x, t: x[:, 0] - 3 * x[:, 1],
    "rare dummy": lambda x, t: t % 1500 == 1400,
    "jitter, then a jump": lambda x, t: 1e-9 * np.sin(t) + (t == 1500),
    "near copy, then not": lambda x, t: x[:, 0] + 1e-7 * np.sin(t) + (t > 1500),
    "wild first value": lambda x, t: np.where(t == 0, 1e12, np.sin(t)),
    "overflowing": lambda x, t: np.where(t < 9, 1e-200, 1e200) * np.sin(t),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_an_awkward_covariate_does_no_harm(kind):
    x, arm, y, *_ = simulate(2, 4000)
    wider = np.column_stack([x, AWKWARD[kind](x, np.arange(len(y)))])
    plain, awkward = (ar.AIPW(y, arm, 0.5, exog).fit().bse.item() for exog in (x, wider))
    assert awkward < 1.05 * plain


def test_more_covariates_than_units():
    x, arm, y, *_ = simulate(3, 100, 300)
    assert ar.AIPW(y, arm, 0.5, x).fit().bse.item() < 1.05 * ar.AIPW(y, arm, 0.5).fit().bse.item()


def test_a_window_follows_a_change_of_slope():
    x, arm, y, *_ = simulate(4, 4000)
    y[2000:] -= 4 * x[2000:, 0]
    whole, recent = (ar.AIPW(y, arm, 0.5, x, learner=Linear(w)).fit() for w in (None, 200))
    assert recent.bse.item() < 0.7 * whole.bse.item()


@pytest.mark.parametrize("learner", [None, "mean", Linear(100), RunningMean(100)], ids=str)
def test_adding_a_million_to_the_outcome_changes_nothing(learner):
    x, arm, y, *_ = simulate(5, 600, n_arms=3)
    near, far = (ar.AIPW(y + c, arm, 1 / 3, x, learner=learner).fit() for c in (0, 1e6))
    np.testing.assert_allclose([far.params, far.bse], [near.params, near.bse], rtol=0, atol=1e-6)


def test_it_is_the_default_with_covariates_and_needs_them():
    assert resolve(None, True) == resolve("linear", True) == Linear()
    with pytest.raises(ValueError, match="needs covariates"):
        resolve("linear", False)
    with pytest.raises(ValueError, match="at most 2000"):
        Linear().begin(2, 2001)


@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
@pytest.mark.parametrize("replications", [60, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("n", "n_covariates", "r_squared", "bound"), CASES)
def test_precision_and_coverage(n, n_covariates, r_squared, bound, replications):
    found = compare(n, n_covariates, r_squared, replications)
    assert found.ratio < bound + 3 * found.ratio_se
    assert found.coverage > 0.94 - 3 * np.sqrt(0.94 * 0.06 / replications)


def test_actg175_is_as_precise_as_lm_lin():
    formula = "cd420 ~ cd40 + cd80 + age + wtkg + karnof + preanti + symptom"
    model = ar.AIPW.from_formula(formula, load("actg175"), arm="treat", propensity={1: 0.75})
    assert model.fit().bse.item() == pytest.approx(5.2024880869, rel=0.05)  # R's estimatr


@settings(max_examples=60, deadline=None)
@given(
    n=st.integers(1, 200),
    width=st.integers(1, 6),
    n_arms=st.integers(2, 4),
    group_size=st.sampled_from([1, 3, 20]),
    levels=st.sampled_from([1, 2, 3, 10**6]),
    seed=st.integers(0, 2**32),
)
def test_many_paths_at_once_equal_one_at_a_time(n, width, n_arms, group_size, levels, seed):
    rng = np.random.default_rng(seed)
    x = 0.1 * rng.integers(levels, size=(n, width))
    arm = rng.choice(n_arms, size=(19, n), p=rng.dirichlet(np.ones(n_arms)))
    y = 10 * x[:, 0] / levels + arm + rng.normal(size=arm.shape)
    starts = np.append(np.arange(0, n, group_size), n)
    alone = [Linear().predict(x, *path, starts, n_arms) for path in zip(arm, y, strict=True)]
    together = Linear().predict_paths(x, arm, y, starts, n_arms)
    np.testing.assert_allclose(together, alone, rtol=0, atol=1e-9)
