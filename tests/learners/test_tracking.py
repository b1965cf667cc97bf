"""Tracking against a plain twin, enumeration and the default learners."""

import copy
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand._kernels.tracking import Trackers
from adaptrand.learners import Linear, RunningMean, Tracking, resolve
from tests.inference import twin
from tests.learners import drift
from tests.learners.trials import simulate

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")

RATES = [1 / 1024, 1 / 256, 1 / 64, 1 / 16]
seeded = settings(max_examples=25, deadline=None, derandomize=True)


def drifting(seed, n=150, n_arms=2, largest=1, covariates=True, rise=12):
    trial = simulate(seed, n, n_arms=n_arms, largest=largest)
    y = trial.y + np.linspace(0, rise, n)
    return trial._replace(y=y, exog=trial.exog if covariates else None)


trials = st.builds(
    drifting,
    seed=st.integers(0, 10**6),
    n_arms=st.sampled_from([2, 3, 40]),
    largest=st.sampled_from([1, 3, 12]),
    covariates=st.booleans(),
    rise=st.sampled_from([0, 4, 30]),
)


def group_labels(trial):
    return np.repeat(np.arange(len(trial.starts) - 1), np.diff(trial.starts))


def one_tracker(trial, rate, covariate_part):
    made = np.zeros_like(covariate_part)
    level = trial.y[0]
    offsets = np.zeros(trial.n_arms)
    for first, end in pairwise(trial.starts):
        made[first:end] = level + offsets + covariate_part[first:end]
        for i in range(first, end):
            z = trial.arm[i]
            error = trial.y[i] - level - offsets[z] - covariate_part[i, z]
            level += max(rate, 1 / (i + 1)) * error
            offsets[z] += error / (np.sum(trial.arm[: i + 1] == z) + 4)
    return made


def slow_twin(trial):
    """The docstring's formula: every candidate predicts every unit, and then each group chooses."""
    means = twin.running_mean(trial.y, trial.arm, group_labels(trial), trial.n_arms)
    steady = means if trial.exog is None else Linear().predict(*trial)
    candidates = [steady] + [one_tracker(trial, rate, steady - means) for rate in RATES]
    rows = np.arange(len(trial.y))
    squares = np.array([(trial.y - made[rows, trial.arm]) ** 2 for made in candidates])
    chosen = np.zeros_like(means)
    for first, end in pairwise(trial.starts[1:]):
        losses = squares[:, trial.starts[1] : first].sum(axis=1)
        losses[0] *= 1 - 2 / first
        chosen[first:end] = candidates[losses.argmin()][first:end]
    return chosen


@seeded
@given(trials)
def test_the_kernel_agrees_with_its_twin(trial):
    np.testing.assert_allclose(Tracking().predict(*trial), slow_twin(trial), atol=1e-10)


@pytest.mark.parametrize("rise", [0.6, 2, 8, 100])
def test_they_agree_once_every_rate_has_taken_over(rise):
    trial = drifting(0, 2500, covariates=False, rise=rise)
    np.testing.assert_allclose(Tracking().predict(*trial), slow_twin(trial), atol=1e-10)


@seeded
@given(trials, st.floats(0, 0.99))
def test_no_look_ahead(trial, where):
    group = int(where * (len(trial.starts) - 1))
    first, end = trial.starts[group : group + 2]
    later = np.arange(len(trial.y)) >= first
    other = trial._replace(
        y=np.where(later, -50 * trial.y, trial.y),
        arm=np.where(later, trial.arm[::-1], trial.arm),
    )
    before = Tracking().predict(*trial)
    np.testing.assert_array_equal(Tracking().predict(*other)[:end], before[:end])


