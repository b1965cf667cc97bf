"""The matrices A by which HC2 and CR2 undo the shrinking of residuals.

A is symmetric, so a term a' A r is also (A a)' r. It is the loads a that are corrected here, since
the degrees of freedom need those too.
"""

from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.covariances.linear_means import LinearMeans

#: An eigenvalue of I - H below this belongs to a residual that the fit forces to 0.
FORCED = 1e-12
_NUMBERS_AT_ONCE = 2**21


class Corrected(NamedTuple):
    """The loads a, split by whether the residuals can show their variance."""

    loads: FloatArray  # A a, which makes the squared terms unbiased under equal variances
    forced: FloatArray  # the part of a along which every residual is 0


def correct_units(means: LinearMeans, freedom: FloatArray) -> Corrected:
    r"""HC2's :math:`A_i = 1 / \sqrt{1 - h_i}`, given each unit's ``freedom``, :math:`1 - h_i`."""
    return Corrected(
        loads=means.loads * _inverse_root(freedom), forced=means.loads * (freedom <= FORCED)
    )


def correct_clusters(means: LinearMeans, draw: IntArray) -> Corrected:
    """CR2's, given each unit's draw. Draws of one size are corrected together, in batches."""
    z = means.columns
    z_squares = means.times_squares(z, means.cell)
    corrected = Corrected(loads=np.empty(len(z)), forced=np.empty(len(z)))
    sizes = np.bincount(draw)
    starts = sizes.cumsum() - sizes
    in_order = np.argsort(draw, kind="stable")
    for size in np.unique(sizes):
        alike = in_order[starts[sizes == size, None] + np.arange(size)]  # draws x their rows
        batch = max(_NUMBERS_AT_ONCE // (size * z.shape[1]), 1)
        for first in range(0, len(alike), batch):
            rows = alike[first : first + batch]
            weighted = z[rows] * means.weights[rows, None]
            found = _correct_alike(z[rows], weighted, z_squares[rows], means.loads[rows])
            corrected.loads[rows] = found.loads
            corrected.forced[rows] = found.forced
    return corrected


def _correct_alike(
    z: FloatArray, weighted: FloatArray, z_squares: FloatArray, loads: FloatArray
) -> Corrected:
    r"""CR2's :math:`A_g = B_g^{-1/2}`, for a stack of draws of one size.

    .. math::

        B_g = (I - H)_g (I - H)_g^\top = I - H_{gg} - H_{gg}^\top + Z_g (Z^\top W^2 Z) Z_g^\top

    The arguments are :math:`Z_g`, :math:`W_g Z_g` and :math:`Z_g (Z^\top W^2 Z)`. :math:`B_g`
    differs from :math:`I` only in the span of the first two. So it is decomposed there, and a
    large cluster never needs a matrix of its own size.
    """
    span, coordinates = np.linalg.qr(np.concatenate((z, weighted), axis=-1))
    z_in_span, weighted_in_span = np.split(coordinates, 2, axis=-1)
    hat = z_in_span @ _transposed(weighted_in_span)
    hat_squared = _transposed(span) @ z_squares @ _transposed(z_in_span)
    b = np.eye(hat.shape[1]) - hat - _transposed(hat) + hat_squared

    values, vectors = np.linalg.eigh(b)
    vectors = span @ vectors
    along = np.einsum("gi,gij->gj", loads, vectors)
    change = np.einsum("gij,gj->gi", vectors, along * (_inverse_root(values) - 1))
    forced = np.einsum("gij,gj->gi", vectors, along * (values <= FORCED))
    return Corrected(loads + change, forced)


def _transposed(stack: FloatArray) -> FloatArray:
    return stack.swapaxes(1, 2)


def _inverse_root(values: FloatArray) -> FloatArray:
    """0 for a value that is 0, as in a pseudo-inverse."""
    return (values > FORCED) / np.sqrt(values.clip(FORCED))
