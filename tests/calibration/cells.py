"""The study's cells. To add some, cross trials, outcomes, analyses and questions below."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

from tests.calibration import analyses as a
from tests.calibration.analyses import Analysis, Question
from tests.calibration.trials import (
    Trial,
    bandit,
    blocks_by_sex,
    blocks_in_sites,
    closely,
    cluster_bandit,
    cluster_coin,
    clusters,
    coin,
    coin_by_stage,
    complete,
    drop_the_loser,
    factorial,
    ineligible,
    minimisation,
    platform,
    rerandomized,
    sites,
    sites_by_coin,
    within_clusters,
)


class Cell(NamedTuple):
    trial: Trial
    outcome: str
    analysis: Analysis
    question: Question
    #: Nothing is wrong here, so a warning is a fault.
    benign: bool = False

    @property
    def name(self):
        return " | ".join((self.trial.name, self.outcome, self.analysis.name, self.question.name))


def cross(trials, outcomes, analyses, questions=(a.EFFECT,)):
    return [Cell(*each) for each in product(trials, outcomes, analyses, questions)]


SMALL_SITES = sites("30 sites of 2 to 12", [2] * 12 + [3] * 8 + [4] * 4 + [8] * 3 + [12] * 3)
ONE_TINY_SITE = sites("sites of 300 to 3", [300, 40, 30, 20, 10, 3])
FOUR_TINY_SITES = sites("sites of 12, 12 and four of 3", [12, 12, 3, 3, 3, 3])
THREE_ARM_SITES = sites("20 sites of 3 to 15, three arms", [3, 4, 5, 9, 15] * 4, (1, 1, 1))
UNEVEN_SITES = sites("4 sites of 12 at 5:1", [12] * 4, (5, 1))
ONE_IN_FOUR = sites("30 sites of 4 at 3:1", [4] * 30, (3, 1))
PAIRS = sites("40 pairs", [2] * 40)
MANY_PAIRS = sites("200 pairs", [2] * 200)
LARGE_SITES = sites("8 sites of 20 to 80", [20, 40, 60, 80] * 2)
MANY_SITES = sites("40 sites of 4 to 16", [4, 8, 12, 16] * 10)

FEW_CLUSTERS = clusters("8 clusters of 20", [20] * 8)
MANY_CLUSTERS = clusters("40 clusters of 4 to 16", [4, 8, 12, 16] * 10)
UNEQUAL_CLUSTERS = clusters("20 clusters of 3 to 120", [3, 5, 8, 15] * 4 + [30, 40, 60, 120])
FEW_TREATED = clusters("24 clusters at 5:1", [6, 10, 14] * 8, (5, 1))
CLUSTER_PAIRS = clusters("12 pairs of clusters", [5, 8, 12] * 8, per_site=[2] * 12)
UNEQUAL_PAIRS = clusters("60 pairs of unequal clusters", [2, 8, 3, 3, 8, 8] * 20, per_site=[2] * 60)
LONE_CLUSTERS = clusters(
    "clusters in sites of 2 to 8", [6, 10] * 15, per_site=[2, 2, 3, 3, 4, 8, 8]
)
UNEQUAL_IN_SITES = clusters("unequal clusters in 4 sites", [4, 6, 10, 20, 60] * 4, per_site=[5] * 4)
CLUSTERS_BY_COIN = cluster_coin("60 clusters of 2 to 60 by coin", [2, 3, 5, 8] * 14 + [40, 60] * 2)
FEW_BY_COIN = cluster_coin("40 clusters of 6 by a 15% coin", [6] * 40, 0.15)
VILLAGES = within_clusters("40 villages, 80% treated in each", [10] * 40, 0.8)

GENEROUS = bandit(1000, floor=0.2)
ASKED = [a.RATIO, a.SUBGROUPS, a.WEIGHTED, a.PER_VISIT, a.POLICY]

BENIGN = [
    *cross([complete(200)], ["normal", "binary", "skewed"], [a.LIN, a.LIN_HC2, a.DIFFERENCE]),
    *cross([complete(200)], ["normal"], [a.LIN_SAMPLED, a.CROSS_FIT, a.AIPW_ORDERS]),
    *cross([complete(40), complete(60, (4, 1))], ["normal"], [a.LIN, a.DIFFERENCE]),
    *cross([complete(400, (9, 1))], ["normal"], [a.LIN, a.DIFFERENCE]),
    *cross([coin(200)], ["normal", "binary", "drifting"], [a.AIPW, a.IPW]),
    *cross([complete(400)], ["normal", "binary"], [a.LIN], ASKED),
    *cross([complete(300, (1, 1, 1))], ["normal"], [a.LIN], [a.ALL_AT_ONCE, a.MEANS]),
    *cross([complete(2000)], ["rare"], [a.LIN], [a.EFFECT, a.RATIO]),
    *cross([minimisation(200), rerandomized(200, 10)], ["drifting"], [a.LIN]),
    *cross([rerandomized(400, 10)], ["normal"], [a.AIPW_GROUPS]),
    *cross([LARGE_SITES], ["normal"], [a.BY_SITE, a.LIN_SITES, a.AIPW_WITHIN]),
    *cross([PAIRS, SMALL_SITES, ONE_TINY_SITE], ["normal"], [a.BY_SITE]),
    *cross([MANY_SITES], ["normal"], [a.AIPW_UNEQUAL]),
    *cross([MANY_CLUSTERS], ["normal", "binary"], [a.LIN_CR2, a.BY_CLUSTER]),
    *cross([GENEROUS], ["normal", "binary", "drifting"], [a.BANDIT], [a.EFFECT, a.MONITORED]),
    *cross([GENEROUS], ["normal"], [a.BANDIT_COVARIATES, a.OWN_CHANCE, a.STREAM, a.REWEIGHTED]),
    *cross([GENEROUS], ["binary"], [a.BANDIT], ASKED),
    *cross([coin(1000)], ["normal", "binary"], [a.AIPW], [a.MONITORED]),
]

SMALL_OR_UNEVEN = [
    # Now and then one spender carries most of the variance, and every run on that population
    # rightly warns. Ten populations cannot measure how often; test_calibration.py does.
    *cross([complete(2000)], ["spending"], [a.LIN], [a.EFFECT, a.RATIO]),
    *cross([complete(40), complete(60, (4, 1))], ["normal", "unequal spread"], [a.LIN_HC2]),
    *cross([complete(40)], ["binary", "skewed"], [a.LIN, a.DIFFERENCE]),
    *cross([complete(60, (4, 1))], ["binary", "skewed", "unequal spread"], [a.LIN, a.DIFFERENCE]),
    *cross([complete(60, (4, 1))], ["normal"], [a.LIN_SAMPLED, a.CROSS_FIT, a.AIPW_ORDERS]),
    *cross([complete(400, (9, 1))], ["skewed", "rare", "spending"], [a.LIN, a.DIFFERENCE]),
    *cross([complete(2000, (19, 1))], ["skewed", "rare"], [a.LIN_HC2], [a.EFFECT, a.RATIO]),
    *cross([complete(200)], ["rare", "prices"], [a.LIN], [a.EFFECT, a.RATIO, a.MEANS]),
    *cross([complete(100)], ["normal", "skewed"], [a.LIN, a.LIN_HC2], [a.SUBGROUPS, a.WEIGHTED]),
    *cross([complete(120, (3, 1))], ["binary"], [a.LIN], [a.ODDS, a.SUBGROUP_RATIOS, a.POLICY]),
    *cross([complete(80, (3, 1))], ["normal"], [a.DIFFERENCE], [a.WEIGHTED, a.POLICY, a.PER_VISIT]),
    *cross([minimisation(40), rerandomized(40, 10)], ["normal", "skewed"], [a.LIN]),
    *cross([coin(40), coin(100, 0.15)], ["normal", "binary", "skewed"], [a.AIPW, a.IPW]),
    *cross([coin(100, 0.15)], ["normal", "binary", "skewed"], [a.AIPW_POOLED]),
    *cross([complete(80, (3, 1))], ["normal"], [a.DIFFERENCE_BM], [a.WEIGHTED, a.POLICY]),
    *cross([coin_by_stage(400)], ["normal", "rare"], [a.AIPW], [a.EFFECT, a.SUBGROUPS]),
    *cross([coin(2000, 0.02)], ["normal", "rare, no effect"], [a.HAJEK], [a.POLICY_VALUE]),
    *cross([rerandomized(20, 20)], ["normal"], [a.LIN]),
    *cross([rerandomized(80, 10)], ["normal"], [a.AIPW_GROUPS]),
]

STRATA = [
    *cross([SMALL_SITES, FOUR_TINY_SITES], ["normal"], [a.LIN_SITES, a.LIN_SITES_HC2]),
    *cross([SMALL_SITES, ONE_TINY_SITE, PAIRS], ["binary", "skewed"], [a.BY_SITE]),
    *cross([SMALL_SITES], ["normal"], [a.BY_SITE], [a.RATIO, a.WEIGHTED, a.PER_VISIT, a.POLICY]),
    *cross([LARGE_SITES], ["normal", "rare"], [a.BY_SITE], [a.SUBGROUPS, a.WEIGHTED]),
    *cross([FOUR_TINY_SITES, THREE_ARM_SITES], ["normal", "unequal spread"], [a.BY_SITE]),
    *cross([UNEVEN_SITES, ONE_IN_FOUR], ["normal", "unequal spread", "skewed"], [a.BY_SITE]),
    *cross([UNEVEN_SITES], ["normal", "unequal spread"], [a.BY_SITE_HYBRID]),
    *cross([LARGE_SITES], ["normal"], [a.BY_SITE_HYBRID], [a.WEIGHTED, a.POLICY, a.RATIO]),
    *cross([MANY_PAIRS, MANY_SITES], ["uneven effects"], [a.BY_SITE], [a.WEIGHTED, a.POLICY]),
    *cross([UNEVEN_SITES], ["normal"], [a.AIPW_WITHIN, a.LIN_SITES]),
]

CLUSTERS = [
    *cross(
        [FEW_CLUSTERS, UNEQUAL_CLUSTERS, FEW_TREATED],
        ["normal", "skewed", "rare"],
        [a.LIN_CR2, a.BY_CLUSTER],
    ),
    *cross([MANY_CLUSTERS], ["normal"], [a.LIN_CR2], ASKED),
    *cross([CLUSTER_PAIRS, LONE_CLUSTERS, UNEQUAL_IN_SITES], ["normal"], [a.BY_SITE_AND_CLUSTER]),
    *cross([UNEQUAL_CLUSTERS, FEW_TREATED], ["normal", "binary"], [a.LIN_IK, a.BY_CLUSTER_IK]),
    *cross([MANY_CLUSTERS], ["normal"], [a.LIN_IK], [a.EFFECT, *ASKED]),
    *cross([UNEQUAL_IN_SITES], ["normal"], [a.CLUSTERS_HYBRID]),
    *cross([LONE_CLUSTERS], ["normal"], [a.LIN_SITES_CR2]),
    *cross([CLUSTER_PAIRS, UNEQUAL_PAIRS], ["uneven effects"], [a.BY_SITE_AND_CLUSTER]),
    *cross([CLUSTERS_BY_COIN, FEW_BY_COIN], ["normal"], [a.AIPW_GROUPS, a.AIPW_UNEQUAL]),
    *cross([VILLAGES], ["normal", "binary"], [a.LIN_CR2]),
]

BANDITS = [
    *cross(
        [bandit(120), bandit(400), bandit(2000)],
        ["normal", "drifting", "skewed", "drifting binary", "rare", "prices"],
        [a.BANDIT],
    ),
    *cross([bandit(400, 0.02, 5)], ["normal", "binary", "skewed"], [a.BANDIT, a.OWN_CHANCE]),
    *cross([bandit(400)], ["normal", "skewed"], [a.BANDIT], [*ASKED, a.MEANS]),
    *cross([bandit(400)], ["normal", "skewed", "rare"], [a.OWN_CHANCE, a.REWEIGHTED]),
    *cross([bandit(400), coin(100, 0.15)], ["normal", "drifting", "skewed"], [a.AIPW_BATCHES]),
    *cross([bandit(400)], ["spending"], [a.STREAM, a.BANDIT_COVARIATES]),
    *cross([bandit(1000, 0.02, 5)], ["rare"], [a.IPW, a.HAJEK], [a.MEANS]),
    *cross([bandit(1000)], ["binary", "rare"], [a.HAJEK], [a.POLICY_VALUE]),
]

MONITORING = [
    *cross(
        [bandit(2000), coin(2000, 0.1)],
        ["drifting", "skewed", "rare", "rare, no effect", "spending"],
        [a.BANDIT, a.OWN_CHANCE],
        [a.MONITORED],
    ),
    *cross([bandit(2000)], ["binary"], [a.BANDIT], [a.MONITORED_SUBGROUPS]),
]

EXPLICIT = [
    *(cell._replace(benign=True) for cell in BENIGN),
    *SMALL_OR_UNEVEN,
    *STRATA,
    *CLUSTERS,
    *BANDITS,
    *MONITORING,
    *cross([bandit(400)], ["drifting"], [a.STREAM_TRACKING]),
    *cross([complete(400)], ["binary"], [a.LOGISTIC_SAMPLED], [a.EFFECT, a.ODDS]),
]


def through_the_front_door(cell):
    """The same question of the same runs, from a user who has the same columns."""
    options = {}
    if cell.analysis is a.OWN_CHANCE and cell.trial.n_arms > 2:  # with two, it gives the other's
        options["propensity"] = "propensity"
    if cell.question.monitored:  # a regression has no confidence sequence
        options["learner"] = "tracking"
    return cell._replace(analysis=a.front_door(cell.analysis.adjusts, **options))


ADJUSTED = a.front_door()
ANCOVA = a.front_door(interact=False)
LOGISTIC = a.front_door(family="binomial")
LOGISTIC_COMMON = a.front_door(family="binomial", interact=False)
POISSON = a.front_door(family="poisson")
UNEQUAL_SHARES = sites_by_coin(
    "6 sites of 60, shares 20% to 80%", [60] * 6, [0.2, 0.35, 0.5, 0.5, 0.65, 0.8]
)
SITES_BY_COIN = sites_by_coin("40 sites of 1 to 20 by coin", [1, 2, 3, 8, 20] * 8, [0.5] * 40)
UNFILLED = blocks_in_sites("30 sites of 1 to 25, blocks at 2:1", [1, 2, 4, 9, 25] * 6, (2, 1))
CLUSTERS_IN_SITES = clusters("48 clusters in 6 sites", [4, 8, 12, 16] * 12, per_site=[8] * 6)
FOUR_ARMS = (1, 1, 1, 1)

#: What only ``ar.model``, or an option that came with it, is asked.
FRONT_DOOR_ALONE = [
    *cross([ONE_TINY_SITE, ONE_IN_FOUR, PAIRS, THREE_ARM_SITES], ["normal"], [ADJUSTED]),
    *cross([UNEQUAL_SHARES, SITES_BY_COIN, UNFILLED], ["normal", "binary"], [ADJUSTED]),
    *cross([CLUSTER_PAIRS, UNEQUAL_IN_SITES, CLUSTERS_IN_SITES], ["normal"], [ADJUSTED]),
    *cross([LARGE_SITES], ["normal"], [ADJUSTED], [*ASKED, a.MEANS]),
    *cross(
        [SMALL_SITES, CLUSTERS_IN_SITES], ["normal"], [ADJUSTED], [a.RATIO, a.WEIGHTED, a.POLICY]
    ),
    *cross([CLUSTERS_IN_SITES], ["normal"], [ADJUSTED], [a.SUBGROUPS, a.PER_VISIT]),
    *cross([MANY_PAIRS], ["uneven effects"], [ADJUSTED], [a.WEIGHTED, a.POLICY, a.POLICY_VALUE]),
    *cross([complete(40), FEW_CLUSTERS], ["normal"], [ANCOVA]),
    *cross([SMALL_SITES, UNEQUAL_SHARES], ["normal"], [a.front_door(interact=True)]),
    *cross([complete(60, (4, 1)), MANY_CLUSTERS], ["normal", "unequal spread"], [ANCOVA]),
    *cross([complete(400)], ["normal"], [ANCOVA], ASKED),
    *cross([complete(100), complete(200)], ["binary"], [LOGISTIC, LOGISTIC_COMMON]),
    *cross([complete(400)], ["binary"], [LOGISTIC], [a.RATIO, a.ODDS, a.WEIGHTED, a.POLICY]),
    *cross([complete(400)], ["binary"], [LOGISTIC_COMMON], [a.SUBGROUPS]),
    *cross([complete(2000)], ["rare"], [LOGISTIC_COMMON], [a.RATIO]),
    *cross([minimisation(200), MANY_CLUSTERS], ["binary"], [LOGISTIC_COMMON]),
    *cross([LARGE_SITES, SMALL_SITES, UNEQUAL_SHARES, CLUSTERS_IN_SITES], ["binary"], [LOGISTIC]),
    *cross([complete(200)], ["counts"], [POISSON], [a.EFFECT, a.RATIO, a.PER_VISIT]),
    *cross([LARGE_SITES, MANY_CLUSTERS], ["counts"], [POISSON], [a.RATIO]),
    *cross(
        [
            factorial(complete(200, FOUR_ARMS)),
            factorial(sites("20 sites of 4 to 16", [4, 8, 12, 16] * 5, FOUR_ARMS)),
        ],
        ["normal"],
        [ADJUSTED],
        [a.FACTORIAL],
    ),
    *cross([factorial(complete(400, FOUR_ARMS))], ["binary"], [LOGISTIC], [a.FACTORIAL_RATIOS]),
    *cross([GENEROUS], ["drifting"], [ADJUSTED], [a.EFFECT, a.SUBGROUPS, a.POLICY]),
    *cross([cluster_bandit(60, 8)], ["normal", "drifting"], [a.front_door(adjusts=False)]),
]

PLAIN = a.front_door(adjusts=False)
LOOKS = a.at_looks(a.EFFECT)
POCOCK = a.at_looks(a.EFFECT, "pocock")
CONCURRENT = a.concurrently(a.EFFECT)
THOMPSON = bandit(800)
BLOCKS_BY_SEX = blocks_by_sex(400)

#: With no effect, a run misses just when it stops falsely.
FALSE_STOPS = [
    *cross([closely(coin(800))], ["binary, no effect"], [PLAIN], [LOOKS]),
    *cross(
        [closely(minimisation(400)), closely(rerandomized(400, 10))],
        ["normal, no effect"],
        [ADJUSTED],
        [LOOKS],
    ),
    *cross(
        [closely(THOMPSON)], ["binary, no effect", "drifting binary, no effect"], [PLAIN], [LOOKS]
    ),
]

INTERIM_LOOKS = [
    *cross([coin(400)], ["drifting"], [a.IPW, a.AIPW, a.LIN, a.DIFFERENCE], [POCOCK]),
    *cross([coin(400)], ["normal"], [a.CROSS_FIT, a.HAJEK], [POCOCK]),
    *cross([coin(800)], ["normal"], [a.LIN], map(a.at_looks, ASKED)),
    *cross([coin(800)], ["binary"], [LOGISTIC], [a.at_looks(a.ODDS)]),
    *cross([complete(600, (1, 1, 1)), BLOCKS_BY_SEX], ["normal"], [a.LIN], [POCOCK]),
    *cross([BLOCKS_BY_SEX, MANY_PAIRS], ["drifting"], [PLAIN], [LOOKS]),
    *cross([cluster_coin("80 clusters of 6 by coin", [6] * 80)], ["normal"], [a.LIN_CR2], [POCOCK]),
    *cross([rerandomized(800, 10)], ["drifting"], [a.AIPW_GROUPS], [POCOCK]),
    *cross([THOMPSON], ["normal", "drifting", "binary"], [a.TRACKING], [LOOKS, POCOCK]),
    *cross([THOMPSON], ["normal"], [a.REWEIGHTED, a.TWO_POINT], [LOOKS]),
    *cross([THOMPSON], ["binary"], [a.TRACKING], map(a.at_looks, [a.RATIO, a.SUBGROUPS])),
    *cross([THOMPSON], ["rare"], [a.TRACKING], [LOOKS]),
    *cross(
        [platform(800), platform(800, adapts=True), drop_the_loser(800)],
        ["drifting"],
        [a.TRACKING],
        [a.concurrently(LOOKS), a.concurrently(POCOCK)],
    ),
]

CONCURRENT_ARMS = [
    *cross(
        [platform(800), platform(800, adapts=True), ineligible(600)],
        ["drifting", "drifting binary"],
        [PLAIN, a.IPW, a.AIPW],
        [CONCURRENT],
    ),
    *cross(
        [platform(800)],
        ["drifting"],
        [a.TRACKING],
        map(a.concurrently, [a.RATIO, a.SUBGROUPS, a.WEIGHTED, a.PER_VISIT, a.ALL_AT_ONCE]),
    ),
    *cross([platform(800)], ["drifting"], [a.HAJEK, a.AIPW_BATCHES], [CONCURRENT]),
    *cross([platform(800)], ["drifting"], [a.TRACKING], [a.concurrently(a.MONITORED)]),
]


def told_the_design(cell):
    if cell.analysis.family != a.FRONT_DOOR:
        return cell
    door = replace(cell.analysis.model, told=cell.trial.told)
    return cell._replace(analysis=replace(cell.analysis, model=door))


def distinct(cells):
    """Of cells that have one name, the first."""
    return list({cell.name: cell for cell in reversed(cells)}.values())[::-1]


FRONT_DOOR = distinct([*map(through_the_front_door, EXPLICIT), *FRONT_DOOR_ALONE])
CELLS = [
    *EXPLICIT,
    *map(told_the_design, [*FRONT_DOOR, *FALSE_STOPS, *INTERIM_LOOKS, *CONCURRENT_ARMS]),
]
