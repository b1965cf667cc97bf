"""Figures of results, designs and simulations. They need matplotlib, the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the Axes.
"""

from adaptrand.plots._estimates import balance, region
from adaptrand.plots._forest import estimates
from adaptrand.plots._interim import interim
from adaptrand.plots._over_time import conf_seq, propensities
from adaptrand.plots._pairs import same_arm
from adaptrand.plots._planning import power, stopping
from adaptrand.plots._violins import violins

__all__ = [
    "balance",
    "conf_seq",
    "estimates",
    "interim",
    "power",
    "propensities",
    "region",
    "same_arm",
    "stopping",
    "violins",
]
