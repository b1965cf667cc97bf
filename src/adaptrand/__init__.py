"""Design, run and analyse adaptive experiments with design-based inference."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from adaptrand import designs, exceptions, learners
from adaptrand._public import publish as _publish
from adaptrand._public import unpickle as unpickle
from adaptrand._threads import get_num_threads, set_num_threads
from adaptrand._version import __version__
from adaptrand.inference import (
    AIPW,
    IPW,
    AdaptiveWeights,
    CrossFit,
    DifferenceInMeans,
    FullSampleAdjustment,
    Results,
    StreamingAIPW,
    StreamingIPW,
    model,
    register_stargazer,
)

if TYPE_CHECKING:
    from adaptrand import plots
    from adaptrand.experiment import Experiment
    from adaptrand.files import read
    from adaptrand.simulation import exact_distribution, randomization_test, simulate

# Imported on first use, to keep `import adaptrand` quick.
_LAZY = {
    "Experiment": "experiment",
    "exact_distribution": "simulation",
    "randomization_test": "simulation",
    "read": "files",
    "simulate": "simulation",
}

__all__ = [
    "AIPW",
    "IPW",
    "AdaptiveWeights",
    "CrossFit",
    "DifferenceInMeans",
    "Experiment",
    "FullSampleAdjustment",
    "Results",
    "StreamingAIPW",
    "StreamingIPW",
    "__version__",
    "designs",
    "exact_distribution",
    "exceptions",
    "get_num_threads",
    "learners",
    "model",
    "plots",
    "randomization_test",
    "read",
    "register_stargazer",
    "set_num_threads",
    "simulate",
]

_publish(__name__, [Results])


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(f"adaptrand.{_LAZY[name]}"), name)
    if name == "plots" or name in _LAZY.values():
        return import_module(f"adaptrand.{name}")
    raise AttributeError(f"module 'adaptrand' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
