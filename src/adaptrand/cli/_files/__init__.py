"""Reads data files as people save them, and refuses what could be read in two ways."""

from adaptrand.cli._files.options import ReadOptions, add_read_arguments
from adaptrand.cli._files.read import read_file
from adaptrand.cli._files.table import Table

__all__ = ["ReadOptions", "Table", "add_read_arguments", "read_file"]
