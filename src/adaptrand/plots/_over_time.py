"""Figures that follow an experiment as it ran."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray, IntArray, Label, Names, Table
from adaptrand._validation import as_floats, as_frame, require_finite, whole_number
from adaptrand.inference import Results
from adaptrand.plots import _style
from adaptrand.plots._forest import estimates
from adaptrand.plots._style import (
    COLOURS,
    DASHES,
    GUIDE,
    MARKERS,
    choose,
    level,
    require,
    text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_BAND_POINTS = 2000


class _Probabilities(NamedTuple):
    arms: list[str]
    column: Callable[[int], FloatArray]  # from an arm's position to each unit's chance of it
    complete: bool  # otherwise a column is NaN wherever another arm was assigned


class _Bins(NamedTuple):
    mean: FloatArray
    least: FloatArray
    greatest: FloatArray


def propensities(
    source: Results | Table,
    ax: Axes | None = None,
    *,
    arms: Label | Iterable[Label] | None = None,
    bins: int = 200,
) -> Axes:
    """Each arm's probability over time: lines or, for more than six arms, a heat map.

    A model that was given only the propensity of the arm assigned shows that, as points.

    Parameters
    ----------
    source : Results or DataFrame
        A fit, or a frame from ``assign``, ``Design.propensities`` or ``Experiment.log``.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    arms : sequence, optional
        The arms to show. By default, all.
    bins : int
        With more units than this, consecutive units are averaged in this many bins, and
        shading spans each bin's least and greatest probability.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import adaptrand as ar
    >>> ax = ar.plots.propensities(ar.designs.Efron().assign(n=50, rng=1))
    """
    labels, column, complete = _probabilities(source)
    shown = choose(_as_text(arms), labels, "arms")
    n = len(column(0))
    edges = _edges(n, whole_number(bins, "bins"))
    stats = [_summarise(column(labels.index(arm)), edges) for arm in shown]
    quantity = "Probability of assignment" if complete else "Propensity of the arm assigned"
    if len(edges) <= n:
        quantity += "\n(mean of each bin)" if len(shown) > len(COLOURS) else "\n(mean and range)"
    if len(shown) > len(COLOURS):
        ax = _style.rows(ax, shown, spacing=0.2)
        means = np.ma.masked_invalid([each.mean for each in stats])
        levels = np.arange(len(shown) + 1) - 0.5
        mesh = ax.pcolormesh(edges + 0.5, levels, means, cmap="cividis", vmin=0, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=quantity)
        ax.set(ylabel="Arm", ylim=(levels[-1], levels[0]))
    else:
        ax = _style.axes(ax)
        lines = _draw_probabilities(ax, edges, stats, complete)
        ax.set(ylabel=quantity, ylim=(-0.02, 1.02))
        _style.legend(ax, lines, shown, "Arm")
    _style.count_along_x(ax)
    ax.set_xlabel("Unit, in time order" if isinstance(source, Results) else "Unit, in row order")
    return ax


def _draw_probabilities(
    ax: Axes, edges: IntArray, stats: list[_Bins], complete: bool
) -> list[Line2D]:
    """A line or points for each arm, with its range shaded if units are binned."""
    middles = (edges[:-1] + 1 + edges[1:]) / 2
    binned = len(middles) < edges[-1]
    lines = []
    for j, (mean, least, greatest) in enumerate(stats):
        look: dict[str, Any] = {"linestyle": DASHES[j], "drawstyle": "steps-mid"}
        if not complete:
            look = {"linestyle": "", "marker": MARKERS[j], "markersize": 3}
        lines += ax.plot(middles, mean, color=COLOURS[j], **look)
        if binned:
            ax.fill_between(
                middles, least, greatest, color=COLOURS[j], alpha=0.15, lw=0, step="mid"
            )
    return lines


def _as_text(arms: Any) -> list[str] | None:
    """A frame knows its arms only as text."""
    if arms is None:
        return None
    return [str(arm) for arm in ([arms] if np.isscalar(arms) else arms)]


def _probabilities(source: Results | Table) -> _Probabilities:
    if isinstance(source, Results):
        log = source.basis.units("propensities")
        labels, known = [str(arm) for arm in log.arms], log.probabilities
        if known is None:
            return _Probabilities(
                labels, lambda z: np.where(log.arm == z, log.propensity, np.nan), complete=False
            )
        return _Probabilities(labels, lambda z: known[:, z], complete=True)
    frame = as_frame(source, "source")
    names = list(frame.columns)
    # Covariates may be called p_... too; the design's columns follow `propensity` in one run.
    after = names[names.index("propensity") + 1 :] if "propensity" in names else []
    found = list(takewhile(_is_probability, after)) or list(filter(_is_probability, names))
    if not found or frame.empty:
        raise ValueError(
            "source needs rows, and a column p_<arm> for each arm. Pass a fit, or the frame from "
            "assign or Experiment.log."
        )
    table = np.column_stack([as_floats(frame[name], name, frame.index) for name in found])
    require_finite(table, "A probability", frame.index, "Give every arm's probability.")
    if not np.allclose(table.sum(axis=1), 1, atol=0.01):
        raise ValueError(f"The columns {found[:12]} do not sum to 1. Pass just one for each arm.")
    return _Probabilities([name[2:] for name in found], lambda z: table[:, z], complete=True)


def _is_probability(name: Any) -> bool:
    return isinstance(name, str) and name.startswith("p_")


def _edges(n: int, bins: int) -> IntArray:
    count = min(n, bins)
    return np.arange(count + 1) * n // count


def _summarise(values: FloatArray, edges: IntArray) -> _Bins:
    """Each bin's mean, least and greatest value, ignoring NaN."""
    starts, known = edges[:-1], ~np.isnan(values)
    counts = np.add.reduceat(known.astype(np.intp), starts)
    totals = np.add.reduceat(np.where(known, values, 0), starts)
    mean = totals / np.where(counts > 0, counts, np.nan)
    return _Bins(mean, np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts))