@seeded
@given(trials, st.floats(0, 1), st.sampled_from([copy.deepcopy, pickle.dumps]))
def test_chunks_copies_and_pickles_change_nothing(trial, share, keep):
    x, arm, y, starts, n_arms = trial
    cuts = np.union1d(starts[np.random.default_rng(0).random(len(starts)) < share], [0, len(y)])
    state = Tracking().begin(n_arms, 0 if x is None else 3)
    parts = []
    for a, b in pairwise(cuts):
        own_starts = starts[(starts >= a) & (starts <= b)] - a
        chunk = (None if x is None else x[a:b], arm[a:b], y[a:b], own_starts)
        kept = keep(state)
        state.run(*chunk)  # must leave the kept one as it was
        state = pickle.loads(kept) if isinstance(kept, bytes) else kept
        parts.append(state.run(*chunk))
    np.testing.assert_array_equal(np.vstack(parts), Tracking().predict(*trial))


@seeded
@given(trials, st.sampled_from([0, -7, 1e9]), st.sampled_from([1e-30, -1, 3.7, 1e30]))
def test_predictions_follow_the_origin_and_scale(trial, shift, scale):
    moved = Tracking().predict(*trial._replace(y=(trial.y + shift) * scale))
    later = slice(trial.starts[1], None)
    # Adding the shift rounds each outcome, and predictions may be off by a few such roundings.
    tolerance = 1e-10 + 16 * np.spacing(abs(shift))
    expected = Tracking().predict(*trial)[later]
    np.testing.assert_allclose(moved[later] / scale - shift, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("start", ["backfill", 2.0])
def test_contrasts_keep_their_digits_far_from_zero(covariates, start):
    trial = drifting(1, 2000, covariates=covariates)

    def fit(shift):
        first = start if start == "backfill" else start + shift
        model = ar.AIPW(
            trial.y + shift, trial.arm, 0.5, trial.exog, learner="tracking", start=first
        )
        return model.fit().tidy()[["estimate", "std.error"]]

    np.testing.assert_allclose(fit(1e9), fit(0), rtol=0, atol=np.spacing(1e9))


@pytest.mark.parametrize("covariates", [False, True])
def test_a_large_steady_effect_leaves_the_default_predictions(covariates):
    trial = drifting(0, covariates=covariates, rise=0)
    trial = trial._replace(y=trial.y + 100 * trial.arm)
    default = Linear() if covariates else RunningMean()
    np.testing.assert_array_equal(Tracking().predict(*trial), default.predict(*trial))


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("largest", [1, 5])
def test_paths_are_predicted_as_single_fits(covariates, largest):
    x, _, y, starts, n_arms = drifting(0, n_arms=3, largest=largest, covariates=covariates)
    rng = np.random.default_rng(1)
    arms = rng.integers(n_arms, size=(9, len(y)))
    ys = y + rng.normal(size=arms.shape)
    singly = [Tracking().predict(x, *path, starts, n_arms) for path in zip(arms, ys, strict=True)]
    together = Tracking().predict_paths(x, arms, ys, starts, n_arms)
    np.testing.assert_allclose(together, singly, atol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
@pytest.mark.parametrize("groups", [None, "g"])
def test_a_stream_gives_the_fit_in_memory(formula, groups):
    trial = drifting(0, 400, largest=6)
    data = pd.DataFrame({"y": trial.y, "x": trial.exog[:, 0], "arm": trial.arm})
    data["g"] = group_labels(trial)
    options = {"arm": "arm", "propensity": 0.5, "groups": groups, "learner": "tracking"}
    stream = ar.StreamingAIPW(formula, arms=[0, 1], **options)
    for first, end in pairwise([0, 1, 8, 200, 400]):
        stream = pickle.loads(pickle.dumps(stream.update(data[first:end])))
    whole = ar.AIPW.from_formula(formula, data, **options)
    pd.testing.assert_frame_equal(stream.fit().tidy(), whole.fit().tidy(), rtol=1e-9)


def favour_the_leader(history):
    """The chance of arm 1 depends on every earlier outcome."""
    lead = np.sum(np.where(history.arm == 1, 1, -1) * history.endog)
    return 0.7 if lead > 0 else 0.35


def favour_the_leader_in_blocks(history):
    chance = favour_the_leader(history)
    return {(0, 1): chance / 2, (1, 0): 0.4, (1, 1): 0.6 - chance / 2}


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("start", ["backfill", 0.0])
def test_aipw_is_exactly_unbiased(covariates, grouped, start):
    n = 10 if grouped else 8
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"x": rng.normal(size=n)})
    potential = rng.normal(size=(n, 2)) + x.to_numpy() + 3 * np.arange(n)[:, None]
    groups = np.arange(n) // 2 if grouped else None
    rule = favour_the_leader_in_blocks if grouped else favour_the_leader
    design = ar.designs.Custom(rule, blocks=grouped)
    exact = ar.exact_distribution(design, potential, groups=groups)

    def estimates(learner):
        def model(log):
            options = {"learner": learner, "groups": groups, "start": start, "arms": [0, 1]}
            exog = x if covariates else None
            fit = ar.AIPW(log["y"], log["arm"], log["propensity"], exog, **options).fit()
            # A path that left an arm empty has no params, but its scores count all the same.
            return np.diff(fit.scores.mean())

        return exact.estimates(model).to_numpy().ravel()

    tracked = estimates("tracking")
    assert exact.probability @ tracked == pytest.approx(np.diff(potential).mean(), abs=1e-12)
    assert not np.allclose(tracked, estimates(None))  # the trackers did take over


