"""Design, run and analyse adaptive experiments with design-based inference."""

from adaptrand import exceptions
from adaptrand._version import __version__

__all__ = ["__version__", "exceptions"]
