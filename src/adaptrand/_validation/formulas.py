"""Parses a formula, lists the columns behind its terms, and evaluates it on a table."""

import functools
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray
from adaptrand._validation.ambiguous import warn_of_object_codes
from adaptrand._validation.arguments import column, first_true, name_row, plain
from adaptrand._validation.columns import standardise
from adaptrand._validation.expressions import Expression
from adaptrand._validation.labels import without_blanks
from adaptrand._validation.sizes import MAX_COLUMNS, require_room
from adaptrand.exceptions import InputError

TOKEN = re.compile(r"""`(?P<quoted>[^`]+)`|'[^']*'|"[^"]*"|(?<![\w.])(?P<bare>[^\W\d][\w.]*)""")
_ALIAS = re.compile(r"_quoted([0-9a-f]+)_")
_FEWER = "Leave it out if it identifies units, or pool its levels."


def _alias(name: str) -> str:
    """A Python name for any column: formulaic's own mix up some names and fail on keywords."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"_quoted{name.encode().hex()}_"


def _restore(text: str, quote: str = "") -> str:
    return _ALIAS.sub(lambda found: quote + bytes.fromhex(found[1]).decode() + quote, text)


@functools.lru_cache(maxsize=32)
def _parse(text: str, dot: tuple[str, ...]) -> tuple[Any, Any]:
    """Both sides' terms, with ``dot`` as the names that '.' stands for."""
    import formulaic

    quoted = {token["quoted"] for token in TOKEN.finditer(text)}

    def hide(token: re.Match[str]) -> str:
        name = token["quoted"] or token["bare"]
        is_column = name and (token["quoted"] or (name in quoted and "." in name))
        return f" {_alias(name)} " if is_column else token[0]

    names = [name if name not in quoted and name in text else _alias(name) for name in dot]
    try:
        parsed = formulaic.Formula(
            TOKEN.sub(hide, text), _context={"__formulaic_variables_available__": names}
        )
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        problem = _restore(str(error), "`")
        raise InputError(f"Cannot read the formula {text!r}: {problem}", "formula") from None
    lhs, rhs = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (lhs, rhs)) or not len(lhs):  # type: ignore[arg-type]
        raise InputError(
            f"The formula {text!r} must have an outcome, as in 'y ~ 1' or 'y ~ age + sex'.",
            "formula",
        )
    return lhs, rhs


class Matrix(NamedTuple):
    """A side's values, NaN wherever a term has a gap."""

    frame: pd.DataFrame
    gaps: dict[Hashable, BoolArray]  # by the column that is missing, or else by the factor
    spec: Any  # encodes other rows in the same way