def test_the_interval_of_the_readme_is_a_quarter_shorter():
    rng = np.random.default_rng(0)
    spend = np.linspace(10, 20, 2000) + rng.normal(0, 3, 2000)
    bandit = ar.designs.Thompson(arms=["old", "new"], model="gaussian", sigma=5, floor=0.15)
    log = bandit.assign(outcomes={"old": spend, "new": spend + 1}, rng=rng)

    def error(learner):
        model = ar.AIPW(log["y"], log["arm"], {"new": log["p_new"]}, learner=learner)
        return model.fit(cov_type="pooled").bse.item()

    assert error("tracking") <= 0.75 * error("mean")


def assert_precision(case, most, replications):
    found = drift.compare(case, replications)
    assert found.ratio <= most
    # Where the default falls short too, as with a handful of events, the learner is not the cause.
    expected = min(0.95, found.default_coverage)
    assert found.coverage >= expected - 3 * np.sqrt(expected * (1 - expected) / replications)


@pytest.mark.parametrize("n_covariates", [0, 3])
@pytest.mark.parametrize(("shape", "most"), [("none", 1.02), ("trend", 0.75)])
def test_precision(n_covariates, shape, most):
    assert_precision(drift.Case(2000, drift=shape, n_covariates=n_covariates), most, 60)


@pytest.mark.slow
@pytest.mark.parametrize("case", drift.STEADY, ids=str)
def test_precision_without_drift_at_length(case):
    assert_precision(case, 1.02, 1000)


def test_its_name():
    assert resolve("tracking", False) == resolve("tracking", True) == Tracking()
    with pytest.raises(ValueError, match="tracking"):
        resolve("trend", False)


def test_too_many_covariates():
    trial = simulate(0, 10, n_covariates=2001)
    with pytest.raises(ValueError, match="learner='tracking' takes at most 2000"):
        ar.AIPW(trial.y, trial.arm, 0.5, trial.exog, learner="tracking")
    with pytest.raises(ValueError, match="learner='tracking' takes at most 2000"):
        Tracking().begin(2, 2001)


def test_the_kernel_refuses_what_is_out_of_bounds():
    _, arm, y, starts, _ = simulate(0, 10)
    with pytest.raises(ValueError, match="regression must"):
        Trackers(2).run(np.zeros((9, 2)), arm, y, starts)
    with pytest.raises(ValueError, match="out of range"):
        Trackers(2).run(None, arm + 1, y, starts)


@pytest.mark.parametrize("size", [1e200, 1e308])
def test_losses_that_overflow_leave_the_running_mean(size):
    trial = drifting(0, covariates=False)
    trial = trial._replace(y=size * np.sign(trial.y - 6))
    np.testing.assert_array_equal(Tracking().predict(*trial), RunningMean().predict(*trial))
