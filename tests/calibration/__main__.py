"""The calibration study: ``python -m tests.calibration``. Its status is 1 if a cell fails."""

import argparse
import re
import sys
from pathlib import Path

import pandas as pd

from tests.calibration.cells import CELLS
from tests.calibration.study import POPULATIONS, RUNS, by_runs, cell_names, study

parser = argparse.ArgumentParser(prog="python -m tests.calibration", description=__doc__)
parser.add_argument("--only", default="", help="a regular expression for the cells' names")
parser.add_argument("--runs", type=int, default=RUNS)
parser.add_argument("--seed", type=int, default=0, help="another seed gives other populations")
parser.add_argument("--populations", type=int, default=POPULATIONS, help="that share the runs")
parser.add_argument("--jobs", type=int, default=-1)
parser.add_argument("--output", help="a CSV file. With --only, its other rows are kept")
options = parser.parse_args()

cells = [cell for cell in CELLS if re.search(options.only, cell.name)]
if not cells:
    parser.error(f"No cell's name matches {options.only!r}.")
table = study(cells, options.runs, options.seed, options.jobs, options.populations)
if options.output:
    whole = table
    if options.only and Path(options.output).exists():
        whole = pd.concat([table, pd.read_csv(options.output)])
        whole = whole.set_index(cell_names(whole)).loc[lambda rows: ~rows.index.duplicated()]
        order = [cell.name for each in by_runs(CELLS) for cell in each]
        whole = whole.loc[[name for name in order if name in whole.index]]
    whole.to_csv(options.output, index=False, float_format="%.4g")

print(table.drop(columns="family").round(3).to_string(index=False))
misses, nags = table["misses"].sum(), table["nags"].sum()
print(f"Of {len(table)} cells, {misses} miss in silence and {nags} warn needlessly.")
sys.exit(int(misses + nags > 0))
