"""Reads Parquet and Stata files, whose columns come with names and types."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from adaptrand.cli._files.cells import Column, Contents, Unreadable, trim


@contextmanager
def reading(form: str) -> Iterator[None]:
    """One message for the many exceptions that libraries raise on a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"The file cannot be read as {form} ({error}). Save it again, or as CSV."
        ) from error


def read_parquet(data: bytes) -> Contents:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise ValueError(
            "Reading Parquet needs pyarrow. Install it with: pip install pyarrow"
        ) from None
    with reading("Parquet"):
        table = pq.ParquetFile(pa.BufferReader(data)).read()
    nested = Unreadable("[...]", "is a list or record. Give each value a column of its own.")
    columns = []
    for name, values in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(values.type):
            values = values.cast(values.type.value_type)
        if pa.types.is_binary(values.type):
            with reading("Parquet"):
                values = values.cast(pa.string(), safe=False)
        if pa.types.is_nested(values.type):
            cells = pd.Series([nested] * len(values))
        else:  # as floats, long ids beside a missing one would lose digits
            cells = values.to_pandas(integer_object_nulls=True)
        columns.append(_column(name, cells))
    return Contents(columns)


def read_stata(data: bytes) -> Contents:
    with reading("Stata"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnicodeWarning)
        with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
            frame = reader.read()
            label_sets = reader.value_labels()
            # pandas has no public record of which label set each variable uses.
            set_names = reader._lbllist
    columns = [_column(name, cells) for name, cells in frame.items()]
    for column, set_name in zip(columns, set_names, strict=True):
        column.value_labels = label_sets.get(set_name, {})
    latin = any(warning.category is UnicodeWarning for warning in caught)
    return Contents(columns, ["Text that is not UTF-8 was read as Latin-1."] if latin else [])


def _column(name: object, cells: pd.Series) -> Column:
    index = pd.RangeIndex(1, len(cells) + 1, name="line")
    return Column(trim(str(name)), cells.set_axis(index), "row")
