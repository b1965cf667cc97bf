"""The calls that the manual advises, and the questions that each can be asked.

A log is a mapping from a column's name to its array, which is quicker to read than a frame.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import adaptrand as ar
from tests.calibration.populations import COVARIATES

FRONT_DOOR = "ar.model"


def chances(log):
    return np.column_stack([column for name, column in log.items() if name.startswith("p_")])


def covariates(log):
    return np.column_stack([log[name] for name in COVARIATES])


def with_sites(log):
    return np.column_stack([covariates(log), log["site"][:, None] == np.unique(log["site"])[1:]])


def regression(log, **options):
    return ar.FullSampleAdjustment(log["y"], log["arm"], covariates(log), **options)


def regression_on_sites(log, **options):
    return ar.FullSampleAdjustment(log["y"], log["arm"], with_sites(log), **options)


def difference(log, **options):
    return ar.DifferenceInMeans(log["y"], log["arm"], **options)


def aipw(log, **options):
    return ar.AIPW(log["y"], log["arm"], chances(log), **options)


def ipw(log, **options):
    return ar.IPW(log["y"], log["arm"], chances(log), **options)


def aipw_on_covariates(log, **options):
    return aipw(log, exog=covariates(log), **options)


def aipw_on_own_chance(log, **options):
    return ar.AIPW(log["y"], log["arm"], log["propensity"], **options)


def aipw_in_random_orders(log, **options):
    orders = {"order": "random", "n_orders": 16, "rng": 1}
    return ar.AIPW(log["y"], log["arm"], "shares", covariates(log), **orders, **options)


def cross_fit(log, **options):
    return ar.CrossFit(log["y"], log["arm"], covariates(log), rng=1, **options)


def adaptive_weights(log, **options):
    return ar.AdaptiveWeights(log["y"], log["arm"], chances(log), **options)


def stream(log, **options):
    table = pd.DataFrame({name: log[name] for name in ("y", "arm", "p_0", "p_1")})
    model = ar.StreamingAIPW("y ~ 1", arm="arm", propensity=["p_0", "p_1"], arms=[0, 1], **options)
    return model.update(table)


ON_COVARIATES = (
    *(regression, regression_on_sites, aipw_on_covariates, aipw_in_random_orders, cross_fit),
)


@dataclass(frozen=True)
class Analysis:
    """A model of the log, the columns that it takes as options, and the options of its fit."""

    name: str
    family: str
    model: object
    columns: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)

    @property
    def adjusts(self):
        return getattr(self.model, "func", self.model) in ON_COVARIATES or getattr(
            self.model, "adjusts", False
        )


@dataclass(frozen=True, eq=False)
class FrontDoor:
    """``ar.model``, told the design and nothing of the analysis but these options."""

    adjusts: bool
    options: dict
    told: dict = field(default_factory=dict)

    def __call__(self, log, **asked):
        table = pd.DataFrame(log).assign(a=log["arm"] // 2, b=log["arm"] % 2)
        formula = f"y ~ {' + '.join(COVARIATES) if self.adjusts else 1}"
        return ar.model(formula, table, **{"arm": "arm"} | self.told | self.options | asked)


def front_door(adjusts=True, **options):
    words = [FRONT_DOOR, *["covariates"] * adjusts, *(f"{k}={v}" for k, v in options.items())]
    return Analysis(", ".join(words), FRONT_DOOR, FrontDoor(adjusts, options))


def t(cov_type=None):
    return {"cov_type": cov_type, "use_t": True}


SITES, CLUSTERS, BLOCKS = {"groups": "site"}, {"clusters": "cluster"}, {"groups": "group"}
POOLED = {"cov_type": "pooled"}

LIN = Analysis("regression, HC2-BM", "regression", regression, fit=t("HC2-BM"))
LIN_HC2 = Analysis("regression, HC2", "regression", regression, fit=t("HC2"))
LIN_SAMPLED = Analysis(
    "regression, superpopulation", "regression", regression, fit=t("superpopulation")
)
DIFFERENCE = Analysis("difference", "difference in means", difference, fit=t())
DIFFERENCE_BM = Analysis("difference, HC2-BM", "difference in means", difference, fit=t("HC2-BM"))
CROSS_FIT = Analysis("cross-fitting", "regression", cross_fit, fit=t())
LIN_SITES = Analysis("regression on sites, HC2-BM", "sites", regression_on_sites, fit=t("HC2-BM"))
LIN_SITES_HC2 = Analysis("regression on sites, HC2", "sites", regression_on_sites, fit=t("HC2"))
BY_SITE = Analysis("difference within sites", "sites", difference, SITES, t())
BY_SITE_HYBRID = Analysis(
    "difference within sites, hybrid", "sites", difference, SITES, t("hybrid")
)
LIN_IK = Analysis("regression, CR2-IK", "clusters", regression, CLUSTERS, t("CR2-IK"))
BY_CLUSTER_IK = Analysis("difference, CR2-IK", "clusters", difference, CLUSTERS, t("CR2-IK"))
CLUSTERS_HYBRID = Analysis(
    "difference of clusters within sites, hybrid",
    "clusters",
    difference,
    SITES | CLUSTERS,
    t("hybrid"),
)
LIN_CR2 = Analysis("regression, CR2", "clusters", regression, CLUSTERS, t("CR2"))
LIN_SITES_CR2 = Analysis("regression on sites, CR2", "clusters", regression_on_sites, CLUSTERS, t())
BY_CLUSTER = Analysis("difference, CR2", "clusters", difference, CLUSTERS, t())
BY_SITE_AND_CLUSTER = Analysis(
    "difference of clusters within sites", "clusters", difference, SITES | CLUSTERS, t()
)
AIPW = Analysis("AIPW", "IPW and AIPW", aipw_on_covariates)
AIPW_POOLED = Analysis("AIPW on covariates, pooled", "IPW and AIPW", aipw_on_covariates, fit=POOLED)
AIPW_ORDERS = Analysis("AIPW in 16 orders", "IPW and AIPW", aipw_in_random_orders)
AIPW_GROUPS = Analysis("AIPW in groups", "IPW and AIPW", aipw_on_covariates, BLOCKS, t())
AIPW_BATCHES = Analysis("AIPW in batches", "IPW and AIPW", aipw, {"groups": "batch"}, t())
AIPW_UNEQUAL = Analysis("AIPW, residual-b", "IPW and AIPW", aipw, BLOCKS, t("residual-b"))
AIPW_WITHIN = Analysis("AIPW, within", "IPW and AIPW", aipw, BLOCKS, t("within"))
IPW = Analysis("IPW", "IPW and AIPW", ipw)
HAJEK = Analysis("IPW, normalised", "IPW and AIPW", lambda log, **o: ipw(log, normalize=True, **o))
BANDIT = Analysis("AIPW, pooled", "bandits", aipw, fit=POOLED)
BANDIT_COVARIATES = Analysis(
    "AIPW on covariates, pooled", "bandits", aipw_on_covariates, fit=POOLED
)
OWN_CHANCE = Analysis("AIPW, own chance only", "bandits", aipw_on_own_chance)
STREAM = Analysis("streamed AIPW, pooled", "bandits", stream, fit=POOLED)
STREAM_TRACKING = Analysis(
    "streamed AIPW, tracking, pooled", "bandits", partial(stream, learner="tracking"), fit=POOLED
)
LOGISTIC_SAMPLED = Analysis(
    "logistic, superpopulation",
    "regression",
    partial(regression, family="binomial"),
    fit=t("superpopulation"),
)
REWEIGHTED = Analysis("adaptive weights", "bandits", adaptive_weights)
TWO_POINT = Analysis(
    "adaptive weights, two-point", "bandits", partial(adaptive_weights, allocation="two-point")
)
TRACKING = Analysis(
    "AIPW, tracking, pooled", "bandits", partial(aipw, learner="tracking"), fit=POOLED
)

LINKS = {"difference": lambda mean: mean, "log-ratio": np.log, "log-odds-ratio": special.logit}


def four_looks(n_units):
    return [n_units * look // 4 for look in (1, 2, 3, 4)]


@dataclass(frozen=True)
class Question:
    """What is estimated. ``by``, ``weights``, ``per`` and ``policy`` name columns of the units."""

    name: str
    effect: str = "difference"
    contrast: str | None = None
    by: str | None = None
    weights: str | None = None
    per: str | None = None
    policy: str | None = None
    #: Whether one miss, of any term or at any time, fails the run.
    simultaneous: bool = False
    monitored: bool = False
    #: The spending function of a plan of four even looks. One miss at any look fails the run.
    spending: str | None = None
    #: Whether arms open and close. The units then say when, unless the outcomes decide it.
    concurrent: bool = False

    def options(self, log):
        named = {"by": self.by, "weights": self.weights, "per": self.per}
        options = {name: log[column] for name, column in named.items() if column}
        if self.policy:
            options["policies"] = {"nobody": 0, "rule": log[self.policy]}
        if self.concurrent:
            options["concurrent"] = True
        return options

    def limits(self, model, n_units, **options):
        """The lower and upper limits, in the order of ``truth``."""
        if self.spending:
            plan = ar.InterimPlan(four_looks(n_units), spending=self.spending)
            report = model.monitor(plan, self.contrast, effect=self.effect, **options)
            return report.tidy()[["conf.low", "conf.high"]].to_numpy().T
        results = model.fit(self.contrast, effect=self.effect, **options)
        if self.monitored:
            return results.conf_seq()[["conf.low", "conf.high"]].to_numpy().T
        return results.conf_int(simultaneous=self.simultaneous).to_numpy().T

    def truth(self, units, outcomes):
        """From the potential outcomes, with none of the package's code."""
        sizes = four_looks(len(units)) if self.spending else [len(units)]
        return np.concatenate([self._at_one_look(units[:n], outcomes[:n]) for n in sizes])

    def _at_one_look(self, units, outcomes):
        if self.policy:
            chosen = outcomes[np.arange(len(units)), units[self.policy]]
            outcomes = np.column_stack([outcomes[:, 0], chosen])
        levels = units[self.by] if self.by else pd.Series(0, units.index)
        inside = (levels == level for level in sorted(set(levels)))
        return np.concatenate([self._of_pairs(units[rows], outcomes[rows]) for rows in inside])

    def _of_pairs(self, units, outcomes):
        """Each arm against the first, among the units to which both were open, if there are any."""
        if "open_0" not in units:
            return self._terms(units, outcomes)
        terms = []
        for z in range(1, outcomes.shape[1]):
            if (both := (units["open_0"] & units[f"open_{z}"]).to_numpy()).any():
                terms.append(self._terms(units[both], outcomes[both][:, [0, z]]))
        return np.concatenate(terms)

    def _terms(self, units, outcomes):
        if self.monitored:
            effects = outcomes[:, 1:] - outcomes[:, :1]
            return (effects.cumsum(axis=0).T / np.arange(1, len(units) + 1)).ravel()
        weights = units[self.weights] if self.weights else None
        means = np.average(outcomes, axis=0, weights=weights)
        if self.per:
            means = means / np.average(units[self.per], weights=weights)
        values = LINKS[self.effect](means)
        if self.contrast == "factorial":
            none, b, a, both = values
            return np.array(
                [(a + both - none - b) / 2, (b + both - none - a) / 2, both - a - b + none]
            )
        return values if self.contrast == "means" else values[1:] - values[0]


