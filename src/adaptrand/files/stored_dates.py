"""Dates and times that a format stores as counts since some day."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from adaptrand.files.cells import Unreadable, as_text

DAY = 86_400
NOT_A_DATE = (
    "is stored as a date or time, but lies outside the years 1 to 9999. Correct it, or give the "
    "column a format for numbers."
)
# In seconds since 1970.
_FIRST = -719_162 * DAY  # 1 January 1
_END = 2_932_897 * DAY  # 1 January 10000
_SPSS_ORIGIN = -141_428 * DAY  # 14 October 1582
_SAS_ORIGIN = _STATA_ORIGIN = -3_653 * DAY  # 1 January 1960

_SPSS_DATE = re.compile(r"[AEJS]?DATE")
_SAS_DATE = re.compile(r"(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|DATE|WEEKDAT[EX]|(IS|E|B)8601DA")
_DATETIME = re.compile(r"DATETIME|YMDHMS|DTDATE|(DATE|MDY)AMPM|(IS|E|B)8601D[TN]")
_DURATION = re.compile(r"D?TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM")
_STATA_MONTHS = {"%tm": 1, "%tq": 3, "%th": 6}


def impossible(seconds: pd.Series) -> pd.Series:
    return (seconds < _FIRST) | (seconds >= _END)


def moments(seconds: pd.Series, stored: pd.Series, zone: str | None = None) -> pd.Series:
    """Dates from seconds since 1970. An impossible one is unreadable, and shown as ``stored``."""
    bad = impossible(seconds)
    # The fraction goes apart, since the product with a million would lose its last digit.
    whole, fraction = divmod(seconds.mask(bad), 1)
    microseconds = (fraction * 1e6).round().to_numpy()
    stamps = whole.to_numpy().astype("datetime64[s]") + microseconds.astype("timedelta64[us]")
    cells = pd.Series(stamps, seconds.index).dt.tz_localize(zone)
    return _marked(cells, bad, stored)


def _marked(cells: pd.Series, bad: pd.Series, stored: pd.Series) -> pd.Series:
    if not bad.any():
        return cells
    cells = cells.astype(object)
    cells[bad] = [Unreadable(as_text(count), NOT_A_DATE) for count in stored[bad]]
    return cells


def _durations(seconds: pd.Series) -> pd.Series:
    """Times of day, except for those that a clock cannot show, such as 25 hours."""

    def one(count: float) -> dt.timedelta | dt.time | None:
        if np.isnan(count):
            return None
        span = dt.timedelta(seconds=count)
        return span if span.days else (dt.datetime.min + span).time()

    bad = impossible(seconds)
    cells = list(map(one, seconds.mask(bad)))
    return _marked(pd.Series(cells, seconds.index, dtype=object), bad, seconds)


def from_spss_or_sas(stored: pd.Series, display: str, is_spss: bool) -> pd.Series:
    """What the numbers mean under a format such as DATETIME20. Other formats change nothing."""
    name = display.upper().rstrip("0123456789.")
    if stored.dtype.kind != "f":
        return stored
    if _DURATION.fullmatch(name):
        return _durations(stored)
    if _DATETIME.fullmatch(name):
        return moments(stored + (_SPSS_ORIGIN if is_spss else _SAS_ORIGIN), stored)
    if is_spss and _SPSS_DATE.fullmatch(name):
        return moments(np.floor(stored / DAY) * DAY + _SPSS_ORIGIN, stored)
    if not is_spss and _SAS_DATE.fullmatch(name):
        return moments(np.floor(stored) * DAY + _SAS_ORIGIN, stored)
    return stored


def from_stata(stored: pd.Series, display: str) -> pd.Series:
    """The same under a format such as %td. With %tC, which has leap seconds, they stay numbers."""
    kind = "%td" if display.startswith("%d") else display[:3]
    if stored.dtype.kind not in "fi" or kind not in ("%tc", "%td", "%tw", "%ty", *_STATA_MONTHS):
        return stored
    counts = np.floor(stored.astype(float))
    if kind == "%tc":
        seconds = (counts + 1000 * _STATA_ORIGIN) / 1000
    elif kind == "%td":
        seconds = counts * DAY + _STATA_ORIGIN
    elif kind == "%tw":  # every year has 52 weeks, the first from 1 January
        seconds = _month_start(counts // 52 * 12) + counts % 52 * 7 * DAY
    elif kind == "%ty":
        seconds = _month_start((counts - 1960) * 12)
    else:
        seconds = _month_start(counts * _STATA_MONTHS[kind])
    return moments(seconds, stored)


def _month_start(months: pd.Series) -> pd.Series:
    """Seconds since 1970, from months since 1960."""
    # The clip keeps an impossible month impossible, where NumPy would wrap it round.
    starts = (months - 120).clip(-1e6, 1e6).to_numpy().astype("datetime64[M]")
    seconds = (starts - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return pd.Series(seconds, months.index)
