"""The printed summary. Imported on first use, because statsmodels is slow to load."""

import html
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from adaptrand._escape import latex, latex_tabular, safe_csv
from adaptrand.inference._facts import Facts

_WIDTH = 78


class _Table(SimpleTable):
    """A table whose cells stay plain text in every format; statsmodels escapes few of them."""

    def __init__(self, rows: list[list[str]], header: list[str] | None, title: str | None) -> None:
        self._rows, self._header = rows, header
        super().__init__(
            [row[1:] for row in rows],
            headers=header[1:] if header else None,
            stubs=[row[0] for row in rows],
            title=title,
            txt_fmt={"data_aligns": "r" if header else "l", "colsep": "   "},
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

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = latex_tabular(self._cells(str), bool(self._header))
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return safe_csv(self._cells(str))


class _Summary(Summary):
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        notes = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self._notes()]
        return "\n".join([*(table.as_text() for table in self.tables), *notes])

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *map(latex, self._notes())])

    def as_csv(self) -> str:
        notes = safe_csv([[note] for note in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])


def _number(value: float) -> str:
    if np.isnan(value):
        return "nan"
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e10 else f"{value:.3e}"


def summarise(tidy: pd.DataFrame, facts: Facts, estimand: str, alpha: float) -> Summary:
    use_t = "df" in tidy
    counts = ", ".join(f"{a}: {n}" for a, n in zip(facts.arms, facts.arm_counts, strict=True))
    about = {
        "Outcome:": facts.outcome,
        "Estimand:": estimand,
        "Population:": facts.population,
        "Covariance:": facts.cov_type,
        "Units (N):": str(sum(facts.arm_counts)),
        "Groups (T):": str(facts.ngroups),
        "Units by arm:": counts,
    }
    if facts.min_propensity is not None:
        about["Smallest propensity:"] = f"{facts.min_propensity:.4g}"
    top = [
        [label if i == 0 else "", line]
        for label, text in about.items()
        for i, line in enumerate(textwrap.wrap(text, _WIDTH - 23) or [""])
    ]

    letter = "t" if use_t else "z"
    header = ["", "coef", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", *(["df"] if use_t else [])]
    body = [
        [
            *(term, _number(value), _number(error), f"{ratio:.3f}", f"{p:.3f}"),
            *(_number(low), _number(high), *(f"{round(d, 1):.10g}" for d in df)),
        ]
        for term, value, error, ratio, p, low, high, *df in tidy.itertuples(index=False)
    ]

    notes = list(facts.notes)
    if tidy["estimate"].isna().any():
        notes.append("Contrasts that involve an arm which nobody received are not estimated.")
    if (tidy["std.error"] == 0).any():
        notes.append("A variance estimate of 0 gives no p-value or interval.")
    summary = _Summary()
    summary.tables = [_Table(top, None, f"{facts.estimator} results"), _Table(body, header, None)]
    summary.extra_txt = "\n".join(notes)
    return summary