EFFECT = Question("effect")
MEANS = Question("arm means", contrast="means")
FACTORIAL = Question("main effects and interaction", contrast="factorial")
FACTORIAL_RATIOS = Question("factorial ratios", effect="log-ratio", contrast="factorial")
RATIO = Question("ratio", effect="log-ratio")
ODDS = Question("odds ratio", effect="log-odds-ratio")
SUBGROUPS = Question("subgroups", by="stage")
SUBGROUP_RATIOS = Question("ratios in subgroups", effect="log-ratio", by="stage")
WEIGHTED = Question("weighted", weights="weight")
PER_VISIT = Question("per visit", per="visits")
POLICY = Question("a policy's gain", policy="rule")
POLICY_VALUE = Question("a policy's value", contrast="means", policy="rule")
ALL_AT_ONCE = Question("all terms at once", simultaneous=True)
MONITORED = Question("at all times", monitored=True)
MONITORED_SUBGROUPS = Question("subgroups at all times", by="stage", monitored=True)


def at_looks(question, spending="obrien-fleming"):
    name = f"{question.name} at four looks" + (", Pocock" if spending == "pocock" else "")
    return replace(question, name=name, spending=spending)


def concurrently(question):
    return replace(question, name=f"concurrent {question.name}", concurrent=True)
