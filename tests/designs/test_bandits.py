"""Bandits against plain twins that refit on the whole history at every unit."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from adaptrand.designs import EpsilonGreedy, LinearThompson, NeymanAllocation, Thompson
from adaptrand.designs._walk import take_step
from tests.designs.numbers import Given
from tests.designs.plain_best import beta_best, gaussian_best

ARMS = (0, 1, 2)
RULES = [
    (EpsilonGreedy, {"epsilon": 0.5, "decay": 0.3}),
    (Thompson, {"prior": [(0.5, 0.5), (1, 2), (3, 1)]}),
    (Thompson, {"exploration": True}),
    (Thompson, {"model": "gaussian", "sigma": 0.4, "prior": (0.5, 2)}),
    (LinearThompson, {"sigma": 0.4, "prior": (0.5, 2)}),
    (NeymanAllocation, {}),
]
SCHEDULES = [
    {},
    {"burn_in": 5, "batch": 4, "floor": 0.4, "floor_decay": 0.4},
    {"window": 7},
    {"mix": 0.3, "floor": 0.15},
    {"window": 3, "batch": 5},
    {"window": 9, "batch": 2, "floor": 0.2},
]
DESIGNS = [kind(arms=ARMS, **rule, **schedule) for kind, rule in RULES for schedule in SCHEDULES]
every_design = pytest.mark.parametrize("design", DESIGNS)


def units(n=24):
    rng = np.random.default_rng(0)
    site = [rng.choice(list("abcd")[: 1 + i // 6]) for i in range(n)]
    return pd.DataFrame({"site": site, "x": rng.normal(size=n)}), rng.integers(0, 3, (n, 3)) / 2


def twin_rule(design, t, x, past_x, arm, y):
    ys = [y[arm == z] for z in ARMS]
    if isinstance(design, EpsilonGreedy):
        means = np.array([own.mean() if len(own) else np.inf for own in ys])
        best, explore = means == means.max(), design.epsilon / t**design.decay
        return explore / 3 + (1 - explore) * best / best.sum()
    if isinstance(design, NeymanAllocation):
        freedom = np.array([max(len(own) - 1, 0) for own in ys])
        variance = np.array([own.var(ddof=1) if len(own) > 1 else 0 for own in ys])
        if not variance.any():
            return np.full(3, 1 / 3)
        pooled = np.average(variance, weights=freedom)
        sd = np.sqrt((freedom * variance + 4 * pooled) / (freedom + 4))
        return sd / sd.sum()
    priors = np.broadcast_to(design.prior, (3, 2))
    if design.sigma is None:
        p = beta_best(*(priors + np.array([(own.sum(), (1 - own).sum()) for own in ys])).T)
    else:
        posteriors = []
        for z, (mean, sd) in enumerate(priors):
            own = past_x[arm == z]
            cov = np.linalg.inv(own.T @ own / design.sigma**2 + np.eye(len(x)) / sd**2)
            beta = cov @ (own.T @ ys[z] / design.sigma**2 + np.eye(len(x))[0] * mean / sd**2)
            posteriors.append((x @ beta, np.sqrt(x @ cov @ x)))
        p = gaussian_best(*np.transpose(posteriors))
    return p * (1 - p) / (p @ (1 - p)) if design.exploration else p


def twin(design, exog, arm, y, i, start):
    """Unit i's law, in a batch that began at unit ``start``."""
    if i < design.burn_in:
        return np.full(3, 1 / 3)
    x = np.ones((len(arm), 1))
    if isinstance(design, LinearThompson):
        x = np.c_[x, pd.get_dummies(exog).to_numpy(float)]
    past = [j for j in range(start)[-(design.window or start) :] if not np.isnan(y[j])]
    p = twin_rule(design, i + 1, x[i], x[past], arm[past], y[past])
    p = design.mix / 3 + (1 - design.mix) * p
    floor = (design.floor or 0) / (i + 1) ** design.floor_decay
    scale = optimize.brentq(lambda c: np.maximum(floor, c * p).sum() - 1, 0, 2, xtol=1e-15)
    return np.maximum(floor, scale * p)


@every_design
def test_drawn_and_replayed_probabilities_match_the_twin(design):
    exog, table = units()
    plan = design.assign(exog, outcomes=table, rng=1)
    arm, y, logged = plan["arm"].to_numpy(), plan["y"].to_numpy(), plan.filter(like="p_")
    expected = [twin(design, exog, arm, y, i, i - i % design.batch) for i in range(len(y))]
    np.testing.assert_allclose(logged, expected, atol=1e-11)
    replayed = design.propensities(arm, exog, groups=plan["group"], endog=y)
    pd.testing.assert_frame_equal(replayed, logged, check_exact=True)


@pytest.mark.parametrize("design", [design for design in DESIGNS if design.batch == 1])
def test_groups_are_batches(design):
    exog, table = units()
    starts = np.repeat([0, 2, 3, 14], [2, 1, 11, 10])
    plan = design.assign(exog, groups=-starts, outcomes=table, rng=1)
    arm, y = plan["arm"].to_numpy(), plan["y"].to_numpy()
    expected = [twin(design, exog, arm, y, i, start) for i, start in enumerate(starts)]
    np.testing.assert_allclose(plan.filter(like="p_"), expected, atol=1e-11)


