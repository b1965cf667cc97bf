"""Pairs of timings from one run, and the tables of docs/performance.md that they fill."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pytest

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"


@dataclass(frozen=True)
class Comparison:
    """Two jobs. Each side is a function that prepares its input and returns what to time."""

    table: str
    job: str
    ours: Callable
    baseline: str
    theirs: Callable
    #: The baseline's time is multiplied by this, where it does a smaller job.
    scale: float = 1
    rounds: tuple[int, int] = (5, 3)
    #: Report only our time over the baseline's, where that is another job of our own.
    as_cost: bool = False

    def row(self, ours, theirs):
        theirs *= self.scale
        ratio = ours / theirs if self.as_cost else theirs / ours
        shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:#.3g}"
        if self.as_cost:
            return [self.job, self.baseline, shown]
        return [self.job, duration(ours), self.baseline, duration(theirs), shown]


def tenfold(job, prepare, n, smaller):
    """``prepare(n)`` against a tenth of it, repeated ten times so that both meet the same noise."""

    def repeated():
        small = prepare(n // 10)
        return lambda: [small() for _ in range(10)][-1]

    return Comparison("growth", job, lambda: prepare(n), smaller, repeated, 0.1, (3, 3), True)


def both_sides(comparisons):
    """Parametrises a test by ``comparison`` and ``side``."""
    cases = [
        pytest.param(c, side, id=f"{c.job}, against {c.baseline}: {side}")
        for c in comparisons
        for side in ("ours", "theirs")
    ]
    return pytest.mark.parametrize(("comparison", "side"), cases)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def write_row(table, cells):
    """Replace or add a row of the table that follows ``<!-- table -->`` on the page."""
    text = PAGE.read_text()
    match = re.search(rf"<!-- {re.escape(table)} -->\n\n((?:\|.*\n)+)", text)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in match[1].splitlines()]
    same = [i for i, row in enumerate(rows) if row[:-1:2] == cells[:-1:2]]
    rows[same[0] if same else len(rows) : same[0] + 1 if same else None] = [cells]
    lines = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    PAGE.write_text(text[: match.start(1)] + lines + text[match.end(1) :])
