"""What the estimators share that compare arms within blocks or strata."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import called, first_true, spell
from adaptrand._warn import warn
from adaptrand.exceptions import InputError, SmallStrataWarning
from adaptrand.inference.core import (
    BLOCKED_CR2,
    HC2,
    AcrossGroups,
    AnyCovariance,
    Hybrid,
    Totals,
    Within,
    small_blocks,
    sum_by,
)
from adaptrand.inference.data import Log, agreed, in_first_run

NEYMAN = Within("Neyman's variance")
_MANY = 10  # blocks. In fewer, a bias is small beside the noise of uneven weights
_TOLERATED_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%


def blocked_covariances(panels: Sequence[Log]) -> list[AnyCovariance]:
    """Those that suit these blocks. The first is the default: estimatr's, wherever it has one."""
    small = [small_blocks(panel) for panel in panels if panel.n_units]
    if any(agreed(blocks.any(axis=-1)) for blocks in small):
        about = "across blocks, since some have one draw in an arm, as pairs do"
        across = AcrossGroups("score", about, with_predictions=True)
        if all(agreed(blocks.all(axis=-1)) for blocks in small):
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
    cell = log.cell_of_each_unit()
    weights = log.unit_weights()
    cell_means = sum_by(cell, weights * log.residuals()) / sum_by(cell, weights)
    block = in_first_run(cell) // log.n_arms
    added = cell_means.reshape(*log.runs, -1, log.n_arms).take(block, axis=-2)
    return replace(log, predictions=added if log.predictions is None else log.predictions + added)


def rescaling_may_bias(totals: Totals) -> bool:
    """Whether, in some panel, means taken cell by cell could be far enough off to matter."""
    logs = [scores.given for scores in totals.panels]
    at_risk = (log for log in logs if log.grouped and log.n_groups >= _MANY)
    return any(agreed(_worst_bias(log) > _TOLERATED_BIAS) for log in at_risk)


def _worst_bias(log: Log) -> FloatArray:
    r"""In standard errors of an arm's mean, if the outcome followed the draws' weights exactly.

    A cell's weighted mean is a ratio, whose bias does not average out over blocks. Block :math:`t`
    has :math:`n_t` draws, whose weights have the coefficient of variation :math:`c_t`:

    .. math:: \max_z \sqrt{n_z} \sum_t \pi_t c_t \left(\frac{1}{n_{tz}} - \frac{1}{n_t}\right).

    For a policy, the weights include its chances of arm :math:`z`.
    """
    if log.weights is None and log.clusters is None and log.policies is None:
        return np.zeros(())
    first_rows, draw = log.draw_of_each_unit()
    block = log.group_starts.searchsorted(first_rows, side="right") - 1
    draws = log.draws()
    sizes = draws.sum(axis=-1)
    biases = []
    for z in range(log.n_arms):
        weights = log.unit_weights() if log.policies is None else log.weighted(log.policies[:, z])
        spreads = pd.Series(np.bincount(draw, weights)).groupby(block).std().to_numpy()
        by_block = sizes * spreads * (1 / draws[..., z] - 1 / sizes)
        bias = by_block.sum(axis=-1) / log.unit_weights().sum()
        biases.append(np.sqrt(draws[..., z].sum(axis=-1)) * bias)
    return np.asarray(np.max(biases, axis=0))


def warn_of_rescaling(totals: Totals) -> None:
    if rescaling_may_bias(totals):
        warn(
            "Weights, clusters' sizes or a policy's choices vary within many small blocks. A mean "
            "taken in each block's arm gives them too little say, which biases the estimate if "
            f"outcomes or effects go with them. Use FullSampleAdjustment with {spell('strata')} "
            f"and {spell('rescale', 'arm')}.",
            SmallStrataWarning,
        )


def require_whole_clusters(log: Log, blocks: str) -> None:
    """``blocks`` is the argument that names them."""
    if log.clusters is None:
        return
    cell = in_first_run(log.cell_of_each_unit())  # a design assigns its clusters whole
    _, first, cluster = np.unique(log.clusters, return_index=True, return_inverse=True)
    is_apart = cell != cell[first][cluster]
    if is_apart.any():
        i = first_true(is_apart)
        j = int(first[cluster[i]])
        what = "arms" if (cell[i] - cell[j]) % log.n_arms else "blocks"
        raise InputError(
            f"{called('clusters')} puts {log.name_row(j)} and {log.name_row(i)} in one cluster, "
            f"but they are in different {what}. Give each cluster its own label. If a fixed number "
            f"was treated in each of these sets, pass them as {spell(blocks)}. If they only "
            f"share outcomes, use FullSampleAdjustment with {spell('clusters')}, which needs no "
            "covariates.",
            "clusters",
        )