@every_design
def test_a_stored_state_continues_with_late_corrected_and_withdrawn_outcomes(design):
    exog, _ = units()
    rng, state = np.random.default_rng(2), design._begin(1)
    arm, y, features = np.zeros(len(exog), int), np.full(len(exog), np.nan), []
    for i in range(len(exog)):
        if i % design.batch == 0:
            y_at_batch = y.copy()
        unit = design._units(exog.iloc[[i]], None)
        run = design._assign(state, unit, Given(lambda k: rng.random((1, k))), None)
        arm[i] = run.arm[0, 0]
        features.append(design._encode(state, unit.covariates))
        expected = twin(design, exog, arm, y_at_batch, i, i - i % design.batch)
        np.testing.assert_allclose(run.marginals[0, 0], expected, atol=1e-11)
        for j in rng.integers(max(0, i - 10), i + 1, size=2):
            new = rng.choice([0, 0.5, 1, np.nan], size=(1, 1))
            design._learn(state, np.array([j]), features[j], arm[None, [j]], new, y[None, [j]])
            y[j] = new.item()
        for arrays in (state.paths, state.shared):
            for name, array in arrays.items():
                arrays[name] = np.array(json.loads(json.dumps(array.tolist(), allow_nan=False)))


@every_design
def test_paths_run_together_as_they_do_alone(design):
    exog, table = units(12)
    uniforms = np.random.default_rng(3).random((3, 12))

    def run(numbers):
        state, columns = design._begin(len(numbers)), iter(numbers.T)
        given = Given(lambda k: np.transpose([next(columns) for _ in range(k)]))
        return design._assign(state, design._units(exog, None), given, table).marginals

    np.testing.assert_array_equal(run(uniforms)[2:], run(uniforms[2:]))


@every_design
def test_settings_survive_json(design):
    assert type(design)(**json.loads(json.dumps(asdict(design)))) == design


@pytest.mark.parametrize("delta", [0.05, 0.2, 0.4])
def test_the_worse_arm_decays_as_a_power_of_time(delta):
    design = EpsilonGreedy(epsilon=2, decay=0.5 - delta, burn_in=50)
    plan, t = design.assign(outcomes=np.tile([0.0, 1.0], (80, 1)), rng=0), np.arange(1, 81)
    np.testing.assert_allclose(plan["p_0"], np.where(t > 50, t ** (delta - 0.5), 0.5))


@pytest.mark.parametrize(("last", "expected"), [(0.0, 0.5), (1e-10, 0.95)])
def test_only_rounding_counts_as_a_tie(last, expected):
    law = EpsilonGreedy().propensities([0, 0, 0, 1, 1], endog=[0.1, 0.2, -0.3, last, np.nan])
    assert law["p_1"].iloc[-1] == pytest.approx(expected)


def test_a_corrected_outlier_leaves_no_trace():
    design, one = Thompson(model="gaussian", sigma=1), np.ones((1, 1))
    state, unit = design._begin(1), (np.array([0]), np.empty((1, 0)), np.array([[0]]))
    for y, previous in [(0.1 * one, None), (1e17 * one, None), (0.2 * one, 1e17 * one)]:
        design._learn(state, *unit, y, previous)
    np.testing.assert_allclose(design._memory(state).totals()[0, 0], [0.3, 2])


@pytest.mark.parametrize(
    "design",
    [
        EpsilonGreedy(arms=ARMS, decay=500),
        Thompson(arms=ARMS, batch=500, floor=1e-300),
        Thompson(arms=ARMS, batch=500, exploration=True, floor=0.1, floor_decay=500),
        Thompson(arms=ARMS, batch=500, model="gaussian", sigma=1e-30, floor=1e-300),
        LinearThompson(arms=ARMS, batch=500, sigma=1e-6, floor=1e-300),
    ],
)
def test_overwhelming_evidence_leaves_every_arm_possible(design):
    exog, table = {"time": 1.7e9 + np.arange(1000.0)}, np.tile([0.0, 0.0, 1.0], (1000, 1))
    law = design.assign(exog, outcomes=table, rng=0).filter(like="p_").to_numpy()
    assert ((law >= 1e-12) & (law < 1)).all()
    np.testing.assert_allclose(law.sum(axis=1), 1, rtol=1e-14)
    assert law[-1, 2] == pytest.approx(0.5 if getattr(design, "exploration", False) else 1)


def test_outcomes_are_needed_only_past_the_burn_in_and_the_first_batch():
    assert (Thompson(burn_in=6).assign(n=6, rng=0)["propensity"] == 0.5).all()
    assert len(Thompson(batch=6).assign(n=6, rng=0)) == 6
    with pytest.raises(ValueError, match="adapts to outcomes"):
        Thompson(burn_in=6).assign(n=7)


def test_the_default_floor_can_decay():
    design = Thompson(model="gaussian", sigma=1e-3, floor_decay=0.5)
    law = design.propensities([0, 1, 1, 1], endog=[0, 1, 1, 1])
    assert law["p_0"].iloc[-1] == pytest.approx(0.05 / 2)


