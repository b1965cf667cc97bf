"""Thin Cython wrappers over the C in ``csrc``. Callers check input first."""
