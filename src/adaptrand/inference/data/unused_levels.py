"""Explains errors that come from a categorical arm's unused levels, which count as arms."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import as_series, spell, without_blanks
from adaptrand.designs import Design
from adaptrand.exceptions import InputError
from adaptrand.inference.data.log import Log

_GIVEN_FOR_EACH_ARM = ("propensity", "predictions", "policies")


def explaining_unused_levels(read: Callable[..., Log]) -> Callable[..., Log]:
    """Add the remedy to the errors of ``read_log`` that such levels can cause."""

    @functools.wraps(read)
    def explained(endog: Any, arm: Any, propensity: Any, **options: Any) -> Log:
        try:
            return read(endog, arm, propensity, **options)
        except InputError as error:
            is_declared = options.get("arms") is not None or isinstance(propensity, Design)
            if error.argument in _GIVEN_FOR_EACH_ARM and not is_declared:
                error.args = (f"{error}{_remedy(as_series(arm, 'arm'))}",)
            raise

    return explained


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
