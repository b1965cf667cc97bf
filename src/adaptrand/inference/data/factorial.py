"""Factorial designs: each combination of several columns' levels is an arm."""

import math
from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray, Label
from adaptrand._validation import (
    Contrasts,
    Placeholder,
    arm_codes,
    first_true,
    input_error,
    is_foreign_table,
    read_arms,
    spell,
)
from adaptrand.exceptions import InputError


class Factor(NamedTuple):
    name: str
    levels: tuple[Label, ...]  # the first is the reference


def is_several_columns(given: object) -> bool:
    is_table = isinstance(given, pd.DataFrame) or is_foreign_table(given)
    return is_table and len(getattr(given, "columns", ())) > 1


def cross_factors(columns: pd.DataFrame, index: pd.Index) -> tuple[pd.Series, tuple[Factor, ...]]:
    """Each unit's arm, as a categorical in which the last factor varies fastest."""
    read = [_read_factor(str(label), values, index) for label, values in columns.items()]
    factors = tuple(factor for factor, _ in read)
    shape = [len(factor.levels) for factor in factors]
    if math.prod(shape) > len(index):
        problem = f"has {math.prod(shape):,} combinations of levels, for {len(index):,} units"
        raise input_error("arm", f"{problem}. Check that each column is a treatment.")

    cell = np.ravel_multi_index([codes for _, codes in read], shape)
    worded = [[f"{factor.name}={level}" for level in factor.levels] for factor in factors]
    arms = [" & ".join(levels) for levels in product(*worded)]
    is_empty = np.bincount(cell, minlength=len(arms)) == 0
    if is_empty.any():
        raise InputError(
            f"No unit was assigned {arms[first_true(is_empty)]}, and a factorial analysis needs "
            "every combination. Drop any unused level or, if this combination was not in the "
            f"experiment, pass one column that names those that were as {spell('arm')}.",
            "arm",
        )
    return pd.Series(pd.Categorical.from_codes(cell, pd.Index(arms)), index), factors


def _read_factor(name: str, values: pd.Series, index: pd.Index) -> tuple[Factor, IntArray]:
    try:
        levels = read_arms(values, None)
        return Factor(name, levels), arm_codes(values, levels, index)
    except InputError as error:
        raise InputError(f"In the factor {name!r}: {error}", name, error.row) from None


def factorial_contrasts(factors: Sequence[Factor], reference: Label | None) -> Contrasts:
    """Main effects, and then interactions from the lowest order to the highest.

    A main effect is a level against its factor's first, and an interaction is a difference of such
    differences. Each is averaged evenly over the levels of the factors that it does not name.
    """
    if not factors:
        several = spell("arm", Placeholder("[first, second]"))
        problem = f"is 'factorial', which needs several arm columns, as {several}, and no policies."
        raise input_error("contrast", problem)
    if reference is not None:
        remedy = "Make each factor a categorical whose first level is its reference."
        raise input_error("reference", f"does not apply to factorial terms. {remedy}")
    terms: dict[str, FloatArray] = {}
    for order in range(1, len(factors) + 1):
        for named in combinations(factors, order):
            choices = [_differences(f) if f in named else _average(f) for f in factors]
            for parts in product(*(choice.items() for choice in choices)):
                words, rows = zip(*parts, strict=True)
                by_arm = list(product(*rows))  # each arm's coefficient from each factor
                terms[":".join(filter(None, words))] = np.prod(by_arm, axis=1)
    estimand = "average effect of each factor, and their interactions"
    return Contrasts(np.array(list(terms.values())), list(terms), estimand)


def _differences(factor: Factor) -> dict[str, FloatArray]:
    first, *others = factor.levels
    identity = np.eye(len(factor.levels))
    names = [f"{factor.name}[{level} vs {first}]" for level in others]
    return dict(zip(names, identity[1:] - identity[0], strict=True))


def _average(factor: Factor) -> dict[str, FloatArray]:
    """It adds no word to a term's name."""
    n_levels = len(factor.levels)
    return {"": np.full(n_levels, 1 / n_levels)}
