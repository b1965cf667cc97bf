"""Which guard runs for which model and covariance, with a reason for every gap.

Each guard has data that should set it off. Those go through every way of fitting them, which must
then tell the user, or refuse the covariance by name, or be listed among the guard's gaps.
"""

import re
import warnings
from fnmatch import fnmatch
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import exceptions as ex
from adaptrand.inference.core import COVARIANCES
from adaptrand.inference.guards import GUARDS


def in_memory(kind, formula="y ~ 1", **own):
    return lambda data, **given: kind.from_formula(formula, data, arm="arm", **own | given)


def streamed(kind, formula):
    def model(data, arms=None, **given):
        arms = arms or sorted(set(data["arm"]))
        return kind(formula, arm="arm", arms=arms, **given).update(data[:7]).update(data[7:])

    return model


difference = partial(in_memory, ar.DifferenceInMeans)
regression = partial(in_memory, ar.FullSampleAdjustment, "y ~ x")
MODELS = {
    "IPW": in_memory(ar.IPW),
    "AIPW": in_memory(ar.AIPW, "y ~ x"),
    "stream IPW": streamed(ar.StreamingIPW, "y ~ 1"),
    "stream AIPW": streamed(ar.StreamingAIPW, "y ~ x"),
    "AdaptiveWeights": in_memory(ar.AdaptiveWeights, "y ~ x"),
    "fixed difference": difference(),
    "fixed difference, weights": difference(weights="one"),
    "fixed difference, clusters": difference(clusters="unit"),
    "fixed difference, blocks": difference(groups="half"),
    "fixed difference, blocks of clusters": difference(groups="half", clusters="unit"),
    "fixed regression": regression(),
    "fixed regression, clusters": regression(clusters="unit"),
    "fixed regression, common slopes": regression(interact=False),
    "fixed regression, blocks": regression(strata="half"),
    "fixed CrossFit": in_memory(ar.CrossFit, "y ~ x", rng=0),
    "fixed CrossFit, Bonferroni": in_memory(ar.CrossFit, "y ~ x", rng=0, bonferroni=True),
}


def trial(counts=(100, 100)):
    """A sound simulated trial with these numbers in its arms, half of each in either block."""
    rng, n = np.random.default_rng(0), sum(counts)
    arm = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    data = pd.DataFrame({"arm": arm, "x": rng.normal(size=n), "y": 5 + rng.normal(size=n)})
    data["half"] = data.groupby("arm").cumcount() % 2
    return data.assign(p=np.bincount(arm)[arm] / n, one=1.0, unit=np.arange(n))


def drawn(chances):
    """The same with independent draws, from a table of chances."""
    rng, chances = np.random.default_rng(0), np.asarray(chances)
    data = trial((len(chances),)).assign(arm=rng.multinomial(1, chances).argmax(axis=1))
    data["half"] = data.groupby("arm").cumcount() % 2
    return data.assign(p=chances[data.index, data["arm"]])


def changed(data, rows, **values):
    data.loc[rows(data), list(values)] = list(values.values())
    return data


def two_chances(p):
    return np.column_stack([1 - np.asarray(p), p])


def starved(n, floor):
    return drawn(two_chances(np.where(np.arange(n) < n / 10, 0.5, floor)))


def blocks_without_an_arm():
    data = trial((60, 60, 60))
    extra = trial((6, 6)).assign(half=2, unit=lambda d: -1 - d["unit"])
    return pd.concat([data.sort_values("half", kind="stable"), extra], ignore_index=True)


class Case(NamedTuple):
    data: object
    told: type
    #: From a pattern of "model: covariance" to the reason why those ways stay silent.
    gaps: dict
    model: dict = {}  # noqa: RUF012
    fit: dict = {}  # noqa: RUF012
    words: str = ""


NO_COVARIATES = dict.fromkeys(["IPW:*", "stream IPW:*", "fixed difference*"], "has no covariates")
NO_LEARNER = dict.fromkeys(["IPW:*", "stream IPW:*", "fixed*"], "nothing is learnt in order")
NO_WEIGHTS = {"fixed*": "does not weight by the propensity, and warns that it varies"}
NO_UNITS = {"stream*": "keeps no units, and its summary says that this was not checked"}
REPLAYED = {"propensity": ar.designs.Efron(covariates=())}