class Side:
    """The terms on one side of a formula."""

    def __init__(
        self,
        terms: Any,
        is_column: Callable[[str], bool],
        names: Mapping[str, Any],
        is_outcome: bool = False,
    ) -> None:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        def find(name: str, quoted: bool) -> str | None:
            if quoted or is_column(name):
                return name
            return _restore(name) if _ALIAS.fullmatch(name) else None

        def look_up(factor: Any) -> Any:
            """Formulaic only encodes the values, which it finds under the factor's label."""
            code, method = factor.expr, factor.eval_method.value
            if method == "literal":
                return factor
            label = _restore(code, "`" if method == "python" else "")
            if method == "lookup" and (is_column(label) or label not in names):
                code = f"Q({label!r})"
                self.bare.append(label)
            self.factors[label] = Expression(code, find, names)
            return Factor(label, eval_method="lookup")

        self._given: tuple[Any, ...] = terms, is_column, names, is_outcome
        self._is_outcome = is_outcome
        self.factors: dict[str, Expression] = {}
        self.bare: list[str] = []  # the factors that are just a column
        self.terms = SimpleFormula([Term(map(look_up, term.factors)) for term in terms])
        self.columns = list(dict.fromkeys(c for f in self.factors.values() for c in f.columns))
        used = {name for factor in self.factors.values() for name in factor.names}
        self.names = {name: names[name] for name in used if name in names}

    def __str__(self) -> str:
        return " + ".join(":".join(f.expr for f in term.factors) for term in self.terms)

    def each(self) -> list["Side"]:
        """A side for each term, as for several outcomes."""
        terms, *reading = self._given
        return [self] if len(terms) == 1 else [Side([term], *reading) for term in terms]

    def labels(self, data: pd.DataFrame) -> list[Hashable]:
        """The labels of the columns that this side reads, in the table's order."""
        read = {_series(data, name).name for name in self.columns}
        return [label for label in data.columns if label in read]

    def warn_of_codes(self, data: pd.DataFrame) -> None:
        """Warn of columns of objects that stand as numbers, and may be meant as levels."""
        lone = (name for f in self.factors.values() if f.is_lone_name for name in f.columns)
        for name in dict.fromkeys(lone):
            term = _restore(_alias(name), "`")
            remedy = f"Write C({term}) for levels, or I({term}.astype(float)) for a number."
            warn_of_object_codes(_series(data, name), f"The covariate {name!r}", remedy)

    def _factor(
        self, label: str, data: pd.DataFrame, state: dict[str, Any]
    ) -> tuple[Any, dict[Hashable, BoolArray]]:
        """A factor's values, or None if no row has one. A gap holds some other row's value."""
        from formulaic.materializers.types import FactorValues

        expression = self.factors[label]
        read = {name: _series(data, name) for name in expression.columns}
        if self._is_outcome and not expression.looks_for_blanks:
            # A blank answer is no answer, though a comparison would make it a "no".
            read = {name: without_blanks(series) for name, series in read.items()}
        gaps = {read[name].name: read[name].isna().to_numpy() for name in expression.needs}
        rows = ~any_gap(gaps, len(data)) | expression.reads_neighbours
        if not rows.any():
            return None, gaps
        columns, names = self._inputs(list(read.values()), rows)
        index = pd.RangeIndex(rows.sum())
        spread = np.maximum(rows.cumsum() - 1, 0)  # for each row, the latest one evaluated
        try:
            value, left_open = expression.evaluate(columns, names, state)
            metadata = getattr(value, "__formulaic_metadata__", None)
            value = _spread(getattr(value, "__wrapped__", value), index, spread)
        except Exception as error:  # the user's own code may raise anything
            raise InputError(
                f"Cannot evaluate the formula: `{label}` gives {type(error).__name__}: {error}",
                "formula",
            ) from error
        if isinstance(value, pd.Series):
            # Dates that are held as objects are levels, like any other objects.
            as_objects = expression.is_lone_name and any(s.dtype == object for s in read.values())
            value = _as_numbers_or_levels(value, label, metadata, as_objects)
        undefined = [mask[spread] for mask in left_open if mask.shape == (len(index),)]
        if _levels(value) is not None:
            undefined.append(value.isna().to_numpy())  # formulaic would code the reference level
        if undefined:
            gaps[label] = np.any(undefined, axis=0) | gaps.get(label, False)
        return value if metadata is None else FactorValues(value, metadata=metadata), gaps

    def _inputs(
        self, columns: list[pd.Series], rows: BoolArray
    ) -> tuple[list[pd.Series], dict[str, Any]]:
        """These rows of the columns, and of the caller's own arrays that have an entry a row."""
        names = self.names
        if not rows.all():
            columns = [series[rows] for series in columns]
            names = names | {
                name: value[rows]
                for name, value in names.items()
                if isinstance(value, np.ndarray) and value.shape[:1] == rows.shape
            }
        return [standardise(series.reset_index(drop=True)) for series in columns], names

    def distinct(self, data: pd.DataFrame) -> dict[str, pd.Series]:
        """The levels that each categorical factor has in these rows."""
        values = {label: self._factor(label, data, {})[0] for label in self.factors}
        self._require_room(values, len(data))
        return {k: v.drop_duplicates() for k, v in values.items() if _levels(v) is not None}

    def _require_room(self, values: Mapping[str, Any], n: int) -> None:
        widths = {
            ":".join(f.expr for f in term.factors): math.prod(
                _width(values.get(f.expr)) for f in term.factors
            )
            for term in self.terms
        }
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
        what = f"The formula's term {widest!r} makes {widths.get(widest, 0):,} columns"
        if total > MAX_COLUMNS:
            raise InputError(
                f"{what}, and all terms together may make {MAX_COLUMNS:,}. {_FEWER}", "formula"
            )
        # The indicators, their products and the finished matrix are all held at once.
        require_room(3 * total * (n + total), f"{what}, which for {n:,} rows", _FEWER)

    def evaluate(
        self, data: pd.DataFrame, spec: Any = None, levels: Mapping[str, pd.Index] | None = None
    ) -> Matrix:
        """Every row's values. An earlier ``spec`` fixes the encoding, ``levels`` only levels."""
        from formulaic import ModelSpec
        from formulaic.errors import FormulaicError
        from formulaic.materializers.types import FactorValues

        state = {} if spec is None else spec.transform_state
        n = len(data)
        values = {}
        gaps: dict[Hashable, BoolArray] = {}  # by the column that is missing
        holes = {}  # the same rows, by factor
        for label in self.factors:
            value, found = self._factor(label, data, state)
            holes[label] = any_gap(found, n)
            gaps |= {key: mask | gaps.get(key, False) for key, mask in found.items()}
            if levels and label in levels and _levels(value) is not None:
                metadata = getattr(value, "__formulaic_metadata__", None)
                value = value.cat.set_categories(levels[label])
                value = value if metadata is None else FactorValues(value, metadata=metadata)
            values[label] = value
        if any(value is None for value in values.values()):
            names = [label for label, value in values.items() if value is None]
            names = names if spec is None else list(spec.column_names)
            return Matrix(pd.DataFrame(np.nan, data.index, names), gaps, spec)
        self._require_room(values, n)
        if spec is None:
            spec = ModelSpec(formula=self.terms, na_action="ignore", transform_state=state)
        else:
            for label, value in values.items():
                self._require_known(label, value, data.index, spec, holes[label])
        try:
            rows = pd.DataFrame(index=pd.RangeIndex(n))
            matrix = spec.update(formula=self.terms).get_model_matrix(rows, context=values)
        except FormulaicError as error:
            raise InputError(f"Cannot evaluate the formula: {error}", "formula") from error
        frame, spec = pd.DataFrame(matrix.__wrapped__), matrix.model_spec
        if any(mask.any() for mask in holes.values()):
            frame = _with_gaps(frame, spec, holes)
        return Matrix(frame.set_axis(data.index), gaps, spec)

    def _require_known(
        self, label: str, value: Any, index: pd.Index, spec: Any, gaps: BoolArray
    ) -> None:
        known = spec.encoder_state.get(label, (None, {}))[1].get("categories")
        if known is None or _levels(value) is None:
            return
        if (unseen := ~value.isin(known).to_numpy() & ~gaps).any():
            row, read = first_true(unseen), self.factors[label].columns
            raise NewLevelError(
                f"The covariate {read[0] if len(read) == 1 else label!r} has the new level "
                f"{plain(value.iloc[row])!r} at {name_row(index, row)}.",
                str(read[0] if len(read) == 1 else label),
                plain(index[row]),
            )


