"""Figures of a finished fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from adaptrand._docstrings import borrows
from adaptrand._typing import Names, Table
from adaptrand.inference import Results
from adaptrand.plots import _style
from adaptrand.plots._forest import estimates
from adaptrand.plots._style import COLOURS, GUIDE, MARKERS, choose, level, require, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@borrows(estimates)
def region(
    results: Results, ax: Axes | None = None, *, alpha: float = 0.05, terms: Names | None = None
) -> Axes:
    """The Wald ellipse: the joint confidence region of two contrasts, on the scale of ``params``.

    Parameters
    ----------
    results : Results
        What ``fit`` returned.
    ax, alpha
        As in :func:`estimates`.
    terms : pair of str, optional
        The two contrasts, if the fit has more. The region is for this pair alone.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import adaptrand as ar
    >>> y = [3.0, 6.0, 7.0, 2.0, 7.0, 9.0, 5.0, 8.0, 8.0, 4.0, 5.0, 10.0]
    >>> res = ar.DifferenceInMeans(y, list("abc") * 4).fit(use_t=True)
    >>> ax = ar.plots.region(res)
    """
    require(results, Results, "fit()")
    names = list(results.params.index)
    terms = choose(terms, names, "terms")
    if len(terms) != 2:
        raise ValueError(
            f"An ellipse needs two contrasts, not {len(terms)}. "
            + ("Choose a pair with terms=." if len(names) > 1 else "Fit with contrast='means'.")
        )
    ellipse = results.select(terms).conf_region(alpha)
    x, y = ellipse.boundary().to_numpy().T
    ax = _style.axes(ax, 4.8)
    (patch,) = ax.fill(x, y, facecolor=(COLOURS[0], 0.15), edgecolor=COLOURS[0], linewidth=1.5)
    (point,) = ax.plot(*ellipse.center, "o", color=COLOURS[0])
    # Lines through 0 where they fall in view, without widening it.
    for limits, line in ((ax.get_xlim(), ax.axvline), (ax.get_ylim(), ax.axhline)):
        if min(limits) < 0 < max(limits):
            line(0, **GUIDE)
    ratio = results.basis.fit.effect.ratio
    scale = f" (log {ratio} scale)" if ratio else ""
    ax.set(xlabel=text(terms[0] + scale, 50), ylabel=text(terms[1] + scale, 40))
    _style.legend(ax, [point, patch], ["Estimate", f"{level(alpha)} joint region"], None)
    return ax


@borrows(estimates)
def balance(results: Results, ax: Axes | None = None, *, exog: Table | None = None) -> Axes:
    """How far each arm's covariate means lie from the overall means, raw and weighted.

    Up to six arms each have their own colour and shape.
    ``results.diagnostics().balance`` has the numbers.

    Parameters
    ----------
    results : Results
        What ``fit`` returned.
    ax
        As in :func:`estimates`.
    exog : table, optional
        Covariates, one row for each row of the model's input. By default the model's own.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal([0.0, 0.5, 1.0], size=(600, 3))  # simulated
    >>> log = ar.designs.Bernoulli(arms=list("abc")).assign(outcomes=y, rng=1)
    >>> res = ar.IPW(log["y"], log["arm"], log["propensity"]).fit()
    >>> age = np.random.default_rng(2).normal(50, 10, size=600)
    >>> ax = ar.plots.balance(res, exog=age)
    """
    require(results, Results, "fit()")
    table = results.diagnostics(exog).balance
    if table is None:
        raise ValueError("This model has no covariates. Pass those to compare as exog=.")
    covariates = table.index.get_level_values("covariate").unique()
    arms = table.index.get_level_values("arm")[: len(table) // len(covariates)]
    named = len(arms) <= len(COLOURS)
    ax = _style.rows(ax, list(covariates), spacing=0.16 * (len(arms) + 1) if named else 0.45)
    marks = []
    for z in range(len(arms)):
        raw, weighted = table.iloc[z :: len(arms)].to_numpy().T
        place_in_row = (z + 0.5) / len(arms) - 0.5 if named else 0
        y = np.arange(len(covariates)) + 0.7 * place_in_row
        colour, shape = (COLOURS[z], MARKERS[z]) if named else ("0.3", "o")
        look: dict[str, Any] = {"color": colour, "marker": shape, "ls": "", "markersize": 5}
        ax.hlines(y, raw, weighted, color=colour, lw=0.6)
        ax.plot(raw, y, fillstyle="none", **look)
        marks += ax.plot(weighted, y, **look)
    ax.axvline(0, **GUIDE)
    ax.set(xlabel="Each arm's mean less the overall mean, in SDs", ylabel="Covariate")
    labels = list(arms) if named else [f"{len(arms)} arms"]
    _style.legend(ax, marks[: len(labels)], labels, "Arm (open: raw; filled: weighted)")
    return ax
