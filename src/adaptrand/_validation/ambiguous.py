"""Warns of covariates whose container does not say whether they are numbers or levels."""

from decimal import Decimal
from fractions import Fraction

import pandas as pd

from adaptrand._validation.columns import standardise
from adaptrand._warn import warn
from adaptrand.exceptions import AmbiguousColumnWarning

# More fractions than these are measurements.
_MOST_FRACTIONAL_LEVELS = 20


def warn_of_object_codes(series: pd.Series, name: str, remedy: str) -> None:
    """Warn if numbers that are held as objects repeat as the codes of a factor do."""
    if series.dtype != object or (numbers := standardise(series)).dtype.kind not in "if":
        return
    distinct = numbers.dropna().unique()
    # With two values, levels and numbers give the same fit.
    if not 2 < len(distinct) <= numbers.count() / 2:
        return
    if len(distinct) <= _MOST_FRACTIONAL_LEVELS or (distinct % 1 == 0).all():
        warn(
            f"{name} holds {len(distinct):,} different numbers as objects. It was read as one "
            f"number, and not as levels. {remedy}",
            AmbiguousColumnWarning,
        )


def holds_exact_numbers(series: pd.Series) -> bool:
    """Whether the column holds Decimals or Fractions, in which databases also keep codes."""
    return series.dtype == object and not {Decimal, Fraction}.isdisjoint(map(type, series))


def warn_of_exact_codes(series: pd.Series, name: str) -> None:
    """The same outside a formula, where objects that are ints or floats are plainly numbers."""
    if holds_exact_numbers(series):
        remedy = "Convert it with astype(float) for a number, or astype('category') for levels."
        warn_of_object_codes(series, name, remedy)
