"""Keeps scripts working that import the reader from here. New code uses ``adaptrand.read``."""

from adaptrand.files import read_file

__all__ = ["read_file"]
