"""Reads data files as people save them, and refuses what could be read in two ways."""

from adaptrand.files.formats import read_file
from adaptrand.files.frame import read
from adaptrand.files.labels import RespellingError, canonical
from adaptrand.files.layout import refuse_summaries
from adaptrand.files.libraries import require
from adaptrand.files.options import DATE_ORDERS, ReadOptions
from adaptrand.files.outcomes import answer
from adaptrand.files.table import Table
from adaptrand.files.times import ISO_DATE, SHORT_DATE, is_surely_date

__all__ = [
    "DATE_ORDERS",
    "ISO_DATE",
    "SHORT_DATE",
    "ReadOptions",
    "RespellingError",
    "Table",
    "answer",
    "canonical",
    "is_surely_date",
    "read",
    "read_file",
    "refuse_summaries",
    "require",
]
