"""Explains errors that come from a categorical arm's unused levels, which count as arms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import as_series, spell, without_blanks
from adaptrand.exceptions import InputError
from adaptrand.inference.data.arguments import Arguments
from adaptrand.inference.data.factorial import is_several_columns

_GIVEN_FOR_EACH_ARM = ("propensity", "predictions", "policies")


@contextmanager
def explaining_unused_levels(given: Arguments) -> Iterator[None]:
    """Add the remedy to the errors that such levels can cause."""
    try:
        yield
    except InputError as error:
        is_declared = given.arms is not None or given.design is not None
        is_declared |= is_several_columns(given.arm)
        if error.argument in _GIVEN_FOR_EACH_ARM and not is_declared:
            error.args = (f"{error}{_remedy(as_series(given.arm, 'arm'))}",)
        raise


def _remedy(arm: pd.Series) -> str:
    if not isinstance(arm.dtype, pd.CategoricalDtype):
        return ""
    arm = without_blanks(arm)
    used = arm.cat.remove_unused_categories().cat.categories.tolist()
    unused = [level for level in arm.cat.categories.tolist() if level not in used]
    if not unused:
        return ""
    return (
        f" The categorical arm has the unused levels {unused[:12]}, which count as arms. If they "
        f"were not in the experiment, pass {spell('arms', used)}, or drop them with "
        "remove_unused_categories()."
    )


def remedy_for_empty_arms(arms: Sequence[object], counts: IntArray | BoolArray) -> str:
    """A sentence to add to a later message, if some arm has no unit at all."""
    if counts.all():
        return ""
    empty = [arm for arm, count in zip(arms, counts, strict=True) if not count]
    return (
        f" No unit was assigned the arms {empty[:12]}. If they were not in the experiment, list "
        f"the others in {spell('arms')}."
    )
