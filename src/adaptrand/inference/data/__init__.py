"""Arguments and formulas, checked once and gathered in a Log."""

from adaptrand.inference.data.chunks import (
    LABELS_REMEDY,
    ChunkColumns,
    Reader,
    names_used,
    read_names,
)
from adaptrand.inference.data.contrasts import Contrasts, read_contrasts, read_hypothesis
from adaptrand.inference.data.covariates import read_exog, widest
from adaptrand.inference.data.formula import FormulaColumns, look_up, read_data
from adaptrand.inference.data.leaks import check_exog
from adaptrand.inference.data.log import Log
from adaptrand.inference.data.propensity import (
    NO_CHANCE_REMEDY,
    count_cells,
    is_shares,
    read_propensity,
)
from adaptrand.inference.data.reading import read_arms, read_log

__all__ = [
    "LABELS_REMEDY",
    "NO_CHANCE_REMEDY",
    "ChunkColumns",
    "Contrasts",
    "FormulaColumns",
    "Log",
    "Reader",
    "check_exog",
    "count_cells",
    "is_shares",
    "look_up",
    "names_used",
    "read_arms",
    "read_contrasts",
    "read_data",
    "read_exog",
    "read_hypothesis",
    "read_log",
    "read_names",
    "read_propensity",
    "widest",
]
