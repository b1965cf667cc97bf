"""What a model asks of a learner."""

from abc import ABC, abstractmethod

from adaptrand._typing import FloatArray, IntArray


class Learner(ABC):
    """An immutable description of how to predict outcomes from the past."""

    @abstractmethod
    def _predict(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
    ) -> FloatArray:
        """A new C-ordered N x K array, each group's rows made from earlier groups' outcomes only.

        Rows are in time order, and ``group_starts`` has T + 1 offsets. The caller overwrites
        the rows of the first group, which has no past.
        """
