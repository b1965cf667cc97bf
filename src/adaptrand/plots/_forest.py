"""The forest plot."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, Names
from adaptrand.exceptions import SmallSubgroupWarning
from adaptrand.inference import Results
from adaptrand.plots import _style
from adaptrand.plots._style import COLOURS, GUIDE, choose, level, require, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INDENT = " " * 3


class _Row(NamedTuple):
    label: str
    depth: int = 0
    values: Any = None  # the estimate and its limits; a heading has none
    interaction: str = ""


def estimates(
    results: Results | Sequence[Results],
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    terms: Names | None = None,
    simultaneous: bool = False,
    adjust: str | None = None,
    numbers: bool | None = None,
) -> Axes:
    """A forest plot of each contrast's estimate and confidence interval.

    A fit on a log scale is drawn as ratios, on a log axis. Subgroups stand under their contrast,
    with the unadjusted p-value of ``interaction_test``, which includes any that are not shown.

    Outcomes may be in unlike units, so each has its own axis, one below another. Ratios have no
    units, and share one.

    Parameters
    ----------
    results : Results or a list of them
        What ``fit`` returned. A list joins the overall fit and one for each ``by=``.
    ax : Axes, optional
        Where to draw. By default, on a new figure. Several axes divide its space among them.
    alpha : float
        One minus the confidence level.
    terms : str or sequence of str, optional
        The contrasts to show. By default, all.
    simultaneous : bool
        Draw intervals that cover all terms of a fit at once, shown or not, by max-t.
    adjust : {"max-t", "holm"}, optional
        The same, with the intervals of :meth:`adaptrand.Results.tidy` under this method.
    numbers : bool, optional
        Print the estimates, intervals and interaction p-values on the right. By default, for
        ratios, subgroups and several outcomes.

    Returns
    -------
    matplotlib.axes.Axes
        The top one, if there are several. ``ax.figure.axes`` has them all.

    Examples
    --------
    >>> import adaptrand as ar
    >>> y = [3.0, 6.0, 7.0, 2.0, 7.0, 9.0, 5.0, 8.0, 8.0, 4.0, 5.0, 10.0]
    >>> res = ar.DifferenceInMeans(y, list("abc") * 4).fit(use_t=True)
    >>> ax = ar.plots.estimates(res, simultaneous=True)
    """
    fits = _read_fits(results)
    terms = choose(terms, [term for fit in fits for term in fit.params.index], "terms")
    adjust = "max-t" if simultaneous and adjust is None else adjust
    ratio = fits[0].basis.fit.effect.ratio
    layouts = [fit.basis.description.layout for fit in fits]
    if numbers is None:
        numbers = bool(ratio) or any(each.by or len(each.outcomes) > 1 for each in layouts)
    unitless = bool(ratio) and _compares(fits, terms).all()
    panels = [terms] if unitless else _by_outcome(terms, layouts[0].outcomes)
    # Simultaneous intervals take long, so all panels share these.
    tables = [fit.tidy(alpha, exponentiate=bool(ratio), adjust=adjust) for fit in fits]
    rows = [_lay_out(fits, tables, shown) for shown in panels]
    labels = [[row.label for row in each] for each in rows]
    axes = _style.stacked_rows(ax, labels, width=8 if numbers else 6.4)
    nested = any(row.depth for row in rows[0])
    if nested:
        _indent(axes, rows)

    for panel, shown, own_rows in zip(axes, panels, rows, strict=True):
        compares = _compares(fits, shown)
        quantity = "Estimate"
        if ratio:
            quantity = ratio.capitalize() if compares.all() else "exp(coef)"
        _draw_intervals(panel, own_rows, bool(ratio), bool(compares.any()))
        if numbers:
            _print_numbers(panel, own_rows, f"{quantity} ({level(alpha)} CI)", 1 if ratio else 0)
        else:
            _note_gaps(panel, own_rows)
        interval = f"{level(alpha)} {_interval_name(adjust, len(fits))}"
        panel.set_xlabel(text(f"{quantity}{_subject(fits[0], shown)}, with {interval}", 50))
        panel.set_ylabel("" if nested else "Contrast")
    return axes[0]


def _compares(fits: list[Results], terms: list[str]) -> BoolArray:
    """For each of the terms, whether it compares means, so that it has a value for "no effect"."""
    sums = [f.basis.fit.contrasts.matrix[f.params.index.isin(terms)].sum(axis=1) for f in fits]
    return np.isclose(np.concatenate(sums), 0)


def _outcome_of(term: str, outcomes: Sequence[str]) -> str:
    return max((outcome for outcome in outcomes if term.startswith(f"{outcome}: ")), key=len)


def _by_outcome(terms: list[str], outcomes: Sequence[str]) -> list[list[str]]:
    if len(outcomes) == 1:
        return [terms]
    groups: dict[str, list[str]] = {}
    for term in terms:
        groups.setdefault(_outcome_of(term, outcomes), []).append(term)
    return list(groups.values())


def _subject(fit: Results, terms: list[str]) -> str:
    """What an axis measures, such as " for cost per visit"."""
    layout = fit.basis.description.layout
    per = f" per {layout.per}" if layout.per else ""
    if len(layout.outcomes) == 1:
        return f" for {fit.model.endog_names}{per}"
    if len(_by_outcome(terms, layout.outcomes)) == 1:
        return f" for {_outcome_of(terms[0], layout.outcomes)}{per}"
    return per


def _interval_name(adjust: str | None, n_fits: int) -> str:
    if not adjust:
        return "interval"
    method = "Bonferroni" if adjust == "holm" else adjust
    return f"simultaneous interval ({method}{', within each fit' * (n_fits > 1)})"


def _draw_intervals(ax: Axes, rows: list[_Row], is_ratio: bool, compares: bool) -> None:
    y = np.flatnonzero([row.values is not None for row in rows])
    estimate, low, high = np.array([rows[j].values for j in y]).T
    ax.hlines(y, low, high, color=COLOURS[0])
    ax.plot(estimate, y, "o", color=COLOURS[0], markersize=5)
    # The line means "no effect" for comparisons only; for means it would squash the intervals.
    if compares:
        ax.axvline(1 if is_ratio else 0, **GUIDE)
    if is_ratio:
        _log_axis(ax, np.concatenate([estimate, low, high, [1] * compares]))


def _note_gaps(ax: Axes, rows: list[_Row]) -> None:
    for j, row in enumerate(rows):
        if row.values is not None and np.isnan(row.values[1]):
            note = _lack(row.values[0])
            ax.text(0.99, j, note, transform=ax.get_yaxis_transform(), ha="right", va="center",
                    color="0.35", style="italic", size="small")  # fmt: skip


def _read_fits(results: Any) -> list[Results]:
    fits = list(results) if isinstance(results, list | tuple) and results else [results]
    for fit in fits:
        require(fit, Results, "fit()")
    layouts = [fit.basis.description.layout for fit in fits]
    measures = {(layout.outcomes, layout.per, layout.normalize) for layout in layouts}
    if len(measures) > 1 or len({fit.effect for fit in fits}) > 1:
        raise ValueError(
            "The fits in results share an axis, so they need the same outcomes, effect= and per=. "
            "Draw the others on another ax."
        )
    if len({layout.by for layout in layouts}) < len(fits):
        raise ValueError(
            "Two fits in results have the same by=, or none, so their rows could not be told "
            "apart. Pass one overall fit and one for each by=."
        )
    return fits


def _lay_out(fits: list[Results], tables: list[pd.DataFrame], terms: list[str]) -> list[_Row]:
    """Rows under headings: contrast, factor and level or, without subgroups, outcome and term."""
    split = any(fit.basis.fit.contrasts.stems for fit in fits)
    place = {term: j for j, term in enumerate(terms)}
    sections: dict[str | None, list[_Row]] = {}
    for fit, table in zip(fits, tables, strict=True):
        layout, contrasts = fit.basis.description.layout, fit.basis.fit.contrasts
        values = table[["estimate", "conf.low", "conf.high"]].to_numpy()
        stems, headed = contrasts.stems or contrasts.names, set()
        for _, j in sorted((place[t], j) for j, t in enumerate(contrasts.names) if t in place):
            term, stem = contrasts.names[j], stems[j]
            if layout.by is not None:
                section = sections.setdefault(stem, [])
                if stem not in headed:
                    section.append(_Row(layout.by, 1, None, _interaction(fit, stem)))
                    headed.add(stem)
                section.append(_Row(term.removeprefix(f"{stem} | {layout.by}="), 2, values[j]))
            elif split:
                sections.setdefault(stem, []).append(_Row("Overall", 1, values[j]))
            elif len(layout.outcomes) > 1:
                outcome = _outcome_of(term, layout.outcomes)
                label = term.removeprefix(f"{outcome}: ")
                sections.setdefault(outcome, []).append(_Row(label, 1, values[j]))
            else:
                sections.setdefault(None, []).append(_Row(term, 0, values[j]))
    rows = []
    for heading, section in sections.items():
        if heading:
            rows.append(_Row(heading))
        rows += section
    return rows


def _interaction(fit: Results, stem: str) -> str:
    tested = (np.array(fit.basis.fit.contrasts.stems) == stem) & (fit.bse > 0).to_numpy()
    if tested.sum() < 2 or fit.basis.fit.estimate.folds:
        return "no test"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmallSubgroupWarning)  # their rows say so
        p = float(fit.interaction_test(stem).pvalue)
    if np.isnan(p):
        return "no test"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _indent(axes: list[Axes], panels: list[list[_Row]]) -> None:
    """Labels flush left, which needs a margin as wide as the widest."""
    widest = 0.0
    for ax, rows in zip(axes, panels, strict=True):
        shown = [textwrap.indent(text(row.label), _INDENT * row.depth) for row in rows]
        for label, row in zip(ax.set_yticklabels(shown, ha="left"), rows, strict=True):
            label.set_fontweight("normal" if row.depth else "bold")
            widest = max(widest, label.get_window_extent().width)
    for ax in axes:
        ax.tick_params(axis="y", length=0, pad=widest * 72 / ax.figure.dpi + 8)


def _log_axis(ax: Axes, values: Any) -> None:
    """Ticks are plain numbers, and no more than can be read."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    logs = np.log10(values[np.isfinite(values) & (values > 0)])
    decades = np.ptp(logs) if len(logs) else 0
    ax.set_xscale("log")
    if not decades:
        ax.set_xlim(10 ** (logs[:1].sum() - 0.1), 10 ** (logs[:1].sum() + 0.1))
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 2, 5) if decades < 2.2 else (1,)
    ax.xaxis.set_major_locator(
        MaxNLocator(5, steps=[1, 2, 5, 10]) if decades < 0.4 else LogLocator(subs=steps)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())


