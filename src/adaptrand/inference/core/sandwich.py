"""Covariances of least-squares means, from their residuals: HC2 and CR2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import first_true, spell
from adaptrand.inference.core.covariances import (
    Covariance,
    Noise,
    Refusal,
    Shape,
    Tally,
    assemble,
)
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.linear_means import (
    FORCED,
    LinearMeans,
    correct_clusters,
    correct_units,
)
from adaptrand.inference.core.scores import Points, Scores, Sums
from adaptrand.inference.core.terms import Terms, cross_products
from adaptrand.inference.core.working_model import Form, working_moments
from adaptrand.inference.data import Log

# Less residual freedom than this in a whole arm is rounding error.
_NO_FREEDOM = 1e-6


@dataclass(frozen=True, eq=False)
class Draws:
    """One panel's terms, with an entry for each unit or, with clusters, each cluster in each arm.

    A draw is *lone* if the fit forces its residual to 0, as when it is the only one in its stratum
    and arm. That residual says nothing of its variance, so it borrows its arm's.
    """

    own: Terms  # t_g = (A a)_g' r_g
    lone: Terms  # the lone draws' loads
    pooled: Terms  # residuals, scaled so that their squares sum to the arm's variance
    noise: Noise
    df: float  # the units or clusters, less the coefficients
    forms: Sequence[Form | None] = ()  # for each arm, if Bell and McCaffrey's df are wanted

    @classmethod
    def none(cls, n_arms: int) -> "Draws":
        nothing = Terms.none()
        return cls(nothing, nothing, nothing, Noise(*np.zeros((2, n_arms))), 0, [None] * n_arms)


def sandwich(panels: Sequence[Draws], n_arms: int) -> FloatArray:
    """sum_g t_g t_g', plus each lone draw's squared load times its arm's pooled variance."""
    cov = cross_products([each.own for each in panels], n_arms + 1)
    if any(len(each.lone.keys) for each in panels):
        loads = cross_products([each.lone for each in panels], n_arms + 1)
        cov += loads * cross_products([each.pooled for each in panels], n_arms + 1)
    return cov


def unit_draws(log: Log, with_forms: bool = False) -> Draws:
    """t_i = a_i r_i / sqrt(1 - h_i), for the leverage h_i."""
    means = LinearMeans.of(log)
    freedom = 1 - means.weights * np.einsum("ij,ij->i", means.columns, means.columns)
    corrected = correct_units(means, freedom)
    rows = np.arange(log.n_units)
    keys = rows if log.rows is None else log.rows
    own = Terms(keys, rows, log.arm, corrected.loads * means.residuals)
    residuals = own._replace(values=means.residuals)
    draws = _with_lone(log, means, own, corrected.forced, residuals, freedom, means.loads**2)
    return _with_forms(draws, means, corrected.loads, rows) if with_forms else draws


def cluster_draws(log: Log, with_forms: bool = False) -> Draws:
    """t_g = a_g' A_g r_g. A lone cluster borrows the variance of the clusters' mean residuals."""
    means = LinearMeans.of(log)
    clusters = np.asarray(log.clusters)
    _, first, piece = np.unique(clusters * log.n_arms + log.arm, True, True)
    corrected = correct_clusters(means, piece)
    terms = np.bincount(piece, corrected.loads * means.residuals)
    own = Terms(clusters[first], first, log.arm[first], terms)

    weights = np.bincount(piece, means.weights)
    residuals = own._replace(values=np.bincount(piece, means.weights * means.residuals) / weights)
    leverage = sum(np.bincount(piece, means.weights * z) ** 2 for z in means.columns.T) / weights
    # The first suits units that move together, and the second a cluster that is smaller than most.
    together = np.bincount(piece, corrected.forced)
    apart = np.sqrt(np.bincount(piece, corrected.forced**2) * log.n_units / len(first))
    lone = np.copysign(np.maximum(np.abs(together), apart), together)
    squared_loads = np.bincount(piece, means.loads**2)
    draws = _with_lone(log, means, own, lone, residuals, 1 - leverage, squared_loads)
    return _with_forms(draws, means, corrected.loads, piece) if with_forms else draws


