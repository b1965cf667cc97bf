"""A plan of interim looks."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._validation import (
    Named,
    called,
    input_error,
    is_sequence,
    number_in,
    plain,
    require_choice,
    whole_number,
)
from adaptrand.exceptions import InputError
from adaptrand.monitoring._boundaries import find_boundaries
from adaptrand.monitoring._spending import FAMILIES, spent

_ALTERNATIVES = ("two-sided", "greater", "less")
_BENEFITS = ("higher", "lower")
_MAX_LOOKS = 100
# Closer looks would need a finer grid than is worth waiting for.
_LEAST_GROWTH = 1e-5


@dataclass(frozen=True)
class InterimPlan:
    r"""When to look at a running trial, and how strong a result must be to stop it.

    Testing at 0.05 at every look would stop far more than 5% of trials falsely. A plan shares its
    ``alpha`` among the looks. Write it before the trial, and pass it to a model's ``monitor``.

    Parameters
    ----------
    looks : sequence of int
        The number of units at each look, in all arms together. The last is the trial's planned
        size. At most 100 looks.
    alpha : float
        The chance of any false stop for efficacy or harm, over all looks and terms.
    alternative : {"two-sided", "greater", "less"}
        A two-sided plan spends ``alpha / 2`` on each side. ``"greater"`` stops only for an estimate
        above 0, and ``"less"`` for one below.
    spending : {"obrien-fleming", "pocock"} or float
        How early alpha is spent. O'Brien-Fleming saves most for the end, and Pocock spends it about
        evenly. A number is Hwang, Shih and DeCani's gamma: -4 is near the first, and 1 the second.
    futility : float, optional
        Advise stopping when the conditional power falls below this. It is not binding: the
        boundaries ignore it, so the trial may go on.
    benefit : {"higher", "lower"}, optional
        Which outcomes are the better ones. By default higher, unless ``alternative="less"``.

    Notes
    -----
    By :math:`t`, the units so far over the last look's, each side's :math:`\alpha` is spent up to

    .. math::

        2 - 2 \Phi(z_{\alpha / 2} / \sqrt t), \qquad \alpha \log(1 + (e - 1) t), \qquad
        \alpha \frac{1 - e^{-\gamma t}}{1 - e^{-\gamma}}

    by the three kinds of ``spending``.

    References
    ----------
    Lan and DeMets (1983), Biometrika 70, 659-663. Hwang, Shih and DeCani (1990), Statistics in
    Medicine 9, 1439-1445.

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.InterimPlan(looks=[200, 400, 600, 800]).boundaries.round(4)
         n  boundary  alpha.spent
    0  200    4.3326       0.0000
    1  400    2.9631       0.0031
    2  600    2.3590       0.0193
    3  800    2.0141       0.0500
    """

    looks: Sequence[int]
    _: KW_ONLY
    alpha: float = 0.05
    alternative: str = "two-sided"
    spending: str | float = "obrien-fleming"
    futility: float | None = None
    benefit: str | None = None

    def __post_init__(self) -> None:
        require_choice(self.alternative, "alternative", _ALTERNATIVES)
        checked: dict[str, object] = {
            "looks": read_sizes(self.looks, "looks"),
            "alpha": number_in(self.alpha, "alpha", "(0, 0.5)", "For 95% pass 0.05."),
        }
        if isinstance(self.spending, str):
            require_choice(self.spending, "spending", FAMILIES)
        else:
            checked["spending"] = number_in(self.spending, "spending", "[-40, 40]")
        if self.futility is not None:
            checked["futility"] = number_in(self.futility, "futility", "(0, 1)")
        if self.benefit is not None:
            require_choice(self.benefit, "benefit", _BENEFITS)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def sides(self) -> int:
        """1 or 2."""
        return 2 if self.alternative == "two-sided" else 1

    @property
    def higher_is_better(self) -> bool:
        """What ``benefit`` comes to."""
        if self.benefit is None:
            return self.alternative != "less"
        return self.benefit == "higher"

    @property
    def hoped_sign(self) -> int:
        """The sign of the estimates that a one-sided plan tests, or else of the better ones."""
        is_higher = self.higher_is_better if self.sides == 2 else self.alternative == "greater"
        return 1 if is_higher else -1

    @property
    def boundaries(self) -> pd.DataFrame:
        """For one term, at the planned sizes: ``n``, ``boundary`` and ``alpha.spent`` so far.

        The trial stops when z is as far from 0 as the boundary, on a side that the plan tests.
        """
        alpha = self.alpha / self.sides
        so_far = np.array([spent(self.spending, alpha, n / self.looks[-1]) for n in self.looks])
        spends = np.diff(so_far, prepend=0)
        boundaries = find_boundaries(tuple(self.looks), tuple(spends), self.sides == 2)
        return pd.DataFrame(
            {"n": self.looks, "boundary": boundaries, "alpha.spent": so_far * self.sides}
        )


def read_sizes(sizes: Iterable[int], name: str) -> tuple[int, ...]:
    """The numbers of units at some looks."""
    if not is_sequence(sizes) or isinstance(sizes, set | frozenset | dict):
        raise input_error(name, f"must list numbers of units, such as [200, 400], not {sizes!r}.")
    entry = Named.of(name, f"Each entry of {called(name)} counts units, and so")
    found = [whole_number(_as_count(size), entry) for size in islice(sizes, _MAX_LOOKS + 1)]
    if not found:
        raise input_error(name, "is empty. List the number of units at each look.")
    if len(found) > _MAX_LOOKS:
        remedy = "To look at any time, use a fit's conf_seq."
        raise input_error(name, f"has more than {_MAX_LOOKS} looks, the limit. {remedy}")
    for look, (before, size) in enumerate(pairwise(found), start=2):
        pair = f"look {look} has {size:,} units and look {look - 1} has {before:,}"
        if size <= before:
            remedy = "Give the total number of units by each look."
            raise InputError(f"{called(name)} must increase, but {pair}. {remedy}", name)
        if size - before < _LEAST_GROWTH * size:
            remedy = f"Each must add one unit in {1 / _LEAST_GROWTH:,.0f}, so leave one out."
            raise InputError(f"{called(name)} are too close: {pair}. {remedy}", name)
    return tuple(found)


def describe_shortfall(which: str, size: int, have: int, kind: str = "units") -> str:
    """Of the "first" or the "next" look."""
    need = f"The {which} look needs {size:,} {kind}, and there are {have:,}"
    return f"{need}: {size - have:,} more {'is' if size - have == 1 else 'are'} needed."


def _as_count(size: object) -> object:
    """Such as 200.0, from a share of the trial's size."""
    size = plain(size)
    return int(size) if isinstance(size, float) and size.is_integer() else size
