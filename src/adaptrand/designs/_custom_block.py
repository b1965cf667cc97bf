"""The law of one block, as the rule of a Custom design lists it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from adaptrand._typing import Column, FloatArray, IntArray, Table
from adaptrand._validation import first_true, plain
from adaptrand.designs._protocol import SUM_TOLERANCE, Step
from adaptrand.exceptions import InputError

#: A block's assignments and their probabilities, as a pair or a mapping.
BlockChances: TypeAlias = tuple[Table, Column] | Mapping[Any, float]


class BlockLaw(NamedTuple):
    """The assignments that have a chance, and what follows from them."""

    arm: IntArray  # assignments x units
    probability: FloatArray
    marginals: FloatArray  # units x arms


def read_block_law(given: Any, step: Step, arms: Sequence[Hashable]) -> BlockLaw:
    """Check what the rule returned for this block."""
    labels, probability = _tables(given, step)
    if (bad := ~(np.isfinite(probability) & (probability >= 0))).any():
        row = first_true(bad)
        problem = f"probability {probability[row]:g} for assignment {row} (counted from 0)"
        raise _refusal(step, problem, "Probabilities must be finite and not negative.")
    if abs((total := probability.sum()) - 1) > SUM_TOLERANCE:
        raise _refusal(step, f"probabilities that sum to {total:.12g}", "They must sum to 1.")
    arm, possible = _codes(labels, step, arms), probability > 0
    arm, probability = arm[possible], probability[possible] / total
    marginals = np.stack([probability @ (arm == z) for z in range(len(arms))], axis=1)
    # A chance that is lost in rounding, beside the others, is never drawn either.
    if (bad := 1 - marginals == 1).any():
        unit, z = np.argwhere(bad)[0]
        problem = f"assignments that leave {step.name_row(unit)} no chance of arm {arms[z]!r}"
        raise _refusal(step, problem, "Every unit needs a chance of every arm, or IPW is biased.")
    return BlockLaw(arm, probability, marginals / marginals.sum(axis=1, keepdims=True))


def _tables(given: Any, step: Step) -> tuple[Any, FloatArray]:
    remedy = (
        f"Return (assignments, probabilities), or a mapping from one to the other: each assignment "
        f"has an arm for each of the block's {len(step.rows)} units, and one probability."
    )
    try:
        listed, chances = (list(given), [*given.values()]) if isinstance(given, Mapping) else given
        labels, probability = np.array(listed, dtype=object), np.array(chances, dtype=float)
    except (TypeError, ValueError):
        raise _refusal(step, f"a {type(given).__name__} of another form", remedy) from None
    if probability.ndim != 1 or labels.shape != (len(probability), len(step.rows)):
        shapes = f"assignments of shape {labels.shape} and probabilities of shape"
        raise _refusal(step, f"{shapes} {probability.shape}", remedy)
    return labels, probability


def _codes(labels: Any, step: Step, arms: Sequence[Hashable]) -> IntArray:
    remedy = f"Use only the arms {list(arms)}, or list every arm in arms."
    try:
        codes, seen = pd.factorize(labels.ravel(), use_na_sentinel=False)
    except TypeError:
        raise _refusal(step, "an assignment that holds something other than arms", remedy) from None
    position = {label: z for z, label in enumerate(arms)}
    for label in seen:
        if label not in position:
            raise _refusal(step, f"the unknown arm {plain(label)!r}", remedy)
    return np.array([position[label] for label in seen], dtype=np.intp)[codes].reshape(labels.shape)


def _refusal(step: Step, problem: str, remedy: str) -> InputError:
    message = f"For block {plain(step.label)!r}, rule returned {problem}. {remedy}"
    return InputError(message, "rule", step.first_label)