def _lack(estimate: float) -> str:
    return "not estimated" if np.isnan(estimate) else "no interval"


def _keeping_sides(values: list[float], null: float, digits: int, form: str) -> list[str]:
    """The values in print, with more digits if rounding would put one of them on ``null``."""
    while True:
        shown = [f"{value:z.{digits}{form}}" for value in values]
        if all(float(s) != null or value == null for s, value in zip(shown, values, strict=True)):
            return shown
        digits += 1


def _describe(values: Sequence[float], null: float) -> str:
    estimate, low, high = values
    if np.isnan(estimate):
        return _lack(estimate)
    if np.isnan(low):
        (shown,) = _keeping_sides([estimate], null, 4, "g")
        return f"{shown} ({_lack(estimate)})"
    # Arms with equal means can differ by rounding error, which is on neither side.
    if abs(estimate - null) < 1e-9 * (estimate - low):
        estimate = null
    # Two digits of the interval's width, so that its ends differ in print.
    digits = int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-99))), 0, 12))
    digits = max(digits, 2 if abs(estimate) < 100 else 0)
    return "{} ({} to {})".format(*_keeping_sides([estimate, low, high], null, digits, "f"))


def _print_numbers(ax: Axes, rows: list[_Row], title: str, null: float) -> None:
    intervals = ["" if row.values is None else _describe(row.values, null) for row in rows]
    columns = {title: intervals}
    if any(row.interaction for row in rows):
        columns["P for\ninteraction"] = [row.interaction for row in rows]
    offset = 10.0
    for heading, cells in columns.items():
        look: dict[str, Any] = {"textcoords": "offset points", "size": "small"}
        top = "\n".join(text(line) for line in heading.split("\n"))
        drawn = [ax.annotate(top, (1, 1), (offset, 3), "axes fraction", weight="bold", **look)]
        drawn += [
            ax.annotate(
                text(c, 99), (1, j), (offset, 0), ("axes fraction", "data"), va="center", **look
            )
            for j, c in enumerate(cells)
            if c
        ]
        offset += max(each.get_window_extent().width for each in drawn) * 72 / ax.figure.dpi + 12
