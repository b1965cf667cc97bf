"""Arms that were closed to some units. A term is then about those to which its arms were open."""

import numpy as np

from adaptrand._typing import BoolArray
from adaptrand._validation import Contrasts, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.data.layout import Population
from adaptrand.inference.data.log import Log


def open_to_all(is_open: BoolArray, coefficients: BoolArray) -> BoolArray:
    """The units to which every arm of one term was open."""
    return np.asarray(is_open[:, coefficients].all(axis=1))


def find_populations(log: Log, terms: Contrasts) -> tuple[Population, ...]:
    """For the terms of the arms, without repeats. Each names all the arms open to all its units."""
    patterns = np.unique(log.open_arms(), axis=0)
    found = set()
    for name, uses in zip(terms.names, terms.matrix != 0, strict=True):
        shared = patterns[open_to_all(patterns, uses)]
        # An arm that is open to nobody yet is an empty arm, which has its own warning.
        if not len(shared) and patterns[:, uses].any(axis=0).all():
            raise _never_together(name, [log.arms[z] for z in np.flatnonzero(uses)])
        found.add(tuple(np.flatnonzero(shared.all(axis=0)).tolist()))
    return tuple(sorted(found))


def _never_together(term: str, arms: list[object]) -> InputError:
    return InputError(
        f"The arms {arms} were never open to the same unit, so {term!r} has no concurrent units. "
        f"Ask for other terms, with {spell('reference')} or {spell('contrast')}.",
        "contrast",
    )
