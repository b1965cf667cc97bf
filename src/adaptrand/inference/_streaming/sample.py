"""A bounded sample of whole groups from all along a stream, for the guards.

Groups are chosen by a hash of their label or position, never by arm or outcome, so the sample of
a valid log is a valid log and the guards keep their false-alarm rates.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from adaptrand.exceptions import SortedByArmError
from adaptrand.inference._guards.order import check_order
from adaptrand.inference._guards.weights import WeightSums, check_weights
from adaptrand.inference._streaming.pieces import join, take
from adaptrand.inference.data import Log

_MOST_ROWS = 2**14
_MOST_PROBABILITIES = 2**19


@dataclass(frozen=True, eq=False)
class Sample:
    log: Log | None = None
    halvings: int = 0

    def add(self, log: Log | None, halvings: int = 0) -> "Sample":
        """The sample with later rows, which may already have been halved so many times."""
        if log is None:
            return self
        log = replace(log, exog=None, predictions=None, weights=None, dropped=None)
        halvings = max(halvings, self.halvings)
        most = _MOST_ROWS
        if log.probabilities is not None:
            most = min(most, _MOST_PROBABILITIES // log.n_arms)
        log = _thin(log, halvings)
        if self.log is not None:
            log = join([self.log if halvings == self.halvings else _thin(self.log, halvings), log])
        while len(log.y) > most:
            halvings += 1
            log = _thin(log, halvings)
        return Sample(log, halvings)

    def check(self, sums: WeightSums | None, dropped: Any, order_matters: bool) -> None:
        if self.log is None or len(self.log.y) == 0:
            return
        check_weights(replace(self.log, dropped=dropped), sums)
        if not order_matters:
            return
        try:
            check_order(self.log, "The learner")
        except SortedByArmError:
            raise SortedByArmError(
                "The rows are sorted by arm, or nearly so: runs of one arm are far longer than "
                "the propensities allow. The learner takes earlier rows as each unit's past, so "
                "the answer would be biased. Supply the rows in their order of assignment, or use "
                "IPW. If clusters were assigned together, pass them as groups=."
            ) from None


def _thin(log: Log, halvings: int) -> Log:
    keys: Any = log.rows if log.group_labels is None else log.group_labels
    hashes = pd.util.hash_array(np.asarray(keys))
    # Setting the last bit keeps a hash of 0 from surviving every halving.
    return take(log, np.flatnonzero(hashes | np.uint64(1) <= np.uint64((2**64 - 1) >> halvings)))