class NewLevelError(InputError):
    """A level that a fixed encoding has no column for."""


def read_formula(
    text: str,
    labels: Iterable[Hashable] = (),
    names: Mapping[str, Any] | None = None,
    is_column: Callable[[str], bool] | None = None,
) -> tuple[Side, Side]:
    """The outcomes and the covariates, given a table's labels and the caller's own ``names``."""
    columns = [str(label) for label in labels]
    is_column = is_column or {*columns, *map(_normal, columns)}.__contains__
    # The caller's own pandas objects would be matched by position, whatever their index.
    names = {k: v for k, v in (names or {}).items() if not isinstance(v, pd.Series | pd.DataFrame)}
    lhs, rhs = _parse(text, (".",))
    outcomes = Side(lhs, is_column, names, is_outcome=True)
    if columns and any(f.expr in (".", _alias(".")) for term in rhs for f in term.factors):
        rhs = _parse(text, tuple(name for name in columns if name not in outcomes.columns))[1]
    return outcomes, Side(rhs, is_column, names)


def any_gap(gaps: Mapping[Any, Any], n: int) -> BoolArray:
    return functools.reduce(np.logical_or, gaps.values(), np.zeros(n, dtype=bool))


def _with_gaps(frame: pd.DataFrame, spec: Any, holes: Mapping[str, BoolArray]) -> pd.DataFrame:
    """The matrix with NaN in each term's columns, wherever one of its factors has a gap."""
    cells = frame.to_numpy(dtype=float, copy=True)
    for term, _, names in spec.structure:
        missing = any_gap({f: holes.get(f.expr, False) for f in term.factors}, len(frame))
        cells[np.ix_(missing, frame.columns.isin(names))] = np.nan
    return pd.DataFrame(cells, columns=frame.columns)


def _normal(label: Hashable) -> str:
    """A label as Python reads it in code."""
    return unicodedata.normalize("NFKC", str(label))


def _series(data: pd.DataFrame, name: str) -> pd.Series:
    if name not in data.columns:
        for label in data.columns:
            if name in (str(label), _normal(label)):
                return data[label]
    return column(data, name, "formula")


def _spread(value: Any, index: pd.Index, positions: Any) -> Any:
    """A value for the rows in ``index``, repeated to fill the table."""
    if isinstance(value, dict):
        return {
            key: part if str(key).startswith("__") else _spread(part, index, positions)
            for key, part in value.items()
        }
    if isinstance(value, pd.DataFrame):
        return value.reindex(index).take(positions).reset_index(drop=True)
    if np.ndim(value) > 1:
        return np.asarray(value)[positions]
    return standardise(pd.Series(value, index)).take(positions).reset_index(drop=True)


def _as_numbers_or_levels(
    value: pd.Series, label: str, metadata: Any, as_objects: bool
) -> pd.Series:
    """A factor's column as floats or categories. A transform's ``metadata`` says its own kind."""
    if metadata is not None:
        return value.astype("category") if metadata.kind.value == "categorical" else value
    if _is_time(value) and not as_objects:
        raise InputError(
            f"The formula's term {label!r} holds dates or times. Convert it to a number, "
            "such as the days since the start, or to levels with C().",
            "formula",
        )
    if value.dtype.kind in "biuf":
        return value.astype(float)  # for interactions, which multiply
    return value.astype("category")


def _is_time(value: pd.Series) -> bool:
    return value.dtype.kind in "mM" or isinstance(value.dtype, pd.PeriodDtype)


def _levels(value: Any) -> pd.Index | None:
    dtype = getattr(value, "dtype", None)
    return dtype.categories if isinstance(dtype, pd.CategoricalDtype) else None


def _width(value: Any) -> int:
    if (levels := _levels(value)) is not None:
        return len(levels)
    return len(value) if isinstance(value, dict) else math.prod(getattr(value, "shape", ())[1:])
