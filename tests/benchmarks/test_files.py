"""``adaptrand analyze`` on a large CSV file, against only reading it with pandas."""

import csv
import sys
from functools import partial
from timeit import timeit

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.cli import main
from tests.benchmarks.figures import duration
from tests.benchmarks.processes import last_number, peak_megabytes

pytestmark = [
    pytest.mark.speed,
    pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc"),
]

ROWS, UNUSED = 10**6, 200
START_UP = "import time, pandas as pd\nfrom adaptrand.cli._main import main\n"
ANALYZE = (
    "assert not main(['analyze', {!r}, '--formula', 'y ~ age + site', '--arm', 'arm', "
    "'--propensity', 'p', '--order', 'time'])\n"
)
READ_CSV = "pd.read_csv({!r})\n"


# How each variant is written, and what pandas must be told to read it.
VARIANTS = {
    "plain": ({}, {}),
    "quoted": ({"quoting": csv.QUOTE_NONNUMERIC}, {}),
    "semicolons, CRLF and a BOM": (
        {"sep": ";", "decimal": ",", "lineterminator": "\r\n", "encoding": "utf-8-sig"},
        {"sep": ";", "decimal": ","},
    ),
}


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    treated = rng.random(ROWS) < 0.4
    return pd.DataFrame(
        {
            "id": np.arange(ROWS),
            "time": pd.Timestamp("2026") + pd.to_timedelta(rng.permutation(ROWS), "s"),
            "site": rng.choice(["North", "South", "East"], ROWS),
            "age": rng.uniform(18, 90, ROWS).round(1),
            "arm": np.where(treated, "treated", "control"),
            "p": np.where(treated, 0.4, 0.6),
            "y": (treated + rng.normal(size=ROWS)).round(6),
        }
    )


@pytest.fixture(scope="module")
def files(log, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    header, *rows = log.to_csv(index=False).splitlines()
    paths = {name: str(folder / f"{name}.csv") for name in ("small", "narrow", "wide")}
    for name, count, unused in (("small", 100, 0), ("narrow", ROWS, 0), ("wide", ROWS, UNUSED)):
        with open(paths[name], "w") as file:
            file.write(header + "".join(f",q{j}" for j in range(unused)) + "\n")
            file.writelines(row + ",3" * unused + "\n" for row in rows[:count])
    return paths


def warmed_up(job, files):
    """Start-up, with the imports that a first call makes."""
    return START_UP + job.format(files["small"])


def seconds(job, files):
    timed = f"start = time.perf_counter()\n{job.format(files['narrow'])}"
    script = f"{warmed_up(job, files)}{timed}print(time.perf_counter() - start)"
    return min(last_number(sys.executable, "-c", script) for _ in range(2))


def megabytes(job, files, name):
    start_up = warmed_up(job, files)
    return peak_megabytes(start_up + job.format(files[name])) - peak_megabytes(start_up)


def test_time(files, report):
    ours, theirs = seconds(ANALYZE, files), seconds(READ_CSV, files)
    cells = [duration(ours), "`pandas.read_csv`", duration(theirs), f"{ours / theirs:#.3g}"]
    report("files", ["`analyze`", *cells])


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("job", ["analyze", "read"])
def test_time_of_variants(log, tmp_path, benchmark, report, job, variant):
    """In row order and with some outcomes missing. pandas runs between the rounds."""
    writing, reading = VARIANTS[variant]
    path = str(tmp_path / "log.csv")
    log.drop(columns="time").assign(y=log["y"].mask(log["id"] % 20 == 7)).to_csv(
        path, index=False, **writing
    )
    flags = ["--formula", "y ~ age + site", "--arm", "arm", "--propensity", "p"]
    jobs = {
        "analyze": partial(main, ["analyze", path, *flags, "--missing", "drop"]),
        "read": partial(ar.read, path),
    }
    baseline = []

    def time_pandas():
        baseline.append(timeit(partial(pd.read_csv, path, **reading), number=1))

    result = benchmark.pedantic(jobs[job], setup=time_pandas, rounds=5)
    assert result == 0 if job == "analyze" else result.shape == (ROWS, 6)
    ours = benchmark.stats.stats.min
    theirs = min(baseline)
    cells = [duration(ours), "`pandas.read_csv`", duration(theirs), f"{ours / theirs:#.3g}"]
    report("files", [f"`{job}`, no timestamp, {variant}", *cells])


def test_memory(files, report):
    ours, theirs = megabytes(ANALYZE, files, "narrow"), megabytes(READ_CSV, files, "narrow")
    wide = megabytes(ANALYZE, files, "wide")
    cells = [f"{ours:.0f} MB", "`pandas.read_csv`", f"{theirs:.0f} MB", f"{ours / theirs:#.3g}"]
    report("files", ["`analyze`, memory", *cells])
    report("memory", [f"`analyze` with {UNUSED} unused columns, less start-up", f"{wide:.0f} MB"])
    assert ours < 3 * theirs
    assert wide < 1.25 * ours
