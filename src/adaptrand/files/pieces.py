"""Hands rows of text to pandas' C parser, which splits and converts several columns at once."""

import io
import warnings
from collections.abc import Iterator, Mapping
from enum import Enum
from itertools import islice

import pandas as pd
from numpy.lib import NumpyVersion
from pandas.api.types import union_categoricals

from adaptrand._typing import IntArray
from adaptrand.files.fields import Fields

#: The usual ways to write a missing number or time. Any other is left to the careful readers.
GAPS = ("", "NA", "N/A", "n/a", "NaN", "nan", ".")
_BLOCKS_AT_ONCE = 8
# Before 3.1, pandas' default parser of floats can be wrong in the last digit.
_EXACT = {"float_precision": "round_trip"} if NumpyVersion(pd.__version__) < "3.1.0" else {}


class Form(Enum):
    """What a column is parsed as, with the kind of dtype that shows success."""

    NUMBERS = "f"
    TIMES = "M"
    FEW_VALUES = "O"


def parse_columns(
    fields: Fields, rows: IntArray, forms: Mapping[int, Form], mark: str
) -> dict[int, pd.Series]:
    """By their numbers, the columns that have their form in all of ``rows``."""
    width = int(fields.lengths[rows].min())
    # pandas infers each piece's types. Without this first row it would make TRUE a boolean, -0 an
    # integer, and the categories 007 and 7 one number.
    examples = {Form.NUMBERS: f'"0{mark}5"', Form.TIMES: '"2000-01-01"', Form.FEW_VALUES: '"text"'}
    cells = [examples[forms.get(j, Form.FEW_VALUES)] for j in range(width)]
    first_row = (fields.delimiter.join(cells) + "\n").encode()

    parts: dict[int, list[pd.Series]] = {j: [] for j in forms}
    for piece in _batches(fields.rectangle(rows, width), first_row):
        frame = _parse(piece, fields.delimiter, mark, width, {j: forms[j] for j in parts})
        for j in list(parts):
            values = frame[str(j)]
            if values.dtype.kind == forms[j].value and not hasattr(values.dtype, "tz"):
                parts[j].append(values.iloc[1:])
            else:
                del parts[j]
        if not parts:
            break
    return {j: _joined(parts.pop(j), forms[j]) for j in list(parts)}


def parse_lines(written: bytes) -> pd.Series:
    """Fields that stand one to a line, as text."""
    source = io.BytesIO(b"cells\n" + written)
    frame = pd.read_csv(
        source, engine="c", sep="\0", dtype=object, na_filter=False, skip_blank_lines=False
    )
    return frame["cells"]


def _batches(blocks: Iterator[bytes], first_row: bytes) -> Iterator[bytes]:
    while batch := list(islice(blocks, _BLOCKS_AT_ONCE)):
        yield b"".join([first_row, *batch])


def _parse(
    piece: bytes, delimiter: str, mark: str, width: int, forms: Mapping[int, Form]
) -> pd.DataFrame:
    names = {form: [str(j) for j in forms if forms[j] is form] for form in Form}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of mixed time zones, before pandas 3
        return pd.read_csv(
            io.BytesIO(piece),
            engine="c",
            sep=delimiter,
            decimal=mark,
            header=None,
            names=list(map(str, range(width))),
            usecols=list(map(str, forms)),
            dtype=dict.fromkeys(names[Form.FEW_VALUES], "category"),
            parse_dates=names[Form.TIMES],
            date_format="ISO8601",
            na_values=dict.fromkeys(names[Form.NUMBERS] + names[Form.TIMES], GAPS),
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )


def _joined(parts: list[pd.Series], form: Form) -> pd.Series:
    if form is Form.FEW_VALUES:
        return pd.Series(union_categoricals(parts))
    return pd.concat(parts, ignore_index=True)
