"""Columns that no flag names, but that may show that the chances of assignment varied."""

from contextlib import suppress

import pandas as pd

from adaptrand.files import Table
from adaptrand.inference.guards import NAME_OF_A_CHANCE


def possible_chances(table: Table) -> dict[str, pd.Series]:
    """Those whose names suggest probabilities, and whose cells can be read as such."""
    n_notes = len(table.notes)
    n_warnings = len(table.warnings)
    found = {}
    for name in filter(NAME_OF_A_CHANCE.fullmatch, table.columns):
        with suppress(ValueError):
            found[name] = table.probabilities(name)
    # Nobody asked for these columns, so nothing is said of how they were read.
    del table.notes[n_notes:]
    del table.warnings[n_warnings:]
    return found