@borrows(estimates)
def conf_seq(
    results: Results,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    terms: Names | None = None,
    **settings: Any,
) -> Axes:
    """Running estimates inside their confidence sequences, from the end of the burn-in.

    The vertical axis may cut off the wide intervals of the first 2% of the log. Several bands
    are drawn as outlines, with their latest intervals side by side on the right.

    Parameters
    ----------
    results : Results
        What ``fit`` returned.
    ax, alpha
        As in :func:`estimates`.
    terms : str or sequence of str, optional
        The contrasts to show. By default, all; more than six are drawn in grey, unnamed.
    **settings
        ``burn_in``, ``tightest`` or ``q_star``, for :meth:`adaptrand.Results.conf_seq`.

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
    >>> ax = ar.plots.conf_seq(res)
    """
    require(results, Results, "fit()")
    terms = choose(terms, list(results.params.index), "terms")
    # One at a time: many contrasts of a long log would not fit in memory together.
    bands = [_band(results.select([term]), alpha, settings) for term in terms]
    if all(band.empty for band in bands):
        raise ValueError(
            "The confidence sequence has not started: the burn-in has not ended, or the scores "
            "have not varied. Gather more units."
        )
    ax = _style.axes(ax)
    named = len(terms) <= len(COLOURS)
    lines = _draw_bands(ax, bands, named)
    if named and len(terms) > 1:
        _draw_latest(ax, bands)
    if np.isclose(results.select(terms).basis.fit.contrasts.matrix.sum(axis=1), 0).any():
        ax.axhline(0, **GUIDE)
    _frame_later_band(ax, pd.concat([band for band in bands if not band.empty]))
    grouped = results.basis.units("confidence sequence").grouped
    _style.count_along_x(ax)
    ax.set_xlabel("Groups so far" if grouped else "Units so far")
    outcomes = results.basis.description.layout.outcomes
    outcome = "" if len(outcomes) > 1 else f" for {results.model.endog_names}"
    ax.set_ylabel(text(f"Estimate{outcome}, with {level(alpha)} confidence sequence", 36))
    if named:
        pairs = zip(terms, bands, strict=True)
        labels = [f"{term} (not started)" if band.empty else term for term, band in pairs]
        _style.legend(ax, lines, labels, None)
    else:
        waiting = sum(band.empty for band in bands)
        note = f", {waiting} not started" if waiting else ""
        _style.legend(ax, lines[:1], [f"{len(terms)} contrasts{note}"], None)
    return ax


def _draw_bands(ax: Axes, bands: list[pd.DataFrame], named: bool) -> list[Line2D]:
    """Each estimate inside its band: in a colour of its own if ``named``, or else in grey."""
    if named:
        # Shadings that overlap blend into a colour that is nobody's, so several bands are outlined.
        shade = 0.15 if len(bands) == 1 else 0.0
        line_width, edge_width = 1.8, 0.8
    else:
        shade = 0.6 / len(bands)
        line_width, edge_width = 0.6, 0
    lines = []
    for j, band in enumerate(bands):
        t, estimate, low, high = band.to_numpy(dtype=np.float64).T
        colour, dashes = (COLOURS[j], DASHES[j]) if named else ("0.3", "-")
        lines += ax.plot(t, estimate, color=colour, linestyle=dashes, lw=line_width)
        ax.fill_between(t, low, high, facecolor=(colour, shade), edgecolor=colour,
                        linestyle=dashes, linewidth=edge_width)  # fmt: skip
    return lines


def _draw_latest(ax: Axes, bands: list[pd.DataFrame]) -> None:
    """The latest intervals, side by side to the right of the bands."""
    started = {j: band for j, band in enumerate(bands) if not band.empty}
    end = max(band["t"].max() for band in started.values())
    for j, band in started.items():
        _, estimate, low, high = band.to_numpy(dtype=np.float64)[-1]
        x = (1.02 + 0.02 * j) * end
        ax.plot([x] * 3, [low, estimate, high], color=COLOURS[j], lw=2, marker=MARKERS[j],
                markevery=[1])  # fmt: skip


def _frame_later_band(ax: Axes, bands: pd.DataFrame) -> None:
    """In a long log the first intervals are so wide that they would flatten the rest."""
    later = bands[bands["t"] >= 0.02 * bands["t"].max()]
    if len(later) < len(bands):
        low, high = later["conf.low"].min(), later["conf.high"].max()
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _band(results: Results, alpha: float, settings: dict[str, Any]) -> pd.DataFrame:
    """The rows that have a band: at most 2,000, evenly spaced, with the first and the last."""
    columns, basis = ["t", "estimate", "conf.low", "conf.high"], results.basis
    if basis.is_linear and not any(basis.by_panel("confidence sequence")):  # an empty subgroup
        return pd.DataFrame(columns=columns)
    sequence = results.conf_seq(alpha, **settings)
    band = sequence.loc[sequence["conf.low"].notna(), columns]
    if len(band) <= _BAND_POINTS:
        return band
    return band.iloc[_edges(len(band) - 1, _BAND_POINTS - 1)]
