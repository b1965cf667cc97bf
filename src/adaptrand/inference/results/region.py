"""The Wald form, which joint tests and confidence regions share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from adaptrand._typing import Column, FloatArray


class WaldForm:
    """d' cov^-1 d for contrasts of which some may repeat others, as pairwise ones do."""

    def __init__(
        self, matrix: FloatArray, errors: FloatArray, cov_of: Callable[[FloatArray], FloatArray]
    ) -> None:
        from scipy.linalg import qr

        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1
        triangle, pivots = qr((matrix / lengths[:, None]).T, mode="r", pivoting=True)
        self.rank = int((np.abs(triangle.diagonal()) > 1e-10).sum())
        self._free = pivots[: self.rank]
        # Every contrast as a combination of the free ones.
        self._span = matrix @ np.linalg.pinv(matrix[self._free] / lengths[self._free, None])
        self._span /= lengths[self._free]
        self._errors = errors
        errors = self._errors[self._free]
        self.singular = self.rank == 0 or not (errors > 0).all()
        if not self.singular:
            correlation = cov_of(matrix[self._free]) / np.outer(errors, errors)
            self.singular = bool(np.linalg.eigvalsh(correlation)[0] < 1e-12 * self.rank)
        if not self.singular:
            self._root = errors[:, None] * np.linalg.cholesky(correlation)

    def allows(self, values: FloatArray) -> bool:
        """Whether some arm means give the contrasts these values."""
        gap = np.abs(self._span @ values[self._free] - values)
        scale = self._errors + np.abs(self._span) @ np.abs(values[self._free]) + np.abs(values)
        return not (gap > 1e-9 * scale).any()

    def distance(self, difference: FloatArray) -> float:
        whitened = np.linalg.solve(self._root, difference[self._free])
        return float(whitened @ whitened)

    def axes(self) -> FloatArray:
        """A matrix that maps the unit sphere onto the differences at distance 1."""
        return self._span @ self._root


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    r"""The values that several effects could jointly have, at a given confidence.

    It is the Wald ellipsoid that :meth:`Results.conf_region` returns.

    Attributes
    ----------
    center : Series
        The estimates.
    cov : DataFrame
        Their covariance, which gives the ellipsoid its shape.
    critical_value : float
        The largest squared Mahalanobis distance from the centre that is inside.
    rank : int
        The ellipsoid's dimension: less than ``len(center)`` if some contrasts repeat others.
    alpha : float
        One minus the confidence level.

    Notes
    -----
    With :math:`c` the critical value, the region is

    .. math::

        \{\tau : (\hat\tau - \tau)^\top \operatorname{cov}^{-1} (\hat\tau - \tau) \le c\}.

    Examples
    --------
    >>> import adaptrand as ar
    >>> y = [3.0, 6.0, 7.0, 2.0, 7.0, 9.0, 5.0, 8.0, 8.0, 4.0, 5.0, 10.0]
    >>> res = ar.DifferenceInMeans(y, list("abc") * 4).fit(use_t=True)
    >>> res.conf_region().contains([0, 0])
    False
    """

    center: pd.Series
    cov: pd.DataFrame
    critical_value: float
    rank: int
    alpha: float
    _form: WaldForm = field(repr=False)

    def contains(self, point: float | Column | Mapping[str, float]) -> bool:
        """Whether the region holds a point.

        Parameters
        ----------
        point : array_like
            A value for each parameter.
        """
        if isinstance(point, dict | pd.Series):
            point = pd.Series(point).reindex(self.center.index)
        values = np.array(point, dtype=np.float64, ndmin=1)
        if values.shape != self.center.shape or not np.isfinite(values).all():
            raise ValueError(f"point needs a finite value for each of {list(self.center.index)}.")
        distance = self._form.distance(values - self.center.to_numpy())
        return self._form.allows(values) and distance <= self.critical_value

    __contains__ = contains

    def boundary(self, n: int = 200) -> pd.DataFrame:
        """``n`` points around a two-dimensional region, the last equal to the first.

        Parameters
        ----------
        n : int
            The number of points.
        """
        if self.rank != 2:
            raise ValueError(
                f"The region has dimension {self.rank}. Fit two contrasts to trace an ellipse."
            )
        angles = np.linspace(0, 2 * np.pi, n)
        circle = np.sqrt(self.critical_value) * np.column_stack((np.cos(angles), np.sin(angles)))
        points = self.center.to_numpy() + circle @ self._form.axes().T
        return pd.DataFrame(points, columns=self.center.index)
