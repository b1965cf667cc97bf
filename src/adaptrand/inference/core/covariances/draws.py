"""The terms of HC2 and CR2: one for each *draw*, a unit or a cluster's units in one arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import first_true, spell
from adaptrand.inference.core.covariances.base import Noise, Refusal
from adaptrand.inference.core.covariances.corrections import FORCED, correct_clusters, correct_units
from adaptrand.inference.core.covariances.linear_means import LinearMeans
from adaptrand.inference.core.covariances.terms import Terms
from adaptrand.inference.core.covariances.working_model import Form
from adaptrand.inference.core.stacks import end_to_end, pick, sum_by
from adaptrand.inference.data import Log, in_first_run, rarely

# Less residual freedom than this in a whole arm is rounding error.
_NO_FREEDOM = 1e-6


@dataclass(frozen=True, eq=False)
class Draws:
    """One panel's terms.

    A draw is *lone* if the fit forces its residual to 0, as when it is the only one in its stratum
    and arm. That residual says nothing of its variance, so it borrows its arm's.
    """

    own: Terms  # t_g
    variances: FloatArray  # of each draw's part of its mean, under the working model
    freedom: FloatArray  # of each draw: 1 - h, for its leverage h
    df: FloatArray | float  # the units or clusters, less the coefficients
    lone: Terms = Terms.none()  # the lone draws' loads, and 0 for others  # noqa: RUF009
    #: If any draw is lone: residuals, scaled so that their squares sum to the arm's variance.
    pooled: Terms = Terms.none()  # noqa: RUF009
    forms: Sequence[Form | None] = ()  # for each arm, if Bell and McCaffrey's df are wanted

    @classmethod
    def none(cls, n_arms: int) -> "Draws":
        nothing = np.empty(0)
        return cls(Terms.none(), variances=nothing, freedom=nothing, df=0, forms=[None] * n_arms)

    @classmethod
    def joined(cls, several: Sequence["Draws"]) -> "Draws":
        """From those of different means of one regression."""
        if len(several) == 1:
            return several[0]
        return cls(
            own=Terms.joined([each.own for each in several]),
            variances=end_to_end([each.variances for each in several]),
            freedom=end_to_end([each.freedom for each in several]),
            df=several[0].df,
            lone=Terms.joined([each.lone for each in several]),
            pooled=Terms.joined([each.pooled for each in several]),
            forms=[form for each in several for form in each.forms],
        )

    def only(self, kept: BoolArray, df: FloatArray) -> "Draws":
        """With terms of 0 for all but these draws, none of which is lone."""
        own = self.own._replace(values=self.own.values * kept)
        return Draws(own, self.variances * kept, self.freedom, df)

    def noise(self, n_arms: int) -> Noise:
        r"""Each arm's moments under the working model, from the draws' variances :math:`v_g`.

        .. math::

            \operatorname{tr} P = \sum_g v_g, \qquad
            \operatorname{tr} P^2 \approx \sum_g \frac{v_g^2}{1 - h_g}

        The second sum leaves out lone draws. The variance that they borrow is as noisy as that of
        the others, so it is scaled up to stand for them too.
        """
        arm = self.own.columns
        is_free = self.freedom > FORCED
        expected = sum_by(arm, self.variances, n_arms)
        shown = sum_by(arm, self.variances * is_free, n_arms)
        spread = sum_by(arm, self.variances**2 * is_free / self.freedom.clip(FORCED), n_arms)
        scale = (expected / shown.clip(1e-300)).clip(max=1e100)
        return Noise(expected, spread * scale**2)


def hc2_draws(log: Log, with_forms: bool = False) -> Draws:
    return Draws.joined([_hc2(log, means, with_forms) for means in LinearMeans.of(log)])


def cr2_draws(log: Log, with_forms: bool = False) -> Draws:
    return Draws.joined([_cr2(log, means, with_forms) for means in LinearMeans.of(log)])


def _hc2(log: Log, means: LinearMeans, with_forms: bool) -> Draws:
    r"""HC2's terms, from each unit's load :math:`a_i`, residual :math:`r_i` and leverage.

    .. math:: t_i = \frac{a_i r_i}{\sqrt{1 - h_i}}
    """
    freedom = 1 - means.leverages()
    corrected = correct_units(means, freedom)
    rows = np.arange(log.n_units)
    own = Terms(
        keys=rows if log.rows is None else log.rows,
        rows=rows,
        columns=means.mean,
        values=corrected.loads * means.residuals,
    )
    squared_loads = means.loads**2
    draws = Draws(own, squared_loads, freedom, df=log.n_clusters - means.n_coefficients)
    draws = _with_lone(draws, log, corrected.forced, squared_loads, means.residuals)
    if with_forms:
        return _with_forms(draws, means, corrected.loads, rows)
    return draws


def _cr2(log: Log, means: LinearMeans, with_forms: bool) -> Draws:
    r"""CR2's terms, from the loads :math:`a_g` and residuals :math:`r_g` of each draw's units.

    .. math:: t_g = a_g^\top A_g r_g, \qquad A_g = \left((I - H)_g (I - H)_g^\top\right)^{-1/2}

    :math:`(I - H)_g` is the draw's rows of :math:`I - H`, for the hat matrix :math:`H`. A lone
    cluster borrows the variance of the clusters' mean residuals.
    """
    clusters = np.asarray(log.clusters)
    # A simulation assigns its clusters whole, so every replication has the draws of the first.
    draw_keys = clusters * log.n_arms + in_first_run(means.mean)
    _, first, draw = np.unique(draw_keys, return_index=True, return_inverse=True)
    corrected = correct_clusters(means, draw)
    own = Terms(
        keys=clusters[first],
        rows=first,
        columns=means.mean[..., first],
        values=sum_by(draw, corrected.loads * means.residuals),
    )

    # The variance of sum a e over a draw, for errors e of variance 1 and this correlation.
    correlation = _correlation(means.residuals, draw)[..., None]
    squared_loads = sum_by(draw, means.loads**2)
    variances = correlation * sum_by(draw, means.loads) ** 2 + (1 - correlation) * squared_loads
    freedom = 1 - means.leverages_of_means(draw)
    draws = Draws(own, variances, freedom, df=log.n_clusters - means.n_coefficients)

    mean_residuals = sum_by(draw, means.weights * means.residuals) / sum_by(draw, means.weights)
    lone_loads = _loads_of_mean_residuals(corrected.forced, draw)
    draws = _with_lone(draws, log, lone_loads, squared_loads, mean_residuals)
    if with_forms:
        return _with_forms(draws, means, corrected.loads, draw)
    return draws


def _correlation(residuals: FloatArray, draw: IntArray) -> FloatArray:
    """That of two residuals in one cluster. Each cluster counts once, lest the largest decide."""
    sizes = np.bincount(draw)
    has_pairs = sizes > 1
    if not has_pairs.any():
        return np.zeros(())
    products = sum_by(draw, residuals) ** 2 - sum_by(draw, residuals**2)
    n_pairs = sizes * (sizes - 1)
    covariance = np.mean(products[..., has_pairs] / n_pairs[has_pairs], axis=-1)
    variance = np.mean(residuals**2, axis=-1)
    return np.asarray(np.clip(covariance / np.where(variance > 0, variance, 1), 0, 1))


def _loads_of_mean_residuals(forced: FloatArray, draw: IntArray) -> FloatArray:
    r"""What a lone cluster's borrowed error, that of a cluster's mean, is multiplied by.

    Let :math:`f_i` be its units' ``forced`` loads. If they move as one, each has the error of their
    mean, and the factor is :math:`\sum_i f_i`. If they are independent, a unit's error is
    :math:`\sqrt{\bar n}` times that of the mean of a typical cluster's :math:`\bar n` units, and
    the factor is :math:`\sqrt{\bar n \sum_i f_i^2}`. The larger is taken.
    """
    if_together = sum_by(draw, forced)
    mean_size = len(draw) / if_together.shape[-1]
    if_apart = np.sqrt(sum_by(draw, forced**2) * mean_size)
    return np.copysign(np.maximum(np.abs(if_together), if_apart), if_together)


def _with_lone(
    draws: Draws, log: Log, lone_loads: FloatArray, squared_loads: FloatArray, residuals: FloatArray
) -> Draws:
    r"""Add any lone draws, and the variance that they borrow from the draws of their arm.

    .. math:: \hat\sigma^2 = \frac{\sum_g r_g^2}{\sum_g (1 - h_g)}
    """
    is_lone = lone_loads**2 > FORCED * squared_loads
    if not is_lone.any():
        return draws
    arm = draws.own.columns
    arm_freedom = pick(sum_by(arm, draws.freedom, log.n_arms), arm)
    cannot_borrow = is_lone & (arm_freedom < _NO_FREEDOM)
    if rarely(cannot_borrow.any(axis=-1)):
        label = log.arms[arm[first_true(cannot_borrow)]]
        raise Refusal(
            f"The covariates fit the mean of every cluster in arm {label!r} exactly, which leaves "
            "nothing to estimate the variance from. Leave out covariates that tell the clusters "
            f"apart or, if arms were drawn within clusters, leave out {spell('clusters')}."
        )
    scaled = residuals / np.sqrt(arm_freedom.clip(_NO_FREEDOM))
    return replace(
        draws,
        lone=draws.own._replace(values=lone_loads * is_lone),
        pooled=draws.own._replace(values=scaled),
    )


def _with_forms(
    draws: Draws, means: LinearMeans, corrected_loads: FloatArray, draw: IntArray
) -> Draws:
    """The variance that lone draws borrow comes from the others, so it scales up their form."""
    arm = draws.own.columns
    every_arm = Form.of(means, corrected_loads, draw, draws.own.keys)
    forms = []
    for z in np.flatnonzero(np.bincount(arm.ravel())):
        form = every_arm.take(arm == z)
        if len(draws.lone.keys):
            has_lone = ((draws.lone.values != 0) & (arm == z)).any(axis=-1)
            expected = np.sum(means.loads**2 * (arm[..., draw] == z), axis=-1)
            shown = np.maximum(form.trace(), FORCED * expected)
            form = form.scaled(np.divide(expected, shown, out=np.ones_like(shown), where=has_lone))
        forms.append(form)
    return replace(draws, forms=forms)
