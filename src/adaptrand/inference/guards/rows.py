"""What the guards of a log are given."""

from typing import NamedTuple

from adaptrand.inference.data import Log
from adaptrand.inference.guards.weights import WeightSums


class Rows(NamedTuple):
    """A log, or whole groups from one, with what the analysis does with it."""

    log: Log
    learns: bool = False  # a learner reads its order
    replays: bool = False  # so does the replay of a design
    weighs: bool = True  # its propensities are used
    weight_sums: WeightSums | None = None  # of all rows, where these are a sample
