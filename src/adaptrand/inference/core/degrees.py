"""Degrees of freedom, for ``use_t=True``: those of one contrast, and those of a joint test."""

from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand.inference.core.estimate import Apart, Estimate, Working
from adaptrand.inference.core.stacks import matvec


def contrast_df(estimate: Estimate, matrix: FloatArray) -> FloatArray:
    """Each contrast's, by the finest rule that the covariance allows; else its panels' least."""
    if estimate.folds:  # the least, so that one critical value serves them all
        return np.min([contrast_df(fold, matrix) for fold in estimate.folds], axis=0)
    by_panel = matrix.reshape(len(matrix), estimate.n_panels, -1)
    uses_panel = np.asarray(by_panel.any(axis=-1))
    of_panels = estimate.df[..., None, :]
    df = np.where(uses_panel, of_panels, of_panels.max()).min(axis=-1)
    if estimate.working is not None:
        return _by_working_model(estimate.working, matrix, otherwise=df)
    if estimate.arm_df is not None:
        df = _by_welch(estimate.arm_variances(), estimate.arm_df, matrix, otherwise=df)
    if estimate.apart is not None:
        df = _with_apart(estimate, estimate.apart, matrix, uses_panel, rest_df=df)
    return df


def _by_working_model(working: Working, matrix: FloatArray, otherwise: FloatArray) -> FloatArray:
    r"""Bell and McCaffrey's (2002), for coefficients :math:`c`. working_model.py defines P.

    .. math::

        \nu = \frac{(\sum_z c_z^2 \operatorname{tr} P_z)^2}
                   {\sum_{z, k} c_z^2 c_k^2 \operatorname{tr} P_z P_k}
    """
    squares = matrix**2
    expected = matvec(squares, working.expected)
    spread = (squares @ working.spread * squares).sum(axis=-1)
    return _quotient(expected**2, spread, spread > 0, otherwise)


def _by_welch(
    variances: FloatArray, arm_df: FloatArray, matrix: FloatArray, otherwise: FloatArray
) -> FloatArray:
    r"""Welch and Satterthwaite's, for independent means with variance estimates :math:`v_z`.

    .. math:: \nu = \frac{(\sum_z c_z^2 v_z)^2}{\sum_z (c_z^2 v_z)^2 / \nu_z}
    """
    terms = matrix**2 * variances[..., None, :]
    spread = (terms**2 / arm_df[..., None, :]).sum(axis=-1, where=matrix != 0)
    return _quotient(terms.sum(axis=-1) ** 2, spread, spread > 0, otherwise)


def _with_apart(
    estimate: Estimate, apart: Apart, matrix: FloatArray, uses_panel: BoolArray, rest_df: FloatArray
) -> FloatArray:
    r"""Satterthwaite's, for a variance :math:`v` of which :math:`u` was estimated apart.

    .. math:: \nu = \frac{v^2}{(v - u)^2 / \nu_\text{rest} + u^2 / \nu_\text{apart}}
    """
    loadings = estimate.loadings(matrix)
    whole = estimate.contrast_variances(matrix)
    of_apart = (loadings @ apart.parts_cov * loadings).sum(axis=-1)
    apart_df = np.where(uses_panel, apart.df[..., None, :], np.inf).min(axis=-1)
    spread = (whole - of_apart) ** 2 / rest_df.clip(1) + of_apart**2 / apart_df
    return _quotient(whole**2, spread, (whole > 0) & (of_apart > 0), rest_df)


def _quotient(
    above: FloatArray, below: FloatArray, where: BoolArray, otherwise: FloatArray
) -> FloatArray:
    return np.where(where, above / np.where(where, below, 1), otherwise)


class JointF(NamedTuple):
    """A Wald statistic over ``divisor`` is referred to F, with ``df`` in its denominator."""

    divisor: float
    df: float


def joint_f(estimate: Estimate, matrix: FloatArray, rank: int) -> JointF:
    """The F test of contrasts that have this rank. It does not depend on how they are written."""
    used = matrix.any(axis=0)
    working = estimate.working
    if rank > 0 and working is not None and (working.expected[used] > 0).all():
        return _hotelling(working, matrix, rank)
    has_apart = estimate.apart is not None and estimate.apart.parts_cov.any()
    arm_df = estimate.arm_df
    if rank > 0 and arm_df is not None and not np.isnan(arm_df[used]).any() and not has_apart:
        return _welch_johansen(estimate.arm_variances(), arm_df, matrix, rank)
    return JointF(max(rank, 1), float(contrast_df(estimate, matrix).min()))


def _standardised_basis(matrix: FloatArray, variances: FloatArray, rank: int) -> FloatArray:
    """Orthonormal rows that span the contrasts, once each mean is scaled to a variance of 1."""
    return np.linalg.svd(matrix * np.sqrt(variances), full_matrices=False).Vh[:rank]


def _hotelling(working: Working, matrix: FloatArray, rank: int) -> JointF:
    r"""Pustejovsky and Tipton's (2018) approximate Hotelling test, for the rank :math:`q`.

    Scaled to have the expectation :math:`I`, the contrasts' covariance estimate is taken to be
    Wishart, on the degrees of freedom :math:`\eta` that give its entries their total variance.
    For the Wald statistic :math:`Q`,

    .. math:: \frac{\eta - q + 1}{\eta q} Q \sim F(q, \eta - q + 1).
    """
    variances = np.where(working.expected > 0, working.expected, 1)  # any other mean is unused
    scaled = _standardised_basis(matrix, variances, rank) / np.sqrt(variances)
    overlap = scaled.T @ scaled
    own = overlap.diagonal()
    total_variance = np.vdot(working.spread, overlap**2 + np.outer(own, own))
    eta = rank * (rank + 1) / total_variance
    return JointF(divisor=rank * eta / (eta - rank + 1), df=eta - rank + 1)


def _welch_johansen(
    variances: FloatArray, arm_df: FloatArray, matrix: FloatArray, rank: int
) -> JointF:
    r"""Welch's test, in the general form of Johansen (1980), for the rank :math:`q`.

    With :math:`h_z` a mean's leverage in the hypothesis, and :math:`A = \sum_z h_z^2 / \nu_z`,

    .. math:: \frac{Q}{q + 2 A - 6 A / (q + 2)} \sim F\left(q, \frac{q (q + 2)}{3 A}\right).
    """
    leverages = (_standardised_basis(matrix, variances, rank) ** 2).sum(axis=0)
    used = matrix.any(axis=0)
    a = float((leverages**2 / arm_df)[used].sum())
    divisor = rank + 2 * a - 6 * a / (rank + 2)
    return JointF(divisor, df=rank * (rank + 2) / (3 * a))
