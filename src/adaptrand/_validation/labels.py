"""The one rule for labels: of arms, groups, clusters, subgroups, strata and policies' arms.

Text that is empty or all space is missing, as NaN is, unless the user declared it as a label.
A value and its own text, such as 3 and "3", are never two labels: a column with both is refused.
A file's cells are all read as text, so there they are one.
"""

from collections.abc import Collection, Hashable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray
from adaptrand._validation.arguments import (
    as_column,
    as_series,
    first_true,
    name_row,
    plain,
    row_error,
)
from adaptrand._validation.columns import standardise_labels
from adaptrand._validation.wording import spell
from adaptrand.exceptions import InputError

# str.strip() leaves zero-width spaces, direction marks and byte-order marks in place.
BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\u200e\u200f\u2060\ufeff"
_NO_ARM = "Give every unit the arm that it was assigned."


def is_blank(value: Any) -> bool:
    if isinstance(value, bytes):
        return not value.strip()
    return isinstance(value, str) and not value.strip(BLANKS)


def may_hold_text(column: Any) -> bool:
    return column.dtype.kind not in "biufcmM"


def without_blanks(column: Any) -> Any:
    """The column with missing values in place of blank text, which is then no category either."""
    if not may_hold_text(column):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        kept = [not is_blank(level) for level in levels]
        # remove_categories would sort the rest, and the first may be the reference.
        return column if all(kept) else column.cat.set_categories(levels[kept])
    # Objects need not be hashable.
    values = column if column.dtype == object else column.unique()
    if not any(map(is_blank, values.tolist())):
        return column
    column = standardise_labels(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return without_blanks(column)
    return column.mask(column.map(is_blank).to_numpy(dtype=bool))


def label_codes(
    column: Any, name: str, index: pd.Index, remedy: str, declared: Collection[Hashable] = ()
) -> tuple[IntArray, Any]:
    """Each row's label, numbered by first appearance, and the labels.

    ``remedy`` is for a missing label. Those that are ``declared`` are taken as they are.
    """
    codes, labels = pd.factorize(column)
    missing = codes < 0
    listed = labels.tolist() if may_hold_text(column) else []
    blanks = [j for j, label in enumerate(listed) if is_blank(label) and label not in declared]
    if blanks:
        missing |= np.isin(codes, blanks)
    if missing.any():
        row = first_true(missing)
        if codes[row] < 0:
            raise row_error(name, "is missing", index, row, f". {remedy}")
        raise blank_error(name, listed[codes[row]], index, row, remedy)
    if twins := _twins(listed, declared):
        first, second = twins
        rest = (
            f" and {listed[first]!r} at {name_row(index, first_true(codes == first))}, which "
            "look like one label in two types. Give the column one type, and one spelling of each."
        )
        raise row_error(name, f"is {listed[second]!r}", index, first_true(codes == second), rest)
    return codes, labels


def require_labels(
    column: pd.Series, name: str, index: pd.Index, remedy: str, declared: Collection[Hashable]
) -> None:
    """The checks of :func:`label_codes`. Listing labels takes half as long as numbering rows."""
    distinct = column.unique()
    listed = distinct.tolist()
    if pd.isna(distinct).any() or any(map(is_blank, listed)) or _twins(listed, declared):
        label_codes(column, name, index, remedy, declared)


def blank_error(name: str, text: str, index: pd.Index, row: int, remedy: str) -> InputError:
    rest = f", where it is the blank text {text!r}. {remedy}"
    if name == "arm":
        rest += f" If {text!r} is an arm, list it in {spell('arms')}."
    return row_error(name, "is missing", index, row, rest)


def _twins(labels: Sequence[Any], declared: Collection[Hashable]) -> tuple[int, int] | None:
    """The positions of two labels that differ in type, and not in what they say."""
    if len(set(map(type, labels))) < 2:
        return None
    first_saying: dict[Hashable, int] = {}
    for j, label in enumerate(labels):
        first = first_saying.setdefault(_meaning(label), j)
        pair = labels[first], label
        if first == j or all(isinstance(each, str) for each in pair):
            continue
        if not all(each in declared for each in pair):
            return first, j
    return None


def _meaning(label: Any) -> Hashable:
    """The same for 3, 3.0, '3' and '03', and for a date and its text."""
    text = label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
    text = text.strip(BLANKS).removesuffix(" 00:00:00")
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    return number if number.is_finite() else text


def group_codes(groups: Any, index: pd.Index, name: str = "groups") -> tuple[IntArray, pd.Index]:
    """Each row's group, numbered by first appearance, and the groups' labels."""
    return label_codes(as_series(groups, name), name, index, f"Give every unit a {name[:-1]}.")


def arm_codes(arm: Any, arms: Sequence[Hashable], index: pd.Index) -> IntArray:
    """Each row's position in ``arms``."""
    codes, seen = label_codes(as_column(arm, "arm"), "arm", index, _NO_ARM, arms)
    position = {label: z for z, label in enumerate(arms)}
    codes = np.array([position.get(plain(label), -1) for label in seen], dtype=np.intp)[codes]
    if codes.min(initial=0) < 0:
        row = first_true(codes < 0)
        raise row_error(
            "arm",
            f"is {plain(as_series(arm, 'arm').iloc[row])!r}",
            index,
            row,
            f", which is not among the arms {list(arms)}. "
            f"Correct it, or list every arm in {spell('arms')}.",
        )
    return codes
