"""When simulated trials stop, and how power grows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import Names
from adaptrand.plots import _style
from adaptrand.plots._forest import estimates
from adaptrand.plots._style import COLOURS, DASHES, GUIDE, MARKERS, choose, require
from adaptrand.simulation import SampleSize, Simulation, require_simulations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each decision's colour, and its hatching for print in grey.
_DECISIONS = {
    "efficacy": (COLOURS[0], ""),
    "harm": (COLOURS[1], "xxx"),
    "futility": (COLOURS[5], "///"),
    "inconclusive": ("0.8", ""),
}


@borrows(estimates)
def stopping(
    simulations: Simulation | Mapping[str, Simulation],
    ax: Axes | None = None,
    *,
    estimators: Names | None = None,
    term: str | None = None,
) -> Axes:
    """The share of simulated trials that end at each size, split by their decisions.

    Parameters
    ----------
    simulations : Simulation or mapping
        What :func:`~adaptrand.simulate` returned, or several of those by name.
    ax
        As in :func:`estimates`.
    estimators : str or sequence of str, optional
        The estimators to show. By default, all.
    term : str, optional
        Show when this term's arm closes, in place of when the trial ends.

    Returns
    -------
    matplotlib.axes.Axes
        The top one, if there are several designs or estimators.

    Examples
    --------
    >>> import adaptrand as ar
    >>> plan = ar.InterimPlan([100, 200, 300], futility=0.1)
    >>> world = ar.scenarios.Normal([0, 0.3])
    >>> sim = ar.simulate(ar.designs.Bernoulli(), world, "auto", monitor=plan, rng=1)
    >>> ax = ar.plots.stopping(sim)
    """
    named = {"": simulations} if isinstance(simulations, Simulation) else simulations
    require_simulations(named)
    panels = {}
    for design, simulation in named.items():
        table = simulation.stopping(term)
        known = table.index.unique("estimator").tolist()
        for estimator in choose(estimators, known, "estimators"):
            parts = [str(design), estimator if len(known) > 1 else ""]
            panels[", ".join(filter(None, parts))] = table.loc[estimator]

    labels = [[f"{n:,.0f} units" for n in table["n"]] for table in panels.values()]
    stack = _style.stacked_rows(ax, labels, width=6.4)
    widest = max(table["stop"].max() for table in panels.values())
    for own, (title, table) in zip(stack, panels.items(), strict=True):
        bars = _stack_decisions(own, table)
        own.set_xlim(0, 1.04 * widest)
        own.xaxis.set_major_formatter("{x:.0%}")
        own.set_ylabel(_style.text(title, width=16), fontweight="bold")
    _style.legend(stack[0], bars, list(_DECISIONS), None)
    stack[-1].set_xlabel(
        "Trials that end there" if term is None else "Trials in which it ends there"
    )
    return stack[0]


def _stack_decisions(ax: Axes, table: pd.DataFrame) -> list[object]:
    left = np.zeros(len(table))
    bars: list[object] = []
    for decision, (colour, hatch) in _DECISIONS.items():
        chances = table[decision].to_numpy()
        style = {"color": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
        bars.append(ax.barh(range(len(table)), chances, 0.7, left, **style))  # type: ignore[arg-type]
        left = left + chances
    return bars


@borrows(estimates)
def power(sizes: SampleSize | Mapping[str, SampleSize], ax: Axes | None = None) -> Axes:
    """Power against the size or the effect, with 95% Monte Carlo intervals.

    Parameters
    ----------
    sizes : SampleSize or mapping
        What :func:`~adaptrand.sample_size` returned, or up to six of those by name.
    ax
        As in :func:`estimates`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import adaptrand as ar
    >>> size = ar.sample_size(ar.designs.Bernoulli(), ar.scenarios.Normal([0, 0.6]), rng=1)
    >>> ax = ar.plots.power(size)
    """
    named = sizes if isinstance(sizes, Mapping) else {"": sizes}
    for size in named.values():
        require(size, SampleSize, "sample_size()")
    if not 0 < len(named) <= len(COLOURS):
        raise ValueError(f"The plot takes 1 to {len(COLOURS)} curves, not {len(named)}.")
    solved, *others = {size.solved for size in named.values()}
    if others:
        raise ValueError("Some of these found a size, and some an effect. Plot each kind apart.")

    ax = _style.axes(ax)
    lines = []
    labels = []
    for (name, size), colour, marker, dashes in zip(
        named.items(), COLOURS, MARKERS, DASHES, strict=False
    ):
        curve = size.curve
        margins = 1.96 * curve["power.mcse"]
        style = {"color": colour, "marker": marker, "ls": dashes, "ms": 4, "elinewidth": 0.8}
        lines.append(ax.errorbar(curve[solved], curve["power"], margins, **style))  # type: ignore[arg-type]
        ax.axhline(size.power, **GUIDE)
        ax.vlines(getattr(size, solved), 0, size.power, color=colour, linewidth=0.8, linestyle=":")
        answer = f"{size.n:,} units" if solved == "n" else f"an effect of {size.effect:.3g}"
        labels.append(f"{name}: {answer}" if name != "" else answer)
    _style.legend(ax, lines, labels, None)

    ax.set_ylim(0, 1.02)
    ax.set_ylabel("Power")
    ax.set_xlabel("Units" if solved == "n" else "Effect")
    if solved == "n":
        _style.count_along_x(ax)
    return ax
