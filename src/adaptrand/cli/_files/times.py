"""Reads dates and times, without guessing whether the day or the month comes first."""

import re

import numpy as np
import pandas as pd

from adaptrand._validation import first_true
from adaptrand.cli._files.cells import MISSING, Column
from adaptrand.cli._files.options import DATE_ORDERS

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:k]: n for n, name in enumerate(_MONTHS.split(), 1) for k in (3, 4, None)}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?"
)
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_WRITTEN = re.compile(
    r"(?P<date>(?:\d{1,4}|[a-z]+)[-/. ]+(?:\d\d?|[a-z]+)[-/., ]+\d{1,4}|\d\d[a-z]{3}\d{4})"
    rf"(?:[T,\s]+{_CLOCK})?",
    re.IGNORECASE,
)
_NOT_A_TIME = "is not a date or time. Write it like 2026-04-03 or 2026-04-03 14:30."


def looks_like_date(text: str) -> bool:
    return bool(_WRITTEN.fullmatch(text))


def read_times(column: Column, date_order: str | None) -> pd.Series:
    """The moment of each distinct cell, in UTC if the cells name their time zones."""
    texts = ["" if MISSING.fullmatch(text) else text for text in column.texts]
    clock_only = all(_TIME_OF_DAY.fullmatch(text) for text in texts if text)
    dates, clocks, zoned = [], [], []
    for i, text in enumerate(texts):
        iso = _ISO.fullmatch(text)
        if iso or not text:
            date, clock, zone = text[:10], text[10:], iso and iso[1]
        elif match := _WRITTEN.fullmatch(f"1970-01-01 {text}" if clock_only else text):
            date, clock, zone = match["date"], _iso_clock(match), match["zone"]
        else:
            column.refuse(i, _NOT_A_TIME)
        dates.append(date)
        clocks.append(clock)
        zoned.append(bool(zone))
    present = np.array(texts, dtype=object) != ""
    if any(zoned):
        column.refuse_any(
            present & ~np.array(zoned), "has no time zone, but other values do. Give all or none."
        )
    days = _settle_dates(column, dates, date_order)
    stamps = pd.Series([days[date] + clock for date, clock in zip(dates, clocks, strict=True)])
    moments = pd.to_datetime(stamps, format="ISO8601", errors="coerce", utc=True)
    column.refuse_any(present & moments.isna().to_numpy(), _NOT_A_TIME)
    return moments.dt.tz_localize(None)


def _iso_clock(match: re.Match[str]) -> str:
    if match["hour"] is None:
        return ""
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    zone = match["zone"] or ""
    second = (match["second"] or ":00").replace(",", ".")
    return f" {hour:02}:{match['minute']}{second}{'Z' if zone.isalpha() else zone}"


def _iso_date(date: str, order: str) -> str | None:
    """The day that ``date`` means in this order, if there is one."""
    parts = re.findall(r"\d+|[a-z]+", date.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha():
        order = "ymd" if order == "ymd" and len(parts[2]) <= 2 else "dmy"
    year, month, day = (parts[order.index(part)] for part in "ymd")
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    if len(year) != 4 or len(day) > 2:
        return None
    try:
        return pd.Timestamp(int(year), int(_MONTH.get(month, month)), int(day)).date().isoformat()
    except ValueError:
        return None


def _settle_dates(column: Column, dates: list[str], given: str | None) -> dict[str, str]:
    """Each written date in ISO form, under the one order that fits them all."""
    distinct = [date for date in dict.fromkeys(dates) if date]
    orders = [given] if given else DATE_ORDERS
    readings = {order: [_iso_date(date, order) for date in distinct] for order in orders}
    best = min(readings, key=lambda order: readings[order].count(None))
    if None in readings[best]:
        column.refuse(
            dates.index(distinct[readings[best].index(None)]),
            f"is not a date in the order {best}. Correct it, or check --date-order.",
        )
    for order, days in readings.items():
        if None not in days and days != readings[best]:
            i = first_true(np.array(days) != np.array(readings[best]))
            column.refuse(
                dates.index(distinct[i]),
                f"is ambiguous: it may be {readings[best][i]} (pass --date-order {best}) "
                f"or {days[i]} (pass --date-order {order}).",
            )
    return {"": ""} | {date: str(day) for date, day in zip(distinct, readings[best], strict=True)}
