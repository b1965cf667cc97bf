"""Designs: how units are assigned, and with what probabilities."""

from adaptrand.designs._bandits.greedy import EpsilonGreedy
from adaptrand.designs._base import Design
from adaptrand.designs._custom import Custom, History
from adaptrand.designs._rerandomization.design import SequentialRerandomization

__all__ = ["Custom", "Design", "EpsilonGreedy", "History", "SequentialRerandomization"]