def _with_lone(
    log: Log,
    means: LinearMeans,
    own: Terms,
    lone_loads: FloatArray,
    residuals: Terms,
    freedom: FloatArray,
    squared_loads: FloatArray,
) -> Draws:
    """An arm's pooled variance is sum_g r_g^2 / sum_g (1 - h_g), where 1 - h is the ``freedom``."""
    arm = own.parts
    noise = _noise(arm, squared_loads, freedom, log.n_arms)
    df = log.n_clusters - means.n_coefficients
    is_lone = lone_loads**2 > FORCED * squared_loads
    if not is_lone.any():
        return Draws(own, Terms.none(), Terms.none(), noise, df)
    arm_freedom = np.bincount(arm, freedom, log.n_arms)
    if (helpless := is_lone & (arm_freedom[arm] < _NO_FREEDOM)).any():
        raise Refusal(
            f"The covariates fit the mean of every cluster in arm "
            f"{log.arms[arm[first_true(helpless)]]!r} exactly, which leaves nothing to estimate "
            "the variance from. Leave out covariates that tell the clusters apart or, if arms "
            f"were drawn within clusters, leave out {spell('clusters')}."
        )
    scaled = residuals.values / np.sqrt(arm_freedom.clip(_NO_FREEDOM))[arm]
    lone = own._replace(values=lone_loads).take(is_lone)
    return Draws(own, lone, residuals._replace(values=scaled), noise, df)


def _noise(arm: IntArray, squared_loads: FloatArray, freedom: FloatArray, n_arms: int) -> Noise:
    """Under the working model tr(P) = sum a^2, and tr(P^2) is at most sum a^4 / (1 - h)."""
    free: BoolArray = freedom > FORCED
    expected = np.bincount(arm, squared_loads, n_arms)
    shown = np.bincount(arm, squared_loads * free, n_arms)
    spread = np.bincount(arm, squared_loads**2 * free / freedom.clip(FORCED), n_arms)
    return Noise(expected, spread * np.divide(expected, shown, out=0 * shown, where=shown > 0) ** 2)


def _with_forms(draws: Draws, means: LinearMeans, loads: FloatArray, piece: IntArray) -> Draws:
    """The variance that lone draws borrow comes from the others, so it scales up their form."""
    arm = draws.own.parts
    every = Form.of(means, loads, piece, draws.own.keys)
    forms = []
    for z in range(len(draws.noise.expected)):
        form = every.take(arm == z)
        if (borrowed := np.sum(draws.lone.values[draws.lone.parts == z] ** 2)) > 0:
            scale = 1 + borrowed / max(form.trace(), FORCED * borrowed)
            form = form._replace(own=scale * form.own, left=scale * form.left)
        forms.append(form)
    return replace(draws, forms=forms)


class HC2(Covariance):
    """cov = diag_z sum_{i in z} a_i^2 r_i^2 / (1 - h_i), with residuals r and leverages h.

    The degrees of freedom are the units less the coefficients.
    """

    name = "HC2"
    description = "heteroskedasticity-robust (HC2)"

    def draws(self, log: Log) -> Draws:
        return unit_draws(log)

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        logs = [scores.given for scores in panels]
        return {"draws": [self.draws(x) if x.n_units else Draws.none(x.n_arms) for x in logs]}

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        panels: Sequence[Draws] = tally["draws"]
        cov = sandwich(panels, len(sums[0].counts))
        return assemble(sums, cov, [each.df for each in panels])

    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        draws: Draws = tally["draws"][panel]
        return draws.own.along(loadings)

    def noise(self, tally: Tally) -> Noise:
        return Noise(*np.concatenate([each.noise for each in tally["draws"]], axis=-1))


class BellMcCaffrey(HC2):
    """HC2 with Bell and McCaffrey's (2002) degrees of freedom: tr(P)^2 / tr(P^2)."""

    name = "HC2-BM"
    description = "heteroskedasticity-robust (HC2), with Bell and McCaffrey's degrees of freedom"

    def draws(self, log: Log) -> Draws:
        return unit_draws(log, with_forms=True)

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        tally = super().tally(panels, shape)
        if shape.grouped:
            return tally
        forms = [form for each in tally["draws"] for form in each.forms]
        # The forms are as large as the covariates, so they are not kept.
        draws = [replace(each, forms=()) for each in tally["draws"]]
        counts = [max(scores.log.n_clusters - 1, 0) for scores in panels]
        return {"draws": draws, "working": working_moments(forms), "most": np.array(counts, float)}

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        estimate = super().estimate(sums, tally, shape)
        if shape.grouped:
            return estimate
        return replace(estimate, df=tally["most"], working=tally["working"])


class CR2(BellMcCaffrey):
    """cov = sum_g t_g t_g', with t_gz = a_gz' A_gz r_gz and A = ((I - H)_g (I - H)_g')^(-1/2).

    The degrees of freedom are Bell and McCaffrey's or, with blocks, the clusters less the
    coefficients.
    """

    name = "CR2"
    description = "cluster-robust (CR2)"
    across_groups = True

    def draws(self, log: Log) -> Draws:
        return cluster_draws(log, with_forms=not log.grouped)
