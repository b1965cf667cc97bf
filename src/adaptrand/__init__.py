"""Design, run and analyse adaptive experiments with design-based inference."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from adaptrand import exceptions
from adaptrand._public import unpickle as unpickle
from adaptrand._threads import get_num_threads, set_num_threads
from adaptrand._version import __version__

if TYPE_CHECKING:
    from adaptrand import designs, learners, plots, scenarios
    from adaptrand.experiment import Experiment
    from adaptrand.files import read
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
    from adaptrand.monitoring import InterimPlan
    from adaptrand.simulation import (
        compare,
        exact_distribution,
        randomization_test,
        sample_size,
        simulate,
    )

# Each package is imported on first use, so a program that only assigns loads no estimator.
_PACKAGES = (
    "designs",
    "experiment",
    "files",
    "inference",
    "learners",
    "plots",
    "scenarios",
    "simulation",
)
_HOMES = {
    "AIPW": "inference",
    "IPW": "inference",
    "AdaptiveWeights": "inference",
    "CrossFit": "inference",
    "DifferenceInMeans": "inference",
    "Experiment": "experiment",
    "FullSampleAdjustment": "inference",
    "InterimPlan": "monitoring",
    "Results": "inference",
    "StreamingAIPW": "inference",
    "StreamingIPW": "inference",
    "compare": "simulation",
    "exact_distribution": "simulation",
    "model": "inference",
    "randomization_test": "simulation",
    "read": "files",
    "register_stargazer": "inference",
    "sample_size": "simulation",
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
    "InterimPlan",
    "Results",
    "StreamingAIPW",
    "StreamingIPW",
    "__version__",
    "compare",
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
    "sample_size",
    "scenarios",
    "set_num_threads",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"adaptrand.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return import_module(f"adaptrand.{name}")
    raise AttributeError(f"module 'adaptrand' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
