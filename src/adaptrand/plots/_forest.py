"""The forest plot."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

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
    ax: "Axes | None" = None,
    *,
    alpha: float = 0.05,
    terms: Any = None,
    simultaneous: bool = False,
    adjust: str | None = None,
    numbers: bool | None = None,
) -> "Axes":
    """A forest plot of each contrast's estimate and confidence interval.

    A fit on a log scale is drawn as ratios, on a log axis. Subgroups stand under their contrast,
    with the unadjusted p-value of ``interaction_test``, which includes any that are not shown.

    Parameters
    ----------
    results : Results or a list of them
        What ``fit`` returned. A list joins the overall fit and one for each ``by=``.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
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
    ratio, layouts = fits[0].basis.fit.effect.ratio, [f.basis.description.layout for f in fits]
    rows = _lay_out(fits, terms, alpha, adjust)
    nested = any(row.depth for row in rows)
    if numbers is None:
        numbers = bool(ratio) or any(each.by or len(each.outcomes) > 1 for each in layouts)
    ax = _style.rows(ax, [row.label for row in rows], width=8 if numbers else 6.4)
    if nested:
        _indent(ax, rows)

    y = np.flatnonzero([row.values is not None for row in rows])
    estimate, low, high = np.array([rows[j].values for j in y]).T
    ax.hlines(y, low, high, color=COLOURS[0])
    ax.plot(estimate, y, "o", color=COLOURS[0], markersize=5)
    # The line means "no effect" for comparisons only; for means it would squash the intervals.
    sums = [f.basis.fit.contrasts.matrix[f.params.index.isin(terms)].sum(axis=1) for f in fits]
    compares = np.isclose(np.concatenate(sums), 0)
    if compares.any():
        ax.axvline(1 if ratio else 0, **GUIDE)
    if ratio:
        _log_axis(ax, np.concatenate([estimate, low, high, [1] * bool(compares.any())]))
    quantity = "Estimate" if not ratio else ratio.capitalize() if compares.all() else "exp(coef)"
    if numbers:
        _print_numbers(ax, rows, f"{quantity} ({level(alpha)} CI)")
    else:
        for j in y[np.isnan(low)].tolist():
            note = _lack(rows[j].values[0])
            ax.text(0.99, j, note, transform=ax.get_yaxis_transform(), ha="right", va="center",
                    color="0.35", style="italic", size="small")  # fmt: skip
    outcome = "" if len(layouts[0].outcomes) > 1 else f" for {fits[0].model.endog_names}"
    outcome += f" per {layouts[0].per}" if layouts[0].per else ""
    interval = "interval"
    if adjust:
        method = "Bonferroni" if adjust == "holm" else adjust
        interval = f"simultaneous interval ({method}{', within each fit' * (len(fits) > 1)})"
    ax.set_xlabel(text(f"{quantity}{outcome}, with {level(alpha)} {interval}", 50))
    ax.set_ylabel("" if nested else "Contrast")
    return ax


def _read_fits(results: Any) -> list[Results]:
    fits = list(results) if isinstance(results, list | tuple) and results else [results]
    for fit in fits:
        require(fit, Results, "fit()")
    layouts = [fit.basis.description.layout for fit in fits]
    if len({(f.effect, x.outcomes, x.per) for f, x in zip(fits, layouts, strict=True)}) > 1:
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


def _lay_out(fits: list[Results], terms: list[str], alpha: float, adjust: str | None) -> list[_Row]:
    """Rows under headings: contrast, factor and level or, without subgroups, outcome and term."""
    split = any(fit.basis.fit.contrasts.stems for fit in fits)
    place = {term: j for j, term in enumerate(terms)}
    sections: dict[str, list[_Row]] = {}
    for fit in fits:
        layout, contrasts = fit.basis.description.layout, fit.basis.fit.contrasts
        table = fit.tidy(alpha, exponentiate=bool(fit.basis.fit.effect.ratio), adjust=adjust)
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
                outcome = max((y for y in layout.outcomes if term.startswith(f"{y}: ")), key=len)
                label = term.removeprefix(f"{outcome}: ")
                sections.setdefault(outcome, []).append(_Row(label, 1, values[j]))
            else:
                sections.setdefault("", []).append(_Row(term, 0, values[j]))
    return [row for name, rows in sections.items() for row in [_Row(name)] * bool(name) + rows]


def _interaction(fit: Results, stem: str) -> str:
    tested = (np.array(fit.basis.fit.contrasts.stems) == stem) & (fit.bse > 0).to_numpy()
    if tested.sum() < 2 or fit.basis.fit.estimate.folds:
        return "no test"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SmallSubgroupWarning)  # their rows say so
        p = float(fit.interaction_test(stem).pvalue)
    return "no test" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _indent(ax: "Axes", rows: list[_Row]) -> None:
    """Labels flush left, which needs a margin as wide as the widest."""
    pads = [_INDENT * row.depth for row in rows]
    shown = [p + text(r.label).replace("\n", f"\n{p}") for p, r in zip(pads, rows, strict=True)]
    labels = ax.set_yticklabels(shown, ha="left")
    for label, row in zip(labels, rows, strict=True):
        label.set_fontweight("normal" if row.depth else "bold")
    widest = max(label.get_window_extent().width for label in labels)
    ax.tick_params(axis="y", length=0, pad=widest * 72 / ax.figure.dpi + 8)


def _log_axis(ax: "Axes", values: Any) -> None:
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


def _describe(estimate: float, low: float, high: float) -> str:
    if np.isnan(low):
        return _lack(estimate) if np.isnan(estimate) else f"{estimate:.4g} ({_lack(estimate)})"
    # Two digits of the interval's width, so that its ends differ in print.
    digits = int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-99))), 0, 12))
    digits = max(digits, 2 if abs(estimate) < 100 else 0)
    return f"{estimate:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def _print_numbers(ax: "Axes", rows: list[_Row], title: str) -> None:
    columns = {title: ["" if row.values is None else _describe(*row.values) for row in rows]}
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
