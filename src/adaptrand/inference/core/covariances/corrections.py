"""The matrices A by which HC2 and CR2 undo the shrinking of residuals.

A is symmetric, so a term a' A r is also (A a)' r. It is the loads a that are corrected here, since
the degrees of freedom need those too.
"""

from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.covariances.linear_means import LinearMeans
from adaptrand.inference.core.stacks import matvec, transposed, vecmat

#: An eigenvalue of I - H below this belongs to a residual that the fit forces to 0.
FORCED = 1e-12
_NUMBERS_AT_ONCE = 2**21


class Corrected(NamedTuple):
    """The loads a, split by whether the residuals can show their variance."""

    #: A a. Under equal variances it makes the squared terms unbiased, except in weighted HC2.
    loads: FloatArray
    forced: FloatArray  # the part of a along which every residual is 0


def correct_units(means: LinearMeans, freedom: FloatArray) -> Corrected:
    r"""HC2's :math:`A_i = 1 / \sqrt{1 - h_i}`, given each unit's ``freedom``, :math:`1 - h_i`."""
    return Corrected(
        loads=means.loads * _inverse_root(freedom), forced=means.loads * (freedom <= FORCED)
    )


def correct_clusters(means: LinearMeans, draw: IntArray) -> Corrected:
    """CR2's, given each unit's draw. Draws of one size are corrected together, in batches."""
    x = means.columns
    x_squares = means.times_squares(x, means.cell)
    corrected = Corrected(loads=np.empty(x.shape[:-1]), forced=np.empty(x.shape[:-1]))
    sizes = np.bincount(draw)
    starts = sizes.cumsum() - sizes
    in_order = np.argsort(draw, kind="stable")
    for size in np.unique(sizes):
        alike = in_order[starts[sizes == size, None] + np.arange(size)]  # draws x their rows
        batch = max(_NUMBERS_AT_ONCE // (size * x[..., 0, :].size), 1)
        for first in range(0, len(alike), batch):
            rows = alike[first : first + batch]
            weights = None if means.is_unweighted else means.weights[rows]
            found = _correct_alike(
                x[..., rows, :], weights, x_squares[..., rows, :], means.loads[..., rows]
            )
            corrected.loads[..., rows] = found.loads
            corrected.forced[..., rows] = found.forced
    return corrected


def _correct_alike(
    x: FloatArray, weights: FloatArray | None, x_squares: FloatArray, loads: FloatArray
) -> Corrected:
    r"""CR2's :math:`A_g = B_g^{-1/2}`, for a stack of draws of one size.

    .. math::

        B_g = (I - H)_g (I - H)_g^\top = I - H_{gg} - H_{gg}^\top + X_g (X^\top \Omega^2 X) X_g^\top

    The arguments are :math:`X_g`, the diagonal of :math:`\Omega_g` and
    :math:`X_g (X^\top \Omega^2 X)`. :math:`B_g` differs from :math:`I` only in the span of
    :math:`X_g` and :math:`\Omega_g X_g`. So it is decomposed there, and a large cluster never needs
    a matrix of its own size.
    """
    if weights is None:
        span, x_in_span = np.linalg.qr(x)
        weighted_in_span = x_in_span
    else:
        span, coordinates = np.linalg.qr(np.concatenate((x, x * weights[..., None]), axis=-1))
        x_in_span, weighted_in_span = np.split(coordinates, 2, axis=-1)
    hat = x_in_span @ transposed(weighted_in_span)
    hat_squared = transposed(span) @ x_squares @ transposed(x_in_span)
    b = np.eye(hat.shape[-1]) - hat - transposed(hat) + hat_squared

    values, vectors = np.linalg.eigh(b)
    vectors = span @ vectors
    along = vecmat(loads, vectors)
    change = matvec(vectors, along * (_inverse_root(values) - 1))
    forced = matvec(vectors, along * (values <= FORCED))
    return Corrected(loads + change, forced)


def _inverse_root(values: FloatArray) -> FloatArray:
    """0 for a value that is 0, as in a pseudo-inverse."""
    return (values > FORCED) / np.sqrt(values.clip(FORCED))
