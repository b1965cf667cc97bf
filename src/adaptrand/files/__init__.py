"""Reads data files as people save them, and refuses what could be read in two ways."""

from adaptrand.files.labels import RespellingError, canonical
from adaptrand.files.layout import refuse_summaries
from adaptrand.files.libraries import require
from adaptrand.files.options import ReadOptions, add_read_arguments
from adaptrand.files.outcomes import answer
from adaptrand.files.read import read_file
from adaptrand.files.table import Table

__all__ = [
    "ReadOptions",
    "RespellingError",
    "Table",
    "add_read_arguments",
    "answer",
    "canonical",
    "read_file",
    "refuse_summaries",
    "require",
]
