"""Fits a Dask DataFrame: a stream for each partition, merged in order."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from adaptrand._input import column
from adaptrand.inference._models import AIPW, IPW
from adaptrand.inference._reading import read_arms
from adaptrand.inference._results import Results
from adaptrand.inference._streaming.encoding import ChunkColumns, factor_column, names_used
from adaptrand.inference._streaming.models import StreamingAIPW, StreamingIPW
from adaptrand.inference._streaming.reader import read_names

_NEED_ALL_ROWS = {"order": None, "rng": None, "design_exog": None, "missing_exog": "raise"}


class PartitionedModel:
    """IPW or AIPW on a Dask DataFrame, whose partitions are in time order."""

    def __init__(
        self,
        model: type,
        formula: str,
        data: Any,
        context: Mapping[str, Any],
        options: dict[str, Any],
    ) -> None:
        if model not in (IPW, AIPW):
            raise TypeError(f"{model.__name__} needs every row in memory. Pass data.compute().")
        for name, default in _NEED_ALL_ROWS.items():
            value = options.pop(name, default)
            if not (value is default or (isinstance(value, str) and value == default)):
                raise ValueError(
                    f"{name} needs every row in memory, so it cannot go with a Dask DataFrame. "
                    "Prepare the table in time order and leave it out, or pass data.compute()."
                )
        kind = StreamingIPW if model is IPW else StreamingAIPW
        arm, arms = read_names(options["arm"], "arm"), options.pop("arms", None)
        kind(formula, arms=(0, 1) if arms is None else arms, **options)  # refuse before any pass
        empty = data._meta
        column(empty, arm, "arm")
        factors = _factor_columns(formula, empty)
        self._partitions = data.to_delayed()
        self._sizes, levels = _survey(self._partitions, [*factors, *([arm] * (arms is None))])
        if arms is None:
            arms = read_arms(levels[arm], None, None)
        self._dtypes = {name: levels[name].astype("category").dtype for name in factors}
        self._template = kind(formula, arms=arms, **options)
        names = {k: v for k, v in names_used(formula, context).items() if k not in empty}
        self._template._reader = replace(self._template._reader, context=names)
        self._merged: Any = None

    @property
    def arms(self) -> tuple[Hashable, ...]:
        """The arms, in the order that contrast vectors follow."""
        return self._template.arms

    def fit(
        self,
        contrast: Any = None,
        *,
        reference: Hashable | None = None,
        cov_type: str | None = None,
        use_t: bool = False,
    ) -> Results:
        """As :meth:`StreamingIPW.fit`. Only the first call reads the data."""
        if self._merged is None:
            self._merged = self._run()
        return self._merged.fit(contrast, reference=reference, cov_type=cov_type, use_t=use_t)

    def _run(self) -> Any:
        from dask import delayed

        streams, first_row = [], 0
        for partition, size in zip(self._partitions, self._sizes, strict=True):
            streams.append(delayed(_stream)(self._template, partition, self._dtypes, first_row))
            first_row += size
        while len(streams) > 1:
            streams = [delayed(_merge)(*streams[i : i + 2]) for i in range(0, len(streams), 2)]
        return streams[0].compute()


def _factor_columns(formula: str, empty: pd.DataFrame) -> list[str]:
    """The columns that the formula encodes by their levels."""
    found = []
    for expression in ChunkColumns(formula, empty, {}).factors():
        name = factor_column(expression, empty)
        if name is not None and (name != expression or empty[name].dtype.kind in "OSU"):
            found.append(name)
    return list(dict.fromkeys(found))


def _survey(partitions: list[Any], names: list[str]) -> tuple[list[int], dict[str, pd.Series]]:
    """One pass for the partitions' sizes and the distinct values of some columns."""
    from dask import compute, delayed

    found = compute(*(delayed(_distinct)(partition, names) for partition in partitions))
    filled = [values for size, values in found if size]
    if not filled:
        raise ValueError("data has no rows.")
    levels = {}
    for name in names:
        parts = [values[name] for values in filled]
        if not all(_same_categories(part, parts[0]) for part in parts):
            parts = [part.astype(object) for part in parts]
        levels[name] = pd.concat(parts, ignore_index=True).infer_objects()
    return [size for size, _ in found], levels


def _same_categories(one: pd.Series, other: pd.Series) -> bool:
    both = all(isinstance(series.dtype, pd.CategoricalDtype) for series in (one, other))
    return both and one.cat.categories.equals(other.cat.categories)


def _distinct(partition: pd.DataFrame, names: list[str]) -> tuple[int, dict[str, pd.Series]]:
    return len(partition), {name: partition[name].dropna().drop_duplicates() for name in names}


def _stream(template: Any, partition: pd.DataFrame, dtypes: dict[str, Any], first_row: int) -> Any:
    stream = copy.copy(template)
    stream._reader = replace(stream._reader, next_row=first_row)
    # astype would keep a partition's own order of the same categories.
    recoded = {
        name: partition[name].astype("category").cat.set_categories(dtype.categories)
        for name, dtype in dtypes.items()
    }
    return stream.update(partition.assign(**recoded))


def _merge(first: Any, *rest: Any) -> Any:
    # Dask may run a task again, so its inputs must stay as they are.
    return copy.copy(first).merge(*rest) if rest else first
