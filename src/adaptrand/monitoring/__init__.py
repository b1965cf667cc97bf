"""Plans of interim looks, and the verdicts that they give. No data are read here."""

from adaptrand._public import publish as _publish
from adaptrand.monitoring._monitor import Evidence as Evidence
from adaptrand.monitoring._monitor import Monitor as Monitor
from adaptrand.monitoring._monitor import Verdict as Verdict
from adaptrand.monitoring._plan import InterimPlan
from adaptrand.monitoring._plan import describe_shortfall as describe_shortfall
from adaptrand.monitoring._plan import read_sizes as read_sizes
from adaptrand.monitoring._spending import LEAST_TAIL as LEAST_TAIL
from adaptrand.monitoring._spending import upper_tail as upper_tail

__all__ = ["InterimPlan"]

_publish("adaptrand", [InterimPlan])
