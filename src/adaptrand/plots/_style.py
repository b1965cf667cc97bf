"""What the figures share: axes, colours, and labels that stay text."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from adaptrand._escape import latex
from adaptrand._validation import suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours. Each has its own dashes and marker, for print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00")
DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
MARKERS = "os^DvP"
GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}

_WRAP = 32
# In inches: a row, and the room between stacked axes for ticks, a label and a heading.
_SPACING = 0.26
_GAP = 0.85


def axes(ax: "Axes | None", height: float = 4.0, width: float = 6.4) -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def text(label: Any, width: int = _WRAP) -> str:
    """A user's label, wrapped, and never read as mathematics or LaTeX."""
    from matplotlib import rcParams

    wrapped = textwrap.fill(str(label), width)
    return latex(wrapped) if rcParams["text.usetex"] else wrapped.replace("$", r"\$")


def rows(
    ax: "Axes | None", labels: Sequence[Any], spacing: float = _SPACING, width: float = 6.4
) -> "Axes":
    """Axes with a named row at 0, 1, ... from the top down; if new, tall enough for them."""
    ax = axes(ax, _height([labels], spacing), width)
    ax.set_yticks(range(len(labels)), [text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return ax


def stacked_rows(ax: "Axes | None", panels: Sequence[Sequence[Any]], width: float) -> list["Axes"]:
    """Like :func:`rows`, with an Axes for each list of labels. The top one is ``ax``."""
    ax = axes(ax, _height(panels, _SPACING), width)
    stack = [ax] if len(panels) == 1 else _divide(ax, [len(labels) for labels in panels])
    return [rows(each, labels) for each, labels in zip(stack, panels, strict=True)]


def _height(panels: Sequence[Sequence[Any]], spacing: float) -> float:
    labels = [label for panel in panels for label in panel]
    lines = max(len(textwrap.wrap(str(label), _WRAP)) for label in labels)
    row_height = max(spacing, 0.06 + 0.17 * lines)
    gaps = _GAP * (len(panels) - 1)
    height = 1.1 + len(labels) * row_height + gaps
    return float(np.clip(height, 1.8, 150))


def _divide(ax: "Axes", heights: list[int]) -> list["Axes"]:
    """Shrink ``ax`` to the top of its space, and fill the rest with new axes."""
    from matplotlib.gridspec import GridSpec

    figure: Any = ax.figure
    n = len(heights)
    inches = ax.bbox.height / figure.dpi
    gap = min(_GAP, 0.6 * inches / (n - 1))
    mean_height = (inches - gap * (n - 1)) / n
    options: dict[str, Any] = {"height_ratios": heights, "hspace": gap / mean_height}
    if (cell := ax.get_subplotspec()) is None:  # it was placed by hand
        box = ax.get_position()
        whole = GridSpec(n, 1, left=box.x0, bottom=box.y0, right=box.x1, top=box.y1, **options)
        boxes = [whole[j].get_position(figure) for j in range(n)]
        ax.set_position(boxes[0])
        return [ax, *map(figure.add_axes, boxes[1:])]
    if figure.get_constrained_layout():  # which makes the gaps itself
        grid = cell.subgridspec(n, 1, height_ratios=heights)
    else:
        grid = cell.subgridspec(n, 1, **options)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[j]) for j in range(1, n))]


def legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[Any], title: str | None) -> None:
    """A legend above the axes, where it hides no data."""
    shown = [text(label) for label in labels]
    longest = max(len(line) for label in shown for line in label.split("\n"))
    box = ax.legend(
        handles,
        ["label"] * len(shown),
        title=title,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(1, 66 // (longest + 9)),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    # Set afterwards, because matplotlib skips a label that starts with an underscore.
    for entry, label in zip(box.get_texts(), shown, strict=True):
        entry.set_text(label)


def count_along_x(ax: "Axes") -> None:
    """A few whole numbers as ticks, written in full."""
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def choose(wanted: Any, known: Sequence[Any], name: str) -> list[Any]:
    """One label or several, checked against ``known``; by default, all of them."""
    if wanted is None:
        return list(known)
    chosen = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if not chosen:
        raise ValueError(f"{name} is empty. Name at least one, or leave it out for all.")
    for label in chosen:
        if label not in known:
            raise ValueError(f"{name}: there is no {label!r}. {suggest(label, known)}")
    return chosen


def require(value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"This plot takes what {source} returns, not a {type(value).__name__}.")
