"""An interval covers, or the fit warns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from tests.calibration import analyses
from tests.calibration.cells import CELLS, Cell
from tests.calibration.study import ALPHA, LEAST_COVERAGE, MOST_WARNINGS, RUNS, allowance, study
from tests.calibration.trials import complete

NAMES = ["trial", "outcome", "analysis", "question"]
# One cell for each kind of fault, and one in which nothing is wrong.
QUICK = [
    "200 units at 1:1 | binary | regression, HC2 | effect",
    "30 sites of 2 to 12 | normal | regression on sites, HC2-BM | effect",
    "sites of 300 to 3 | normal | difference within sites | effect",
    "30 sites of 2 to 12 | binary | ar.model, covariates, family=binomial | effect",
    "200 pairs | uneven effects | ar.model | weighted",
    "400 units at 9:1 | rare | difference | effect",
    "20 clusters of 3 to 120 | normal | difference, CR2-IK | effect",
    "120 units by Thompson, 2 arms, floor 0.05 | prices | AIPW, pooled | effect",
    "2000 units by Thompson, 2 arms, floor 0.05 | rare | AIPW, pooled | at all times",
]


def recorded():
    return pd.read_csv(Path(__file__).parents[2] / "docs" / "calibration.csv")


@pytest.mark.parametrize("name", QUICK)
def test_a_part_of_the_study(name):
    (cell,), runs = [cell for cell in CELLS if cell.name == name], 300
    row = study([cell], runs).iloc[0]
    assert row["silent"] <= allowance(ALPHA, runs)
    assert row["warned"] < MOST_WARNINGS or not cell.benign


def test_few_populations_of_spenders_are_warned_of_a_stray_outcome():
    cell = Cell(complete(2000), "spending", analyses.LIN, analyses.EFFECT, benign=True)
    assert not study([cell], runs=300, populations=300)["nags"].any()


def test_the_study_catches_an_interval_that_is_too_short():
    def twice_over(log):
        return ar.DifferenceInMeans(np.tile(log["y"], 2), np.tile(log["arm"], 2))

    wrong = analyses.Analysis("each unit twice", "", twice_over)
    assert study([Cell(complete(200), "normal", wrong, analyses.EFFECT)], 300)["misses"].all()


def test_the_study_catches_a_needless_warning():
    cell = Cell(complete(20), "normal", analyses.IPW, analyses.EFFECT, benign=True)
    assert study([cell], 20)["nags"].all()


def test_the_recorded_study_has_every_cell_and_meets_the_aims():
    table = recorded()
    assert sorted(table[NAMES].agg(" | ".join, axis=1)) == sorted(cell.name for cell in CELLS)
    assert not table.duplicated(NAMES).any()
    assert (table["silent"] <= allowance(ALPHA, RUNS)).all()
    assert (table.query("benign")["warned"] < MOST_WARNINGS).all()


def test_the_recorded_plans_seldom_stop_falsely():
    null = recorded().loc[lambda cells: cells["trial"].str.endswith("4,000 runs")]
    assert len(null) == 5
    for trial, coverage in zip(null["trial"], null["coverage"], strict=True):
        assert 1 - coverage <= (allowance(0.07, 4 * RUNS) if "Thompson" in trial else 0.06)


def front_door():
    table = recorded().loc[lambda cells: cells["family"] == analyses.FRONT_DOOR]
    return table.set_index(table[NAMES].agg(" | ".join, axis=1))


def test_the_front_door_covers_outright_but_where_the_validation_page_says():
    short = front_door().query(f"coverage < {LEAST_COVERAGE}")
    is_lopsided = short["outcome"].isin(["skewed", "spending", "prices", "rare", "rare, no effect"])
    is_beyond = is_lopsided | short["analysis"].str.contains("propensity=propensity")
    assert (short["warned"][is_beyond] > 0.75).all()
    assert short.index[~is_beyond].tolist() == [
        "4 sites of 12 at 5:1 | normal | ar.model, covariates | effect",
        "60 clusters of 2 to 60 by coin | normal | ar.model, covariates | effect",
        "60 clusters of 2 to 60 by coin | normal | ar.model | effect",
    ]


def test_the_front_door_is_nearly_the_shortest_but_where_the_validation_page_says():
    assert front_door().query("excess > 0.1").index.tolist() == [
        "30 sites of 2 to 12 | normal | ar.model | a policy's gain",
        "unequal clusters in 4 sites | normal | ar.model, covariates | effect",
    ]


@pytest.mark.slow
def test_the_whole_study():
    table = study(CELLS, jobs=-1)
    assert table.query("misses or nags")[NAMES].to_numpy().tolist() == []
    # The seeds are fixed, so only rounding can move a run from one side to the other.
    shares = ["coverage", "warned", "silent"]
    np.testing.assert_allclose(table[shares], recorded()[shares], atol=2.5 / RUNS)
