"""The vignettes run, and the checks in those on the theory fail when a formula is broken."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from adaptrand import Results
from adaptrand.designs import Design
from adaptrand.inference.core import Scores
from adaptrand.inference.core.covariances import across_groups
from adaptrand.learners import RunningMean

VIGNETTES = Path(__file__).parents[1] / "vignettes"


@pytest.fixture
def run(monkeypatch, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    monkeypatch.setenv("ADAPTRAND_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    yield lambda name: runpy.run_path(str(VIGNETTES / f"{name}.py"), run_name="__main__")
    pyplot.close("all")


def scoring(patch, change):
    original = Scores.__init__
    patch.setattr(Scores, "__init__", lambda self, log: original(self, change(log)))


def clipped_weights(patch):
    scoring(patch, lambda log: replace(log, propensity=np.maximum(log.propensity, 0.2)))


def fair_coin_assumed(patch):
    scoring(patch, lambda log: replace(log, propensity=np.full_like(log.propensity, 0.5)))


def one_degree_of_freedom(patch):
    original = Results.conf_region
    patch.setattr(
        Results, "conf_region", lambda *args: replace(original(*args), critical_value=1.96**2)
    )


def learner_peeks(patch):
    original = RunningMean.predict

    def predict(*args, **kwargs):
        # The next unit's prediction has seen this unit's outcome.
        return np.roll(original(*args, **kwargs), -1, axis=0)

    patch.setattr(RunningMean, "predict", predict)


def predictions_not_subtracted(patch):
    patch.setattr(across_groups.RESIDUAL, "with_predictions", True)


def half_logged_for_all(patch):
    original = Design._plan
    patch.setattr(
        Design, "_plan", lambda *args: original(*args).assign(propensity=0.5, p_0=0.5, p_1=0.5)
    )


def groups_ignored(patch):
    scoring(patch, lambda log: replace(log, group_starts=np.arange(log.n_units + 1), grouped=False))


def window_ignored(patch):
    original = RunningMean.begin
    patch.setattr(RunningMean, "begin", lambda self, *sizes: original(RunningMean(), *sizes))


def divisors(patch, kind, divisor):
    original = kind.standard

    def standard(self, sums, own):
        return original(self, sums, own)._replace(divisor=divisor(sums))

    patch.setattr(kind, "standard", standard)


def divisor_t(patch):
    divisors(patch, across_groups.AcrossGroups, lambda sums: sums.weight**2)


def unnormalised_b(patch):
    divisors(patch, across_groups.BWeighted, lambda sums: 1)


# Each fault, with the part of the vignette's line that must catch it.
FAULTS = [
    ("theorem_1", clipped_weights, "expected, Y.mean"),
    ("theorem_2", fair_coin_assumed, "paths.probability @ small"),
    ("theorem_3", one_degree_of_freedom, "distances"),
    ("theorem_4", learner_peeks, "mean, Y.mean"),
    ("theorem_5", predictions_not_subtracted, "interval"),
    ("theorem_6", half_logged_for_all, "logged"),
    ("theorem_6", groups_ignored, "fit.bse"),
    ("conditions", window_ignored, "moved"),
    ("conservative_variances", divisor_t, "cov_params"),
    ("conservative_variances", predictions_not_subtracted, "gap.mean"),
    ("unequal_blocks", unnormalised_b, "V + excess"),
]


@pytest.mark.parametrize(
    ("name", "fault", "check"), FAULTS, ids=[f"{name}-{f.__name__}" for name, f, _ in FAULTS]
)
def test_a_broken_formula_fails_the_vignette(run, monkeypatch, name, fault, check):
    fault(monkeypatch)
    with pytest.raises(AssertionError) as failure:
        run(name)
    in_vignette = [entry for entry in failure.traceback if Path(entry.path).parent == VIGNETTES]
    assert check in str(in_vignette[-1].statement)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in VIGNETTES.glob("*.py")))
def test_the_vignette_runs(run, name):
    run(name)
