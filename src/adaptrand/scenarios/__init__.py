"""Worlds in which to try a design: each draws new units, with an outcome under every arm."""

from adaptrand.scenarios._base import Sample as Sample
from adaptrand.scenarios._base import Scenario
from adaptrand.scenarios._custom import Custom
from adaptrand.scenarios._invented import Binary, Normal
from adaptrand.scenarios._pilot import FromPilot
from adaptrand.scenarios._sampler import Sampler as Sampler

__all__ = ["Binary", "Custom", "FromPilot", "Normal", "Scenario"]
