"""Designs: how units are assigned, and with what probabilities."""

from adaptrand._public import publish as _publish
from adaptrand.designs._atkinson import Atkinson
from adaptrand.designs._bandits.greedy import EpsilonGreedy
from adaptrand.designs._bandits.neyman import NeymanAllocation
from adaptrand.designs._bandits.thompson import LinearThompson, Thompson
from adaptrand.designs._base import Design
from adaptrand.designs._bernoulli import Bernoulli
from adaptrand.designs._clustered import Clustered
from adaptrand.designs._complete import CompleteRandomization
from adaptrand.designs._covariates import plain_level as plain_level
from adaptrand.designs._custom import Custom, History
from adaptrand.designs._minimization import Efron, HuHu, PocockSimon
from adaptrand.designs._pairwise import PairwiseSequential
from adaptrand.designs._permuted_blocks import PermutedBlocks
from adaptrand.designs._protocol import GeneratorUniforms as GeneratorUniforms
from adaptrand.designs._protocol import Histories as Histories
from adaptrand.designs._protocol import State as State
from adaptrand.designs._protocol import Traits as Traits
from adaptrand.designs._protocol import Uniforms as Uniforms
from adaptrand.designs._protocol import Units as Units
from adaptrand.designs._rerandomization.check import BlockCheck
from adaptrand.designs._rerandomization.design import SequentialRerandomization
from adaptrand.designs._runner import Runner as Runner

__all__ = [
    "Atkinson",
    "Bernoulli",
    "BlockCheck",
    "Clustered",
    "CompleteRandomization",
    "Custom",
    "Design",
    "Efron",
    "EpsilonGreedy",
    "History",
    "HuHu",
    "LinearThompson",
    "NeymanAllocation",
    "PairwiseSequential",
    "PermutedBlocks",
    "PocockSimon",
    "SequentialRerandomization",
    "Thompson",
]

_publish(__name__, [globals()[name] for name in __all__])
