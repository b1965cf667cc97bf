"""A design run many times: by simulation, over every path, and under a sharp null."""

from adaptrand.simulation._exact import ExactDistribution, exact_distribution
from adaptrand.simulation._randomization import RandomizationTest, randomization_test
from adaptrand.simulation._results import Simulation, compare
from adaptrand.simulation._results import require_simulations as require_simulations
from adaptrand.simulation._sample_size import sample_size
from adaptrand.simulation._simulate import simulate
from adaptrand.simulation._sized import SampleSize
from adaptrand.simulation._theory import Theory

__all__ = [
    "ExactDistribution",
    "RandomizationTest",
    "SampleSize",
    "Simulation",
    "Theory",
    "compare",
    "exact_distribution",
    "randomization_test",
    "sample_size",
    "simulate",
]
