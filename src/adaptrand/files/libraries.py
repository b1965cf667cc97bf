"""Other people's readers: loading the optional ones, and wording their failures."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_EXTRAS = {"pyarrow": "parquet"}


def require(module: str, purpose: str) -> Any:
    """An optional library, or an error that says how to get it."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError:
        extra, name = _EXTRAS.get(package, "formats"), package.replace("_", "-")
        raise ValueError(
            f'{purpose} needs {name}. In your clone of adaptrand, run: pip install ".[{extra}]" '
            f"(or anywhere: pip install {name})"
        ) from None


@contextmanager
def reading(form: str) -> Iterator[None]:
    """One message for the many exceptions that libraries raise on a damaged file."""
    try:
        yield
    except (MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise ValueError(
            f"The file cannot be read as {form} ({error}). Save it again, or as CSV."
        ) from error
