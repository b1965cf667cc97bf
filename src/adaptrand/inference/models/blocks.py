"""What the estimators share that compare arms within blocks or strata."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptrand._validation import called, first_true, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core import (
    BLOCKED_CR2,
    HC2,
    AcrossGroups,
    AnyCovariance,
    Hybrid,
    Within,
)
from adaptrand.inference.data import Log

NEYMAN = Within("Neyman's variance")


def blocked_covariances(panels: Sequence[Log]) -> list[AnyCovariance]:
    """Those that suit these blocks. The first is the default: estimatr's, wherever it has one."""
    small = [panel.draws().min(axis=1) == 1 for panel in panels if panel.n_units]
    if any(blocks.any() for blocks in small):
        about = "across blocks, since some have one draw in an arm, as pairs do"
        across = AcrossGroups("score", about, with_predictions=True)
        if all(blocks.all() for blocks in small):
            return [across]
        return [Hybrid(count_df=True), across]

    hybrid = Hybrid(count_df=False)
    log = panels[0]
    if log.clusters is not None:
        return [BLOCKED_CR2, hybrid]
    if log.weights is not None or log.policies is not None:
        return [HC2, hybrid]
    return [NEYMAN, hybrid]


def with_cell_means(log: Log) -> Log:
    """Add each cell's mean residual to the predictions for its arm, throughout its block.

    That changes no arm's mean. It frees a policy's value from the outcome's origin.
    """
    cell = log.cells().cell
    weights = log.unit_weights()
    cell_means = np.bincount(cell, weights * log.residuals()) / np.bincount(cell, weights)
    added = cell_means.reshape(-1, log.n_arms)[cell // log.n_arms]
    return replace(log, predictions=added if log.predictions is None else log.predictions + added)


def require_whole_clusters(log: Log, blocks: str) -> None:
    """``blocks`` is the argument that names them."""
    if log.clusters is None:
        return
    cell = log.cells().cell
    _, first, cluster = np.unique(log.clusters, return_index=True, return_inverse=True)
    is_apart = cell != cell[first][cluster]
    if is_apart.any():
        i = first_true(is_apart)
        j = int(first[cluster[i]])
        what = "arms" if log.arm[i] != log.arm[j] else "blocks"
        raise InputError(
            f"{called('clusters')} puts {log.name_row(j)} and {log.name_row(i)} in one cluster, "
            f"but they are in different {what}. Give each cluster its own label. If a fixed number "
            f"was treated in each of these sets, pass them as {spell(blocks)}. If they only "
            f"share outcomes, use FullSampleAdjustment with {spell('clusters')}, which needs no "
            "covariates.",
            "clusters",
        )