TABLE = {
    "the order of a replay": Case(
        lambda: trial().sort_values("arm"),
        ex.SortedByArmError,
        {
            "stream*": "refuses a design as its propensity",
            "fixed *, blocks*": "a sorted table looks like sorted blocks, if they are few",
        },
        REPLAYED,
    ),
    "covariates that leak": Case(
        lambda: trial().assign(x=lambda d: d["y"]), ex.LeakingCovariateError, NO_COVARIATES
    ),
    "subgroups and policies that leak": Case(
        lambda: trial().assign(high=lambda d: d["y"] > 5),
        ex.PossibleLeakWarning,
        {},
        {"by": "high"},
    ),
    "the sample ratio": Case(
        lambda: trial((140, 60)).assign(p=0.5),
        ex.PropensityWeightWarning,
        {},
    ),
    "arms that were closed": Case(
        lambda: drawn([[1 / 3] * 3] * 150 + [[0.5, 0.5, 0]] * 150),
        ex.PositivityWarning,
        {},
    ),
    "unequal loss of outcomes": Case(
        lambda: changed(trial(), lambda d: (d["arm"] == 1) & (d["x"] > 0.3), y=np.nan),
        ex.UnequalLossWarning,
        {},
        {"missing": "drop"},
    ),
    "positivity": Case(
        blocks_without_an_arm,
        ex.PositivityWarning,
        {
            "fixed*": "refuses a block that lacks an arm, or takes no blocks",
        },
        {"groups": "half"},
        words="leaves none",
    ),
    "the order of learning": Case(
        lambda: trial().sort_values("y"), ex.SortedByOutcomeWarning, NO_LEARNER
    ),
    "extreme weights": Case(
        lambda: changed(trial(), lambda d: d.index == 9, p=1e-5),
        ex.ExtremeWeightWarning,
        NO_WEIGHTS,
    ),
    "empty arms and variances of 0": Case(
        lambda: trial().assign(y=0.0), ex.ZeroVarianceWarning, {}
    ),
    "small subgroups": Case(
        lambda: trial().assign(rare=lambda d: d.index == 9),
        ex.SmallSubgroupWarning,
        {},
        {"by": "rare"},
    ),
    "ratios that have no value": Case(
        lambda: changed(trial(), lambda d: d["arm"] == 1, y=0.0),
        ex.UndefinedEffectWarning,
        {},
        fit={"effect": "log-ratio"},
    ),
    "the number of groups": Case(lambda: trial((12, 12)), ex.FewGroupsWarning, {}, words="only 24"),
    "starved arms": Case(
        lambda: starved(400, 0.04),
        ex.StarvedArmWarning,
        NO_WEIGHTS
        | {
            "*: pooled": "is the remedy",
            "AdaptiveWeights*": "gives such times less weight",
        },
    ),
    "predictions that lag a drift": Case(
        lambda: starved(200, 0.05).assign(y=lambda d: d["y"] + d["unit"] / 30),
        ex.StarvedArmWarning,
        NO_WEIGHTS
        | {
            "*IPW: score*": "does not borrow other arms' residuals, and warns of starving",
            "*IPW: residual*": "the same",
            "AdaptiveWeights*": "assumes no drift, and its summary says so",
            "IPW: pooled": "has no predictions",
            "stream IPW: pooled": "has no predictions",
        },
        words="drift",
    ),
    "few events": Case(
        lambda: trial().assign(y=lambda d: (d["arm"] == 0) * (d["y"] > 5.5) * 1.0),
        ex.FewEventsWarning,
        {},
    ),
    "skewness and degrees of freedom": Case(
        lambda: trial((1800, 100)).assign(y=lambda d: np.exp(1.3 * d["y"])),
        ex.SkewedOutcomeWarning,
        {},
    ),
    "the cost of the outcome's level": Case(
        lambda: trial().assign(y=lambda d: d["y"] + 100, one=lambda d: np.exp(d["x"])),
        ex.InefficientAnalysisWarning,
        {
            "*AIPW*": "its predictions take out the level",
            "AdaptiveWeights*": "takes no weights",
            "fixed*": "its means are free of the level",
            "stream IPW*": "cannot count shares, which is the case that this guard is for",
        },
        {"weights": "one", "propensity": "shares"},
    ),
    "units that dominate the variance": Case(
        lambda: changed(trial(), lambda d: d.index == 150, y=999.0),
        ex.DominantUnitsWarning,
        NO_UNITS,
        words="carry",
    ),
}


@cache
def ways():
    """Each model with each covariance that it offers."""
    offered = {name: model(trial(), propensity="p")._covariances for name, model in MODELS.items()}
    return [(name, cov_type) for name, names in offered.items() for cov_type in names]


def response(case, model, cov_type):
    """Whether the user is told, or the covariance is refused, or neither."""
    problems = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            MODELS[model](case.data(), **{"propensity": "p"} | case.model).fit(
                cov_type=cov_type, **case.fit
            )
        except (ValueError, TypeError) as error:
            problems.append(error)
    said = [*problems, *(each.message for each in caught)]
    if any(type(each) is case.told and re.search(case.words, str(each)) for each in said):
        return "told"
    return (
        "refused" if problems and getattr(problems[0], "argument", "") == "cov_type" else "silent"
    )


def test_the_table_has_every_guard_model_and_covariance():
    assert list(TABLE) == [guard.subject for guard in GUARDS]
    assert {cov_type for _, cov_type in ways()} == {
        *COVARIANCES,
        *("HC2", "HC2-BM", "CR2", "CR2-IK", "hybrid", "superpopulation"),
    }
    fitted = {type(model(trial(), propensity="p")) for model in MODELS.values()}
    assert fitted == {getattr(ar, name) for name in ar.__all__ if hasattr(getattr(ar, name), "fit")}


@pytest.mark.parametrize("guard", TABLE)
def test_a_guard_runs_everywhere_but_in_its_gaps(guard):
    case = TABLE[guard]
    found = {f"{model}: {cov_type}": response(case, model, cov_type) for model, cov_type in ways()}
    silent = [way for way, said in found.items() if said == "silent"]
    assert "told" in found.values()
    assert [way for way in silent if not any(fnmatch(way, gap) for gap in case.gaps)] == []
    assert [gap for gap in case.gaps if not any(fnmatch(way, gap) for way in silent)] == []
