"""statsmodels' tables, with users' text kept as text in every format. Slow to import."""

import html
import textwrap
from collections.abc import Callable
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from adaptrand._escape import latex, latex_tabular, notebook_html, safe_csv

WIDTH = 78


class TextTable(SimpleTable):
    """A table whose cells stay plain text in every format; statsmodels escapes few of them."""

    def __init__(
        self, rows: list[list[str]], header: list[str] | None, title: str | None, gap: int = 3
    ) -> None:
        self._rows, self._header = rows, header
        super().__init__(
            [row[1:] for row in rows],
            headers=header[1:] if header else None,
            stubs=[row[0] for row in rows],
            title=title,
            txt_fmt={"data_aligns": "r" if header else "l", "colsep": " " * gap},
        )

    def _cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        rows = [self._header, *self._rows] if self._header else self._rows
        return [[escape(cell) for cell in row] for row in rows]

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for i, (stub, *cells) in enumerate(self._cells(html.escape)):
            tag = "th" if self._header and i == 0 else "td"
            lines.append(f"<tr><th>{stub}</th>{''.join(f'<{tag}>{c}</{tag}>' for c in cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def _repr_html_(self, **_: Any) -> str:
        return notebook_html(self.as_html())

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = latex_tabular(self._cells(str), bool(self._header))
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return safe_csv(self._cells(str))


class TextSummary(Summary):
    #: A finished LaTeX table, if there is one, to give in place of these tables.
    manuscript = ""

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        notes = [textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in self._notes()]
        return "\n".join([*(table.as_text() for table in self.tables), *notes])

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def _repr_html_(self) -> str:
        return notebook_html(self.as_html())

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return self.manuscript or "\n\n".join([*tables, *map(latex, self._notes())])

    def as_csv(self) -> str:
        notes = safe_csv([[note] for note in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])
