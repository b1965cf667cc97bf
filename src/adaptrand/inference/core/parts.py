r"""Why a panel's K scores, and their means, are held as K + 1 *parts*.

Each of a unit's AIPW scores contains a prediction, so each is about as large as the outcome. If
outcomes lie near a billion and effects near 1, summing the scores and their squares rounds away
the very digits that a contrast is made of. So the size that the arms share is kept apart:

.. math::

    \text{part } z = s(z) - m(0) \quad \text{for each arm}, \qquad \text{the level} = m(0).

An arm's score is its part plus the level. A contrast's coefficients sum to 0, so it gives the
level no weight at all, and loses nothing to it. The split changes no number except by rounding.
The level is 0 for IPW, for residuals, and after any step of an estimand.
"""

import numpy as np

from adaptrand._typing import FloatArray, IntArray


def to_means(parts: FloatArray) -> FloatArray:
    """One panel's K values: each arm's part plus the level."""
    return parts[..., :-1] + parts[..., -1:]


def from_means(means: FloatArray) -> FloatArray:
    """One panel's K values as parts, with a level of 0."""
    level = np.zeros((*means.shape[:-1], 1), dtype=means.dtype)
    return np.concatenate((means, level), axis=-1)


def loadings(coefficients: FloatArray, n_panels: int = 1) -> FloatArray:
    """Coefficients of the means as coefficients of the parts. A level gets its panel's sum."""
    leading = coefficients.shape[:-1]
    by_panel = coefficients.reshape(*leading, n_panels, -1)
    of_levels = by_panel.sum(axis=-1, keepdims=True)
    return np.concatenate((by_panel, of_levels), axis=-1).reshape(*leading, -1)


def places_of_arms(n_panels: int, n_arms: int) -> IntArray:
    """Where the parts that are no level lie, when the panels' parts are laid end to end."""
    places = np.arange(n_panels * (n_arms + 1)).reshape(n_panels, n_arms + 1)
    return places[:, :-1].ravel()
