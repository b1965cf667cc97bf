"""Keeps users' text as text in LaTeX and in spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # After a row's closing \\, these two would be read as its options.
        **{character: "{" + character + "}" for character in "[*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
# Text that already has apostrophes gets another, so that escaping can be undone.
_FORMULA = re.compile(r"(?!-[\d.]+(e[+-]\d+)?\Z)'*\s*[=+\-@]")


def latex(text: str) -> str:
    return text.translate(_LATEX)


def latex_tabular(rows: Sequence[Sequence[str]], has_header: bool) -> list[str]:
    """The lines of a ``tabular``."""
    lines = [" & ".join(map(latex, row)) + r" \\" for row in rows]
    if has_header:
        lines.insert(1, r"\hline")
    columns = "l" + ("r" if has_header else "l") * (len(rows[0]) - 1)
    return [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]


def notebook_html(markup: str) -> str:
    """Escaped HTML, marked so that MathJax leaves labels such as ``$x$`` alone."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


def to_spreadsheet(cell: Any) -> Any:
    """A cell that a spreadsheet will not run as a formula."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def from_spreadsheet(cell: Any) -> Any:
    """The inverse of :func:`to_spreadsheet`."""
    escaped = isinstance(cell, str) and cell.startswith("'") and _FORMULA.match(cell[1:])
    return cell[1:] if escaped else cell


def safe_csv(rows: Iterable[Iterable[Any]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(to_spreadsheet, row) for row in rows)
    return out.getvalue()
