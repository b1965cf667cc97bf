import os

import pytest
from threadpoolctl import threadpool_limits

import adaptrand as ar
from tests.benchmarks.figures import write_row

_TIMES = {}
_ROWS = []


@pytest.fixture(autouse=True)
def one_thread():
    ar.set_num_threads(1)
    with threadpool_limits(1):
        yield
    ar.set_num_threads(None)


@pytest.fixture
def report():
    """Records a row of a table. WRITE_FIGURES=1 also puts it in docs/performance.md."""

    def record(table, cells):
        _ROWS.append(cells)
        if table and os.environ.get("WRITE_FIGURES"):
            write_row(table, cells)

    return record


@pytest.fixture
def compare(benchmark, report):
    """Times one side of a comparison, and reports the ratio of best times once it has both."""

    def run(comparison, side):
        benchmark.group = f"{comparison.job}, against {comparison.baseline}"
        benchmark.name = side
        job = getattr(comparison, side)()
        results = []
        rounds = comparison.rounds[side == "theirs"]
        benchmark.pedantic(lambda: results.append(job()), rounds=rounds)
        times = _TIMES.setdefault(comparison, {})
        times[side] = benchmark.stats.stats.min
        if len(times) == 2:
            report(comparison.table, comparison.row(**times))
        return results[-1]

    return run


def pytest_terminal_summary(terminalreporter):
    for cells in _ROWS:
        terminalreporter.write_line(" | ".join(cells))
