"""Designs: how units are assigned, and with what probabilities."""

from adaptrand.designs._base import Design
from adaptrand.designs._rerandomization.design import SequentialRerandomization

__all__ = ["Design", "SequentialRerandomization"]
