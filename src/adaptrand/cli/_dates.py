"""Whether an experiment stores a column of dates as times or as levels."""

from adaptrand.cli._columns import Columns
from adaptrand.designs import Design, Runner
from adaptrand.files import ISO_DATE

# More dates than these, if they seldom repeat, are no factor.
_MOST_LONE_DATES = 20


def date_kind(columns: Columns, name: str, design: Design, is_used: bool, has_order: bool) -> str:
    """'time' or 'text', with a warning where either may be meant.

    ``is_used`` says that the design reads the column, and ``has_order`` that --date-order is set.
    """
    found = columns.table.find(name, "covariates")
    written = columns.table.labels(found, ids=True).dropna()
    if all(map(ISO_DATE.fullmatch, written)):
        return "time"
    is_stratum = name in Runner(design).label_columns([name])
    if is_used and not is_stratum:
        return "text"  # such a design cannot take a time
    if has_order:
        return "time"
    repeats = written.nunique() <= len(written) / 2
    if is_stratum or repeats or not _reads_as_times(columns, found):
        kind, reading = "text", "levels, which the default analysis adjusts for"
    elif written.nunique() > _MOST_LONE_DATES:
        return "time"
    else:
        kind, reading = "time", "times, which the default analysis does not adjust for"
    columns.table.warnings.append(
        f"The dates in {found!r} are read as {reading}. The first call fixes this. To choose, "
        "name the column in --text for levels, or pass --date-order for times."
    )
    return kind


def _reads_as_times(columns: Columns, name: str) -> bool:
    """False for 03/04/2026 alone, in which either part may be the month."""
    try:
        columns.table.times(name)
    except ValueError:
        return False
    return True