def test_bad_data_are_refused():
    with pytest.raises(ValueError, match=r"unit 1 .* is 1e\+300"):
        EpsilonGreedy().propensities([0, 1], endog=[1e300, 0])
    with pytest.raises(ValueError, match="in size at row 1"):
        LinearThompson(sigma=1, batch=2).assign([0, 1e200])
    with pytest.raises(ValueError, match=r"unit 2 .* is 1.5. The Beta model"):
        Thompson().propensities([0, 1, 0], endog=[1, 1.5, 0])
    with pytest.raises(ValueError, match=r"row 1. The Beta model"):
        Thompson().assign(outcomes=np.array([[0, 1], [1, -1]]))
    with pytest.raises(ValueError, match="both say where batches end"):
        Thompson(batch=2).assign(groups=[0, 0, 0])
    with pytest.raises(ValueError, match="Pass them as exog"):
        LinearThompson(sigma=1).assign(n=1)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (EpsilonGreedy, {"epsilon": 0}, "probability 0"),
        (EpsilonGreedy, {"epsilon": 1.5}, "It is a probability"),
        (EpsilonGreedy, {"epsilon": 2, "decay": 0.3}, "probability 0 at unit 1"),
        (EpsilonGreedy, {"epsilon": 9, "decay": 0.1, "burn_in": 50}, "at unit 51"),
        (EpsilonGreedy, {"decay": -1}, "decay must be"),
        (EpsilonGreedy, {"floor_decay": 0.5}, "no floor"),
        (EpsilonGreedy, {"covariates": ["x"]}, "uses no covariates"),
        (Thompson, {"floor": 0}, "positive floor"),
        (Thompson, {"floor": 0.6}, "more than 1/2"),
        (Thompson, {"window": 0}, "window must be"),
        (Thompson, {"model": "normal"}, "model must be"),
        (Thompson, {"model": "gaussian"}, "sigma must be"),
        (Thompson, {"sigma": 1}, "has no sigma"),
        (Thompson, {"prior": (0, 1)}, "prior's a"),
        (Thompson, {"prior": [(1, 1)] * 3}, "one such pair for each arm"),
        (Thompson, {"prior": {0: 1, 1: 2}}, "one such pair for each arm"),
        (Thompson, {"exploration": 0.1}, "True or False"),
        (LinearThompson, {"sigma": 1, "prior": (0, 0)}, "prior's sd"),
    ],
)
def test_bad_settings_are_refused(kind, settings, message):
    with pytest.raises(ValueError, match=message):
        kind(**settings)


@every_design
def test_cutting_the_loop_into_calls_changes_no_bit(design, monkeypatch):
    exog, table = units()
    whole = design.assign(exog, outcomes=table, rng=4)
    monkeypatch.setattr(type(design), "_steps_at_once", lambda *_: 1)
    pd.testing.assert_frame_equal(
        design.assign(exog, outcomes=table, rng=4), whole, check_exact=True
    )


@pytest.mark.parametrize("scale", [1, 1e3, 1e5, 1e8])
def test_collinear_regressions_stay_within_their_rounding_bound_of_lapack(scale):
    """At the larger scales the prior is lost in rounding, and eigenvalues are raised."""
    design, rng = LinearThompson(arms=ARMS, sigma=1, floor=1e-300), np.random.default_rng(5)
    x = scale * rng.normal(size=(40, 3))
    exog, table = pd.DataFrame(np.c_[x, x[:, 0] - x[:, 1]]), rng.normal(size=(40, 3))
    state = design._begin(1)
    for step in design._steps(state, design._units(exog, None)):
        _, whitened, effects = design._directions(design._memory(state).totals(), step.features)
        mean, sd = (
            (whitened[0, :, 0] * effects[0]).sum(1),
            np.linalg.norm(whitened[0, :, 0], axis=1),
        )
        draw = design._draw(state, step, Given(lambda k: rng.random((1, k))))
        error = np.abs(draw.marginals - gaussian_best(mean, sd)).max()
        assert error <= design._rounding_error(state, step).item() + 3e-12  # the least probability
        take_step(design, state, step, draw, table)


def test_a_damaged_state_is_refused_before_the_kernel_reads_it():
    design = Thompson(window=3)
    state, unit = design._begin(1), design._units(None, None, n=1)
    state.paths["ring_arm"][:] = 2
    with pytest.raises(ValueError, match="from 0 to 1"):
        design._assign(state, unit, Given(lambda k: np.zeros((1, k))), None)


def test_outcomes_recorded_together_are_summed_first_as_in_stored_experiments():
    design, y = Thompson(model="gaussian", sigma=1), np.array([[0.1, 1e10, 0.2]])
    state, units = design._begin(1), (np.arange(3), np.empty((3, 0)), np.zeros((1, 3), int))
    design._learn(state, *units, y)
    design._learn(state, *units, np.full((1, 3), np.nan), np.where(y > 1, y, np.nan))
    assert design._memory(state).totals()[0, 0].tolist() == [0.1 + 1e10 + 0.2 - 1e10, 2]
