"""``adaptrand analyze`` on a large CSV file, against only reading it with pandas."""

import sys

import numpy as np
import pandas as pd
import pytest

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


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("files")
    treated = rng.random(ROWS) < 0.4
    log = pd.DataFrame(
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
    report("files", ["time, 1e6 rows", *cells])


def test_memory(files, report):
    ours, theirs = megabytes(ANALYZE, files, "narrow"), megabytes(READ_CSV, files, "narrow")
    wide = megabytes(ANALYZE, files, "wide")
    for job, used, baseline, other in (
        ("memory, 1e6 rows", ours, "`pandas.read_csv`", theirs),
        (f"memory, with {UNUSED} unused columns", wide, "without them", ours),
    ):
        report(
            "files", [job, f"{used:.0f} MB", baseline, f"{other:.0f} MB", f"{used / other:#.3g}"]
        )
    assert ours < 3 * theirs
    assert wide < 1.25 * ours
