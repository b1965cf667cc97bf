"""Results as text, CSV, JSON or LaTeX, on standard output or in a file."""

import io
import json
import math
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from adaptrand._escape import latex_tabular, safe_csv
from adaptrand.cli._messages import printable

FORMATS = ("text", "csv", "json", "latex")
_BY_SUFFIX = {".txt": "text", ".csv": "csv", ".json": "json", ".tex": "latex"}
_NOT_WRITTEN = (".xlsx", ".xls", ".dta", ".parquet", ".tsv")


def is_database(name: str) -> bool:
    # Peeking at a pipe would use up its first bytes.
    if name == "-" or not os.path.isfile(name):
        return False
    with open(name, "rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def _same_file(path: Path, name: str) -> bool:
    try:
        return os.path.samestat(path.stat(), os.stat(sys.stdin.fileno() if name == "-" else name))
    except (OSError, ValueError):
        return False


class Output:
    """Where a result goes. Made first, so that a bad choice is refused before any work."""

    def __init__(self, arguments: Namespace, default: str, *inputs: str | None) -> None:
        self._path = None if arguments.output in (None, "-") else Path(arguments.output)
        suffix = self._path.suffix.lower() if self._path else ""
        self.format: str = arguments.format or _BY_SUFFIX.get(suffix, default)
        if (path := self._path) is None:
            return
        if path.is_file() and any(name and _same_file(path, name) for name in inputs):
            raise ValueError(f"--output {path} would overwrite an input. Choose another name.")
        # SQLite owns the names trial.db-journal and so on.
        if is_database(str(path)) or (
            path.name.endswith(("-journal", "-wal", "-shm"))
            and is_database(str(path).rpartition("-")[0])
        ):
            raise ValueError(f"--output {path} would overwrite a database. Choose another name.")
        if suffix in _NOT_WRITTEN:
            raise ValueError(f"--output cannot write {suffix} files. Use .csv, .json or .tex.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"--output {path} must name a file in a directory that exists.")

    def write(self, text: str) -> None:
        text = text.rstrip("\n") + "\n"
        if self._path is not None:
            self._path.write_text(text, encoding="utf-8", newline="")
            return
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(text)
        sys.stdout.flush()

    def write_table(self, frame: pd.DataFrame) -> None:
        self.write(render(frame, self.format))


def _cell(value: Any) -> Any:
    if value is pd.NaT or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value.isoformat() if isinstance(value, pd.Timestamp) else value


def _shown(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.10g}" if isinstance(value, float) else printable(str(value))


def render(frame: pd.DataFrame, form: str) -> str:
    header = [str(label) for label in frame.columns]
    rows = list(zip(*(map(_cell, series.tolist()) for _, series in frame.items()), strict=True))
    if form == "json":
        records = [dict(zip(header, row, strict=True)) for row in rows]
        return json.dumps(records, indent=2, ensure_ascii=False, allow_nan=False)
    if form == "csv":
        return safe_csv([header, *rows])
    cells = [[_shown(value) for value in row] for row in [header, *rows]]
    if form == "latex":
        return "\n".join(latex_tabular(cells, has_header=True))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
