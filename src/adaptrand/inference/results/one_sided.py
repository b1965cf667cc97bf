"""One-sided tests, in statsmodels' form. Imported on first use: statsmodels is slow to load."""

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from adaptrand._typing import FloatArray


class OneSidedTest(ContrastResults):
    """A test whose p-values and limits look one way: up if ``sign`` is 1, down if it is -1."""

    def __init__(self, test: ContrastResults, sign: int) -> None:
        self.__dict__.update(vars(test), sign=sign)
        self.pvalue = np.where(
            sign * test.statistic.squeeze() > 0, test.pvalue / 2, 1 - test.pvalue / 2
        )

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        limits: FloatArray = super().conf_int(2 * alpha)
        limits[~np.isnan(limits[:, 0]), int(self.sign > 0)] = self.sign * np.inf
        return limits

    def summary(self, *args: Any, **options: Any) -> Any:
        table = super().summary(*args, **options)
        header = table[0]
        letter = "z" if self.distribution == "norm" else "t"
        header[4].data = f"P{'>' if self.sign > 0 else '<'}{letter}"
        header[5].data, header[6].data = "[lower", "upper]"
        return table
