"""Expands the vectors that R saves as a recipe (ALTREP), where rdata's own expansion is wrong."""

from dataclasses import replace
from typing import Any

import numpy as np


def constructors(parser: Any) -> dict[bytes, Any]:
    """For ``rdata.parser``, which is passed in because it is optional."""
    own = parser.DEFAULT_ALTREP_MAP

    def sequence(state: Any) -> tuple[Any, Any]:
        """8:1, of which rdata loses the end."""
        length, start, step = map(int, state.value)
        info, _ = own[b"compact_intseq"](replace(state, value=[0, 0, 1]))
        return info, start + step * np.arange(length, dtype=np.int64)

    def strings(state: Any) -> tuple[Any, Any]:
        """as.character(numbers), where rdata writes NA as a word and keeps too many digits."""
        numbers, penalty = state.value
        info, cells = own[b"deferred_string"](state)
        texts = _as_character(numbers.value, int(penalty.value[0]))
        return info, [replace(cell, value=text) for cell, text in zip(cells, texts, strict=True)]

    return {**own, b"compact_intseq": sequence, b"deferred_string": strings}


def _as_character(numbers: np.ndarray, penalty: int) -> list[bytes | None]:
    """R's NaN becomes missing like its NA, since neither is a label."""
    values = np.ma.masked_where(np.isnan(numbers), numbers).tolist()
    return [None if value is None else _written(value, penalty).encode() for value in values]


def _written(number: float, penalty: int) -> str:
    """To 15 digits, with an exponent if that saves more characters than R's option scipen."""
    if isinstance(number, int):
        return str(number)
    if np.isinf(number):
        return str(number).replace("inf", "Inf")
    if number == 0:
        return "0"
    rounded = float(f"{number:.15g}")
    scientific = np.format_float_scientific(rounded, trim="-")
    fixed = (
        f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(rounded, trim="-")
    )
    return scientific if len(fixed) > len(scientific) + penalty else fixed
