"""The figure of a simulation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from adaptrand._typing import FloatArray, Names
from adaptrand.plots import _style
from adaptrand.plots._style import COLOURS, GUIDE, choose, require
from adaptrand.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def violins(
    simulation: Simulation,
    ax: Axes | None = None,
    *,
    estimators: Names | None = None,
    terms: Names | None = None,
) -> Axes:
    """The distribution of each estimator's errors, with their mean and central 95%.

    Replications without an estimate are left out, and counted in the row's label.

    Parameters
    ----------
    simulation : Simulation
        What :func:`adaptrand.simulate` returned.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    estimators, terms : str or sequence of str, optional
        The estimators and contrasts to show. By default, all.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal(size=200)  # simulated
    >>> sim = ar.simulate(ar.designs.Efron(), {0: y, 1: y + 0.4}, "aipw", replications=50, rng=1)
    >>> ax = ar.plots.violins(sim)
    """
    require(simulation, Simulation, "simulate()")
    draws = simulation.draws
    estimators = choose(estimators, list(draws["estimator"].unique()), "estimators")
    terms = choose(terms, list(draws["term"].unique()), "terms")
    errors = (draws["estimate"] - draws["truth"]).groupby([draws["term"], draws["estimator"]])
    found = {key: values.to_numpy() for key, values in errors}
    keys = [(term, name) for term in terms for name in estimators if (term, name) in found]
    if not keys:
        raise ValueError(f"None of the estimators {estimators} estimates any of {terms}.")
    labels = []
    for term, name in keys:
        lost = np.isnan(found[term, name]).sum()
        label = f"{term}: {name}" if len(terms) > 1 else str(name)
        labels.append(f"{label} ({lost} without an estimate)" if lost else label)
    ax = _style.rows(ax, labels, spacing=0.7 if len(keys) <= 8 else 0.3)
    for row, key in enumerate(keys):
        colour = COLOURS[estimators.index(key[1]) % len(COLOURS)]
        _violin(ax, row, found[key][~np.isnan(found[key])], colour)
    ax.axvline(0, **GUIDE)
    ax.set_xlabel("Estimate less the truth\n(dot: mean; bar: central 95%)")
    ax.set_ylabel("Contrast and estimator" if len(terms) > 1 else "Estimator")
    return ax


def _violin(ax: Axes, row: int, errors: FloatArray, colour: str) -> None:
    if not len(errors):
        return
    if np.ptp(errors) > 0:
        from scipy.stats import gaussian_kde

        # Quantiles keep the outline fine where the mass is, however long the tails.
        even = np.linspace(0, 1, 100)
        grid = np.union1d(np.quantile(errors, even), errors.min() + even * np.ptp(errors))
        density = gaussian_kde(errors)(grid)
        half = 0.42 * density / density.max()
        ax.fill_between(grid, row - half, row + half, facecolor=(colour, 0.3), edgecolor=colour)
    ax.hlines(row, *np.quantile(errors, [0.025, 0.975]), color="black", linewidth=1.2)
    ax.plot(errors.mean(), row, "o", color="black", markersize=4)
