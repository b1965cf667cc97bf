"""Reads data files as people save them, and refuses what could be read in two ways."""

from adaptrand.cli._files.labels import RespellingError, canonical
from adaptrand.cli._files.layout import refuse_summaries
from adaptrand.cli._files.libraries import require
from adaptrand.cli._files.options import ReadOptions, add_read_arguments
from adaptrand.cli._files.outcomes import answer
from adaptrand.cli._files.read import read_file
from adaptrand.cli._files.table import Table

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
