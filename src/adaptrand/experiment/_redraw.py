"""Draws a stored step again, on a processor that may round its probabilities differently."""

from collections.abc import Sequence

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.designs import Atkinson, Design, LinearThompson, _atkinson, _balance
from adaptrand.designs._independent import IndependentDesign
from adaptrand.designs._protocol import Draw, State, Step, Uniforms, choose


def redraw(
    design: Design, state: State, step: Step, uniforms: Uniforms, stored: Sequence[list[float]]
) -> Draw:
    """Draw by the stored probabilities, where only rounding sets them apart from the replay's.

    A uniform number can fall between the two, and the stored ones decided the arm.
    """
    if not isinstance(design, IndependentDesign):
        return design._draw(state, step, uniforms)
    law = design._law(state, step)
    if law[0].tolist() != stored and all(np.shape(p) == law.shape[2:] for p in stored):
        then = np.array([stored], dtype=float)
        is_rounding = np.abs(then - law).max(axis=2) <= _rounding_error(design, state, step)
        is_law = (then > 0).all(axis=2) & (np.abs(then.sum(axis=2) - 1) < 1e-12)
        law = np.where((is_rounding & is_law)[..., None], then, law)
    return Draw(choose(law, uniforms(len(step.rows))), law)


def _rounding_error(design: Design, state: State, step: Step) -> FloatArray | float:
    """Only the designs that solve a regression can magnify rounding."""
    if isinstance(design, LinearThompson):
        return design._rounding_error(state, step)
    if not isinstance(design, Atkinson) or not (seen := state.n_units):
        return 0.0
    (unit,), _ = _balance.whiten(state, step.features)
    slack = 1 - 1 / (seen + 1) - unit @ unit / seen  # one less the unit's leverage
    _, root = _balance._with_block(state, step.features)
    norms = np.hypot.reduce(root, axis=0)
    if slack < _atkinson._OUTSIDE_SPAN or not norms.any():
        return 0.0
    values = np.linalg.svd(root[:, norms > 0] / norms[norms > 0], compute_uv=False)
    condition = values[0] / values[values > _balance._RANK_TOLERANCE * values[0]][-1]
    # The probability is 1/2 + h / (1 + h^2), and h is a ratio with the slack below.
    h = abs(design._predicted_code(state, step)[0])
    error = np.finfo(float).eps * len(norms) * condition * (np.sqrt(seen) + h) / slack
    return float(error / (1 + h * h))
