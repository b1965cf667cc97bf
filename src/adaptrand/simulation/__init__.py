"""A design run many times: by simulation, over every path, and under a sharp null."""

from adaptrand.simulation._exact import ExactDistribution, exact_distribution
from adaptrand.simulation._randomization import RandomizationTest, randomization_test
from adaptrand.simulation._simulate import Simulation, simulate
from adaptrand.simulation._theory import Theory

__all__ = [
    "ExactDistribution",
    "RandomizationTest",
    "Simulation",
    "Theory",
    "exact_distribution",
    "randomization_test",
    "simulate",
]
