"""Recognises a file with a row for each visit, which is how REDCap exports a study."""

from collections.abc import Mapping

import pandas as pd

from adaptrand.files import Table

_REDCAP = ("redcap_event_name", "redcap_repeat_instance", "Event Name", "Repeat Instance")
_REMEDY = "Each unit needs one row, with its arm, covariates and outcome: reshape the file to wide."


def check_one_row_each(
    table: Table, arm: pd.Series, outcomes: Mapping[str, pd.Series], clusters: str | None
) -> None:
    """REDCap's first column is the record's id."""
    visit = next((name for name in _REDCAP if name in table.columns), None)
    if visit is None or visit == table.columns[0]:
        return
    ids = table.labels(table.columns[0], ids=True).dropna()

    def repeated(among: pd.Series) -> str:
        unit = among[among.duplicated()].iloc[0]
        first, second = among.index[among == unit][:2]
        return (
            f"The file is in REDCap's long layout, by {visit!r}: {ids.name!r} has {unit!r} at "
            f"lines {first} and {second}. {_REMEDY}"
        )

    if arm.isna().any() and not ids.is_unique:
        raise ValueError(repeated(ids))
    for values in () if clusters else outcomes.values():
        if not (measured := ids[values.notna()]).is_unique:
            table.warnings.append(f"{repeated(measured)} Each row was taken for a unit.")
