"""Thin fronts that read arguments, feed the core and run the guards."""

from adaptrand._docstrings import borrows
from adaptrand.inference.models.adaptive_weights import AdaptiveWeights
from adaptrand.inference.models.adjustment import FullSampleAdjustment
from adaptrand.inference.models.advice import aipw_interval
from adaptrand.inference.models.base import Model, fit_bare, made_by
from adaptrand.inference.models.choice import Choice
from adaptrand.inference.models.cross_fit import CrossFit
from adaptrand.inference.models.difference import DifferenceInMeans
from adaptrand.inference.models.door import model
from adaptrand.inference.models.recipe import Recipe
from adaptrand.inference.models.streams import StreamingAIPW, StreamingIPW
from adaptrand.inference.models.weighting import AIPW, IPW

# Not decorators, since IPW and AIPW import the streams.
borrows(IPW)(StreamingIPW)
borrows(StreamingIPW, AIPW)(StreamingAIPW)
