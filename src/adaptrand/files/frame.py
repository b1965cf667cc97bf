"""``adaptrand.read``: a whole file as a DataFrame."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

import pandas as pd

from adaptrand._typing import FilePath, Names
from adaptrand._warn import warn
from adaptrand.exceptions import DoubtfulFileWarning, FileNoteWarning
from adaptrand.files import meanings
from adaptrand.files.cells import as_text
from adaptrand.files.formats import read_file
from adaptrand.files.layout import has_figures
from adaptrand.files.options import MissingCode, ReadOptions
from adaptrand.files.table import Table

Codes: TypeAlias = str | float | Sequence[str | float]


def read(
    path: FilePath,
    *,
    columns: Names | None = None,
    text: Names = (),
    numbers: Names = (),
    missing_codes: Codes | Mapping[str, Codes] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
) -> pd.DataFrame:
    """Read a data file as the ``adaptrand`` command does.

    The file may be CSV, a workbook, or from Stata, SPSS, SAS, R, Parquet, Feather or JSON Lines.
    Titles and totals are skipped, and each column takes the type that its cells show. A column
    with a bad or ambiguous cell is left out, with a warning that names the line and the remedy.
    :doc:`/files` has the rules.

    Parameters
    ----------
    path : str or path
        The file. Its content tells the format. ``"-"`` is standard input.
    columns : str or list of str, optional
        The columns to read, in this order and under these names; by default all. The names also
        help to find the header and the sheet.
    text : str or list of str
        Columns to keep as text, whatever they look like. Value labels stand for their codes.
    numbers : str or list of str
        Columns to read as numbers, though they have value labels or leading zeros.
    missing_codes : str, number, list or mapping
        Codes or labels that mean missing: ``[-99, "Refused"]`` in every column, or
        ``{"pain": -99}`` in some. A lone string is read as the command's flag is, as in
        ``"-99,Refused"``; ``"none"`` says that labelled codes are all values.
    encoding : str, optional
        The encoding of text, such as ``"cp1250"``. This and the options below are detected
        unless given.
    delimiter : str, optional
        What separates fields: one character, or ``"tab"``.
    decimal : {".", ",", "point", "comma"}, optional
        The decimal mark.
    header_row : int, optional
        The line of the column names, counted from 1.
    sheet : str or int, optional
        A workbook's sheet, or a data frame of an R file, by name or by number from 1.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as 03/04/2026.

    Returns
    -------
    DataFrame
        A row for each row of data, numbered from 0.

    Raises
    ------
    ValueError
        If the file cannot be read, or a column that ``columns``, ``text`` or ``numbers`` names.

    Warns
    -----
    FileNoteWarning
        For whatever was assumed or skipped.
    DoubtfulFileWarning
        For a column that was left out, or that may have been misread.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import adaptrand as ar
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("id;arm;pain\\n007;control;6,5\\n008;drug;4,0\\n")
    ...     trial = ar.read(path)
    >>> trial
        id      arm  pain
    0  007  control   6.5
    1  008     drug   4.0
    """
    chosen = _listed(columns, "columns") if columns is not None else None
    text = _listed(text, "text")
    numbers = _listed(numbers, "numbers")
    options = ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
        sheet=None if sheet is None else str(sheet),
        date_order=date_order,
        missing_codes=_missing_codes(missing_codes),
    )
    table = read_file(os.path.expanduser(path), options, expected=chosen or ())
    try:
        if chosen is None:
            _check_header(table, options)
        return _as_frame(table, chosen, text, numbers)
    finally:  # a note may be what explains an error
        for note in dict.fromkeys(table.notes):
            warn(note, FileNoteWarning)
        for doubt in dict.fromkeys(table.warnings):
            warn(doubt, DoubtfulFileWarning)


def _check_header(table: Table, options: ReadOptions) -> None:
    """With no names to look for, a wrong header or delimiter would go unnoticed."""
    figures = [name for name in table.columns if has_figures([name])]
    if figures and table.has_layout and options.header_row is None:
        table.warnings.append(
            f"A column is named {figures[0]!r}, so a row of data may have been taken for the "
            "header. Give the file a header, or confirm its line with header_row=."
        )
    if len(table.columns) == 1 and table.has_layout and options.delimiter is None:
        (name,) = table.columns
        first_cell = as_text(table.unread(name).head.iloc[0])
        if shared := set(name) & set(first_cell) & set(",;\t|: "):
            table.warnings.append(
                f"The file was read as one column, {name!r}. If {min(shared)!r} separates its "
                f"fields, pass delimiter={min(shared)!r}."
            )


def _as_frame(
    table: Table, chosen: list[str] | None, text: Sequence[str], numbers: Sequence[str]
) -> pd.DataFrame:
    readers = {table.find(name, "text"): meanings.as_written for name in text}
    for name in numbers:
        own = table.find(name, "numbers")
        if readers.get(own) is meanings.as_written:
            raise ValueError(f"{name!r} is in both text and numbers. Take it out of one.")
        readers[own] = meanings.as_numbers
    for code in table.missing_codes:
        if code.column:
            table.find(code.column, "missing_codes")

    if chosen is None:
        own_names = {name: name for name in table.all_columns}
    else:
        own_names = {name: table.find(name, "columns") for name in chosen}
    table.read_ahead(own_names.values())
    found = {}
    for name, own in own_names.items():
        try:
            table.blank_missing_codes(own)
            found[name] = readers.get(own, meanings.as_shown)(table, own)
        except ValueError as error:
            if chosen is not None or own in readers:
                raise
            table.warnings.append(_left_out(table, own, str(error)))
    meanings.note_categories(table, {own_names[name]: found[name] for name in found})
    rows = pd.RangeIndex(len(table))
    return pd.DataFrame({name: found[name].set_axis(rows) for name in found}, rows)


def _left_out(table: Table, name: str, reason: str) -> str:
    message = f"Left out the column {name!r}. {reason}"
    try:
        meanings.as_written(table, name)
    except ValueError:
        return message
    return message if "text=" in reason else f"{message} To keep it as written, name it in text=."


def _listed(names: Names, keyword: str) -> list[str]:
    listed = _one_or_many(names)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{keyword} must be a column's name or a list of names, not {names!r}.")
    return list(map(str, listed))


def _missing_codes(given: Codes | Mapping[str, Codes]) -> list[str | MissingCode]:
    if isinstance(given, str):
        return [given]
    by_column = given if isinstance(given, Mapping) else {"": given}
    return [
        MissingCode(str(column), as_text(code))
        for column, codes in by_column.items()
        for code in _one_or_many(codes)
    ]


def _one_or_many(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
