"""Columns that come with names and types, and the readers of Parquet and Feather."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from adaptrand.files.cells import Column, Contents, Unreadable, as_text, fold, trim
from adaptrand.files.libraries import reading, require
from adaptrand.files.stored_dates import DAY, impossible, moments

if TYPE_CHECKING:
    import pyarrow as pa

NESTED = Unreadable("[...]", "is a list or record. Give each value a column of its own.")
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def typed_column(name: object, cells: Any, labels: Mapping[Any, str] | None = None) -> Column:
    index = pd.RangeIndex(1, len(cells) + 1, name="line")
    return Column(trim(str(name)), pd.Series(cells).set_axis(index), "row", labels or {})


def factor_labels(levels: Iterable[Any]) -> dict[Any, str]:
    """Each level as its own label, so that the levels 1, 2 and 3 stay categories."""
    return {level: as_text(level) for level in levels}


class LazyColumn(Column):
    """A column that is read from its file when it is first used."""

    def __init__(self, name: str, load: Callable[[], Column], place: str = "row") -> None:
        self.name = trim(name)
        self.place = place
        self._load = load

    @cached_property
    def _loaded(self) -> Column:
        return self._load()

    cells = cast(Any, property(attrgetter("_loaded.cells")))
    value_labels = cast(Any, property(attrgetter("_loaded.value_labels")))
    missing_codes = cast(Any, property(attrgetter("_loaded.missing_codes")))


def read_parquet(data: bytes) -> Contents:
    pa = require("pyarrow", "Reading Parquet")
    parquet = require("pyarrow.parquet", "Reading Parquet")
    with reading("Parquet"):
        file = parquet.ParquetFile(pa.BufferReader(data))
        schema = file.schema_arrow
    return _arrow_contents(schema, "Parquet", lambda j: file.read([schema.names[j]]))


def read_feather(data: bytes) -> Contents:
    require("pyarrow", "Reading Feather")
    import pyarrow as pa

    with reading("Feather"):
        if data.startswith(b"ARROW1"):
            schema = pa.ipc.open_file(data).schema

            def read(j: int) -> "pa.Table":
                only = pa.ipc.IpcReadOptions(included_fields=[j])
                return pa.ipc.open_file(data, options=only).read_all()

            return _arrow_contents(schema, "Feather", read)
        if data.startswith(b"FEA1"):
            table = require("pyarrow.feather", "Reading Feather").read_table(pa.BufferReader(data))
        else:
            table = pa.ipc.open_stream(data).read_all()
    return _arrow_contents(table.schema, "Feather", lambda j: table.select([j]))


def _arrow_contents(schema: "pa.Schema", form: str, read: Callable[[int], "pa.Table"]) -> Contents:
    def load(j: int) -> Column:
        name = schema.names[j]
        with reading(form):
            values = read(j).column(name if schema.names.count(name) == 1 else 0)
            return _arrow_column(name, values, is_factor=name in _pandas_factors(schema))

    columns: list[Column] = [
        LazyColumn(name, partial(load, j)) for j, name in enumerate(schema.names)
    ]
    with reading(form):
        return Contents(columns, on_request=_range_indexes(schema, lambda: len(read(0))))


def _arrow_column(name: str, values: "pa.ChunkedArray", is_factor: bool) -> Column:
    import pyarrow as pa

    levels = []
    if pa.types.is_dictionary(values.type):
        levels = [level for part in values.chunks for level in part.dictionary.to_pylist()]
        # pyarrow cannot decode the string views that polars writes.
        values = pa.chunked_array(
            [pa.array(part.dictionary.to_pylist()).take(part.indices) for part in values.chunks]
            if str(values.type.value_type) == "string_view"
            else values.cast(values.type.value_type).chunks
        )
    elif is_factor:  # Parquet keeps only text as a dictionary
        levels = values.drop_null().unique().sort().to_pylist()
    if pa.types.is_binary(values.type):
        values = values.cast(pa.string(), safe=False)
        levels = [level.decode(errors="replace") for level in levels if level is not None]
    if pa.types.is_nested(values.type):
        return typed_column(name, [NESTED] * len(values))
    if (marked := _with_impossible_dates(values)) is not None:
        return typed_column(name, marked)
    # As floats, long ids beside a missing one would lose digits.
    cells = values.to_pandas(integer_object_nulls=True)
    return typed_column(name, cells, factor_labels(levels))


def _with_impossible_dates(values: "pa.ChunkedArray") -> pd.Series | None:
    """The cells of a column of dates, if any is impossible. pyarrow would not say which."""
    import pyarrow as pa

    if pa.types.is_date32(values.type):
        counts = values.cast(pa.int32()).to_pandas()
        seconds = counts.astype(float) * DAY
    elif pa.types.is_date64(values.type) or pa.types.is_timestamp(values.type):
        counts = values.cast(pa.int64()).to_pandas()
        seconds = counts / _PER_SECOND[getattr(values.type, "unit", "ms")]
    else:
        return None
    return moments(seconds, counts) if impossible(seconds).any() else None


def _range_indexes(schema: "pa.Schema", count_rows: Callable[[], int]) -> list[Column]:
    """pandas saves an index of evenly spaced integers as a description, not as a column."""
    taken = set(map(fold, schema.names))
    columns = []
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if (
            not isinstance(index, dict)
            or index["name"] is None
            or fold(str(index["name"])) in taken
        ):
            continue
        ids = pd.RangeIndex(index["start"], index["stop"], index["step"])
        if len(ids) == count_rows():  # else another program has changed the rows since
            columns.append(typed_column(index["name"], ids))
    return columns


def _pandas_factors(schema: "pa.Schema") -> list[str]:
    described = (schema.pandas_metadata or {}).get("columns", [])
    return [column["name"] for column in described if column["pandas_type"] == "categorical"]
