"""The figure of a rerandomized block's check."""

from typing import TYPE_CHECKING, Any

import numpy as np

from adaptrand.designs import BlockCheck
from adaptrand.plots import _style
from adaptrand.plots._style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 12


def same_arm(check: BlockCheck, ax: "Axes | None" = None) -> "Axes":
    """Each pair's chance of sharing an arm, against that chance under complete randomization.

    The twelve most extreme pairs have a named row each, and the others share the last row.
    ``check.pairs`` has the numbers.

    Parameters
    ----------
    check : BlockCheck
        From the ``check`` method of a rerandomized design.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import adaptrand as ar
    >>> age = [31, 45, 52, 38, 60, 29, 41, 47, 55, 36]
    >>> check = ar.designs.SequentialRerandomization(accept=0.5).check({"age": age})
    >>> ax = ar.plots.same_arm(check)
    """
    _style.require(check, BlockCheck, "check()")
    pairs, even = check.pairs, check.by_chance
    chance, flagged = pairs["same_arm"].to_numpy(), pairs["flagged"].to_numpy()
    # Flags go by how much of its chance of being together, or apart, a pair has lost.
    room = np.where(chance < even, even, 1 - even)
    lost = np.divide(abs(chance - even), room, out=np.zeros(len(room)), where=room > 0)
    named = np.sort(np.argsort(-lost, kind="stable")[:_NAMED])
    labels = [f"{pair.first} and {pair.second}" for pair in pairs.iloc[named].itertuples()]
    # Steps of the golden ratio spread the last row evenly, with no random numbers.
    row = len(named) + 0.4 + 1.2 * (np.arange(len(pairs)) * 0.618034 % 1 - 0.5)
    row[named] = np.arange(len(named))
    size = np.full(len(pairs), 8)
    size[named] = 28
    if others := len(pairs) - len(named):
        labels.append(f"{others:,} other pair{'s' * (others > 1)}")
    ax = _style.rows(ax, labels)
    if others:
        ax.set_yticks([*range(len(named)), len(named) + 0.4], [_style.text(s) for s in labels])
        ax.set_ylim(len(named) + 1.3, -0.6)
    ax.hlines(row[named], even, chance[named], **_style.GUIDE)
    shown: dict[str, Any] = {
        "Without balancing": ax.axvline(even, color="0.3", linestyle="--", linewidth=1)
    }
    kinds = ("Not flagged", ~flagged, "o"), ("Flagged", flagged, "D")
    for (name, which, marker), colour in zip(kinds, COLOURS, strict=False):
        if which.any():
            shown[f"{name} ({which.sum():,})"] = ax.scatter(
                chance[which], row[which], size[which], colour, marker=marker, linewidths=0
            )
    ax.set(xlim=(-0.03, 1.03), xlabel="Chance of sharing an arm", ylabel="Pair")
    _style.legend(ax, list(shown.values()), list(shown), None)
    return ax
