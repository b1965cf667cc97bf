"""A trial's course between its stopping boundaries."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import Names
from adaptrand.inference import InterimReport
from adaptrand.monitoring import InterimPlan
from adaptrand.plots import _style
from adaptrand.plots._forest import estimates
from adaptrand.plots._style import COLOURS, GUIDE, MARKERS, choose, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SIGNS = {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}


@borrows(estimates)
def interim(report: InterimReport, ax: Axes | None = None, *, terms: Names | None = None) -> Axes:
    """Each term's z at the looks so far, between its stopping boundaries.

    Parameters
    ----------
    report : InterimReport
        What a model's ``monitor`` returned.
    ax
        As in :func:`estimates`.
    terms : str or sequence of str, optional
        The terms to show, at most six. By default, all.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal([0.0, 0.4], size=(450, 2))  # simulated
    >>> log = ar.designs.Bernoulli().assign(outcomes=y, rng=1)
    >>> report = ar.model("y ~ 1", log, arm="arm").monitor(ar.InterimPlan([200, 400, 600]))
    >>> ax = ar.plots.interim(report)
    """
    require(report, InterimReport, "monitor()")
    table = report.tidy()
    terms = choose(terms, table["term"].unique().tolist(), "terms")
    if len(terms) > len(COLOURS):
        raise ValueError(
            f"There are {len(terms)} terms, and the plot tells {len(COLOURS)} apart. "
            "Choose some with terms=."
        )
    courses = [_tested(table[table["term"] == term]) for term in terms]
    ax = _style.axes(ax)
    ax.axhline(0, **GUIDE)

    # Terms whose arms were open at different times have boundaries of their own.
    share_boundaries = all(_same_boundaries(course, courses[0]) for course in courses)
    lines = []
    for course, colour, marker in zip(courses, COLOURS, MARKERS, strict=False):
        lines += ax.plot(course["n"], course["z"], color=colour, marker=marker)
        boundary = _draw_boundaries(ax, course, report.plan, "0.3" if share_boundaries else colour)
    _style.legend(ax, [*lines, boundary], [*terms, "boundary"], None)

    ax.set_xlim(0, 1.03 * max(report.plan.looks[-1], table["n"].max()))
    _style.count_along_x(ax)
    ax.set_xlabel("Units so far")
    ax.set_ylabel(f"z ({'higher' if report.plan.higher_is_better else 'lower'} is better)")
    return ax


def _tested(course: pd.DataFrame) -> pd.DataFrame:
    """Without the looks at which a closed arm's row is only repeated."""
    return course.drop_duplicates("n.concurrent") if "n.concurrent" in course else course


def _same_boundaries(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    return np.array_equal(left[["n", "boundary"]], right[["n", "boundary"]])


def _draw_boundaries(ax: Axes, course: pd.DataFrame, plan: InterimPlan, colour: str) -> Line2D:
    for sign in _SIGNS[plan.alternative]:
        heights = sign * course["boundary"]
        (line,) = ax.plot(course["n"], heights, color=colour, ls="--", lw=1, marker="_", ms=10)
    return line
