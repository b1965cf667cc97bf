"""Reads dates and times, without guessing whether the day or the month comes first."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from adaptrand._validation import first_true, spell
from adaptrand.files import stored_dates
from adaptrand.files.cells import MISSING, Column
from adaptrand.files.options import DATE_ORDERS

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:k]: n for n, name in enumerate(_MONTHS.split(), 1) for k in (3, 4, None)}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"
    r"\s*(?P<zone>(?:(?:UTC|GMT)[-+\u2212]\d\d?|[-+]\d\d)(?::?\d\d)?|Z|[a-z]{2,4}T|UTC|MSK)?"
)
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_WRITTEN = re.compile(
    r"(?P<date>(?:\d{1,4}|[a-z]+)[-/. ]+(?:\d\d?|[a-z]+)[-/., ]+\d{1,4}"
    r"|\d\d?[a-z]{3}(?:\d\d){1,2})"
    rf"(?:(?:[T,:\s]+|,?\sat\s){_CLOCK})?",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_YEAR_LAST = re.compile(r"([a-z]+\s+\d\d?)\s+(\d\d?:.+)\s(\d{4})", re.IGNORECASE)
_ZONE_IN_WORDS = re.compile(r"(?<=[-+]\d{4}) \(.+\)$")
# Hours ahead of UTC.
_ZONES = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "ADT": -3, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "PKT": 5, "HKT": 8},
    **{"SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13},
}
# Several countries use these names. The other half of the year tells which is meant.
_SHARED_ZONES = {"CST": ("CDT", -6), "AST": ("ADT", -4), "BST": ("GMT", 1)}
_UNFINISHED = "[not completed]"  # REDCap's timestamp of a survey left open
_NOT_A_TIME = "is not a date or time. Write it like 2026-04-03 or 2026-04-03 14:30."

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Narrower than what can be read as a time, because "1.2.10" and "Ward A 1" are labels.
_DATE = re.compile(
    rf"""((mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?(
        \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\ ?\d\d?[-/.]\ ?\d{{4}} | \d\d?/\d\d?/\d\d
        | \d\d?[-/. ]*{_MONTH_NAME}[-/., ]*\d\d(\d\d)? | {_MONTH_NAME}\.?\ +\d\d?(,?|\ .*)\ \d{{4}}
    )([T,:\s].*\d:\d.*)?""",
    re.IGNORECASE | re.VERBOSE,
)
SHORT_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})")


def is_surely_date(text: str, date_order: str | None) -> bool:
    """Whether a cell is a date though nobody said that its column holds them."""
    if ISO_DATE.fullmatch(text) or _DATE.fullmatch(text):
        return True
    return bool(date_order and SHORT_DATE.fullmatch(text))


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(text))


def looks_like_date(text: str) -> bool:
    return bool(_match_written(text))


def _match_written(text: str) -> re.Match[str] | None:
    if text[:1].isalpha():
        text = _ZONE_IN_WORDS.sub("", _WEEKDAY.sub("", text))
        if unix := _YEAR_LAST.fullmatch(text):
            text = unix.expand(r"\1 \3 \2")
    return _WRITTEN.fullmatch(text)


def read_durations(column: Column) -> pd.Series | None:
    """Durations as moments that long after 1970 began, like times of day. Otherwise None."""
    if not any(isinstance(cell, dt.timedelta) for cell in column.distinct):
        return None
    seconds = pd.Series([_seconds(cell) for cell in column.distinct])
    present = np.array([not MISSING.fullmatch(text) for text in column.texts])
    column.refuse_any(
        present & (seconds.isna() | stored_dates.impossible(seconds)).to_numpy(),
        "is not a duration, as other cells are. Correct it, or give every cell one format.",
    )
    return stored_dates.moments(seconds, seconds)


def _seconds(cell: object) -> float:
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell, tzinfo=None) - dt.datetime.min
    return cell.total_seconds() if isinstance(cell, dt.timedelta) else np.nan


def read_times(
    column: Column, date_order: str | None, notes: list[str], warnings: list[str]
) -> pd.Series:
    """The moment of each distinct cell, in UTC if the cells name their time zones."""
    texts = [
        "" if MISSING.fullmatch(text) or text == _UNFINISHED else text for text in column.texts
    ]
    clock_only = all(_TIME_OF_DAY.fullmatch(text) for text in texts if text)
    dates = []
    clocks = []
    zones = []
    for i, text in enumerate(texts):
        iso = _ISO.fullmatch(text)
        if iso or not text:
            zone = (iso and iso[1]) or ""
            date, clock = text[:10], text[10:].removesuffix(zone)
        elif match := _match_written(f"1970-01-01 {text}" if clock_only else text):
            date, clock, zone = match["date"], _iso_clock(match), match["zone"] or ""
        else:
            column.refuse(i, _NOT_A_TIME)
        dates.append(date)
        clocks.append(clock)
        zones.append(zone.upper())
    present = np.array(texts, dtype=object) != ""
    is_zoned = False
    if any(zones):
        bare = np.array(zones, dtype=object) == ""
        column.refuse_any(
            present & bare, "has no time zone, but other values do. Give all or none."
        )
        offsets = _settle_zones(column, zones, notes)
        is_zoned = any(offsets.values())
        clocks = [clock + offsets[zone] for clock, zone in zip(clocks, zones, strict=True)]
    days = _settle_dates(column, dates, date_order)
    warnings += _check_date_cells(column, dates, days)
    stamps = pd.Series([days[date] + clock for date, clock in zip(dates, clocks, strict=True)])
    moments = pd.to_datetime(stamps, format="ISO8601", errors="coerce", utc=True)
    column.refuse_any(present & moments.isna().to_numpy(), _NOT_A_TIME)
    return moments if is_zoned else moments.dt.tz_localize(None)


def _iso_clock(match: re.Match[str]) -> str:
    if match["hour"] is None:
        return ""
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    second = (match["second"] or ":00").replace(",", ".")
    return f" {hour:02}:{match['minute']}{second}"


def _settle_zones(column: Column, zones: list[str], notes: list[str]) -> dict[str, str]:
    """Each written zone as an ISO offset."""
    seen = [zone for zone in dict.fromkeys(zones) if zone]
    hours = _ZONES | {name: h for name, (other, h) in _SHARED_ZONES.items() if other in seen}
    offsets = {"": ""}
    for zone in seen:
        if zone in ("Z", "UTC", "GMT"):
            offsets[zone] = "Z"
        elif figures := re.search(r"([-+\u2212])(\d\d?):?(\d\d)?$", zone):
            sign = "+" if figures[1] == "+" else "-"
            offsets[zone] = f"{sign}{int(figures[2]):02}:{figures[3] or '00'}"
        elif zone in hours:
            offsets[zone] = f"{int(hours[zone]):+03}:{int(hours[zone] % 1 * 60):02}"
            notes.append(f"In {column.name!r}, {zone} was read as UTC{offsets[zone]}.")
        elif len(seen) == 1:  # whichever it is, the order is the same
            offsets[zone] = ""
            notes.append(
                f"In {column.name!r}, {zone} names no one time zone, so the times stay as written."
            )
        else:
            column.refuse(
                zones.index(zone),
                f"is ambiguous: {zone} names no one time zone. Write its offset, such as +05:30.",
            )
    return offsets


def _check_date_cells(column: Column, dates: list[str], days: dict[str, str]) -> list[str]:
    """A spreadsheet that expects the other order converts 11/03, wrongly, and leaves 13/03.

    Refuses a column where that is the likelier story, and returns a warning where it is possible.
    """
    typed = [cell for cell in column.distinct if isinstance(cell, dt.date) and pd.notna(cell)]
    texts = [i for i, date in enumerate(dates) if typed and re.match(r"\d\d?[-/. ]+\d", date)]
    if not texts or not any(cell.month != cell.day <= 12 for cell in typed):
        return []
    problem = (
        "is text beside date cells, whose day and month the spreadsheet may have swapped. Import "
        "the original again with this column as text, or make every cell a date."
    )
    if all(cell.day <= 12 for cell in typed):
        sure = [dt.date.fromisoformat(days[dates[i]]).toordinal() for i in texts]
        swapped = [dt.date(cell.year, cell.day, cell.month).toordinal() for cell in typed]
        if 2 * np.ptp(sure + swapped) < np.ptp(sure + [cell.toordinal() for cell in typed]):
            column.refuse(texts[0], problem)
    return [f"In {column.name!r}, {column.texts[texts[0]]!r} at {column.where(texts[0])} {problem}"]


def _iso_date(date: str, order: str) -> str | None:
    """The day that ``date`` means in this order, if there is one."""
    parts = re.findall(r"\d+|[a-z]+", date.lower())
    if date.isalnum():  # SAS and Stata: 27MAR26
        order = "dmy"
    elif len(parts[0]) == 4 and parts[0].isdigit():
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
            f"is not a date in the order {best}. Correct it, or check {spell('date_order')}.",
        )
    for order, days in readings.items():
        if None not in days and days != readings[best]:
            i = first_true(np.array(days) != np.array(readings[best]))
            column.refuse(
                dates.index(distinct[i]),
                f"is ambiguous: it may be {readings[best][i]} (pass {spell('date_order', best)}) "
                f"or {days[i]} (pass {spell('date_order', order)}).",
            )
    return {"": ""} | {date: str(day) for date, day in zip(distinct, readings[best], strict=True)}
