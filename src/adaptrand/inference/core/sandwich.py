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
from adaptrand.inference.core.terms import Terms, cross_products, sum_by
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
    variances: FloatArray  # of each draw, under the working model
    freedom: FloatArray  # 1 - h
    df: float  # the units or clusters, less the coefficients
    forms: Sequence[Form | None] = ()  # for each arm, if Bell and McCaffrey's df are wanted

    @classmethod
    def none(cls, n_arms: int) -> "Draws":
        nothing = Terms.none()
        return cls(nothing, nothing, nothing, np.empty(0), np.empty(0), 0, [None] * n_arms)

    def take(self, kept: BoolArray) -> "Draws":
        """Some draws, none of which is lone. The caller counts their degrees of freedom."""
        nothing = Terms.none()
        own = self.own.take(kept)
        return Draws(own, nothing, nothing, self.variances[kept], self.freedom[kept], 0)

    def noise(self, n_arms: int) -> Noise:
        """With the draws' variances v, tr(P) = sum v and tr(P^2) is about sum v^2 / (1 - h).

        The variance that lone draws borrow is as noisy as that of the others.
        """
        arm, free = self.own.parts, self.freedom > FORCED
        expected = sum_by(arm, self.variances, n_arms)
        shown = sum_by(arm, self.variances * free, n_arms)
        spread = sum_by(arm, self.variances**2 * free / self.freedom.clip(FORCED), n_arms)
        return Noise(expected, spread * (expected / shown.clip(1e-300)).clip(max=1e100) ** 2)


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
    return _with_forms(draws, means, corrected.loads, rows, log.n_arms) if with_forms else draws


def cluster_draws(log: Log, with_forms: bool = False) -> Draws:
    """t_g = a_g' A_g r_g. A lone cluster borrows the variance of the clusters' mean residuals."""
    means = LinearMeans.of(log)
    clusters = np.asarray(log.clusters)
    _, first, piece = np.unique(clusters * log.n_arms + log.arm, True, True)
    corrected = correct_clusters(means, piece)
    terms = sum_by(piece, corrected.loads * means.residuals)
    own = Terms(clusters[first], first, log.arm[first], terms)

    weights = sum_by(piece, means.weights)
    residuals = own._replace(values=sum_by(piece, means.weights * means.residuals) / weights)
    leverage = sum(sum_by(piece, means.weights * z) ** 2 for z in means.columns.T) / weights
    # The first suits units that move together, and the second a cluster that is smaller than most.
    together = sum_by(piece, corrected.forced)
    apart = np.sqrt(sum_by(piece, corrected.forced**2) * log.n_units / len(first))
    lone = np.copysign(np.maximum(np.abs(together), apart), together)
    squared_loads = sum_by(piece, means.loads**2)
    draws = _with_lone(log, means, own, lone, residuals, 1 - leverage, squared_loads)
    correlation = _correlation(means.residuals, piece)
    variances = correlation * sum_by(piece, means.loads) ** 2
    variances += (1 - correlation) * squared_loads
    draws = replace(draws, variances=variances)
    return _with_forms(draws, means, corrected.loads, piece, log.n_arms) if with_forms else draws


def _correlation(residuals: FloatArray, piece: IntArray) -> float:
    """That of two residuals in one cluster. Each cluster counts once, lest the largest decide."""
    sizes = np.bincount(piece)
    products = sum_by(piece, residuals) ** 2 - sum_by(piece, residuals**2)
    shared = sizes > 1
    if not (shared.any() and residuals.any()):
        return 0.0
    covariance = np.mean(products[shared] / (sizes * (sizes - 1))[shared])
    return float(np.clip(covariance / np.mean(residuals**2), 0, 1))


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
    df = log.n_clusters - means.n_coefficients
    is_lone = lone_loads**2 > FORCED * squared_loads
    if not is_lone.any():
        return Draws(own, Terms.none(), Terms.none(), squared_loads, freedom, df)
    arm_freedom = sum_by(arm, freedom, log.n_arms)
    if (helpless := is_lone & (arm_freedom[arm] < _NO_FREEDOM)).any():
        raise Refusal(
            f"The covariates fit the mean of every cluster in arm "
            f"{log.arms[arm[first_true(helpless)]]!r} exactly, which leaves nothing to estimate "
            "the variance from. Leave out covariates that tell the clusters apart or, if arms "
            f"were drawn within clusters, leave out {spell('clusters')}."
        )
    scaled = residuals.values / np.sqrt(arm_freedom.clip(_NO_FREEDOM))[arm]
    lone = own._replace(values=lone_loads).take(is_lone)
    return Draws(own, lone, residuals._replace(values=scaled), squared_loads, freedom, df)


def _with_forms(
    draws: Draws, means: LinearMeans, loads: FloatArray, piece: IntArray, n_arms: int
) -> Draws:
    """The variance that lone draws borrow comes from the others, so it scales up their form."""
    arm = draws.own.parts
    every = Form.of(means, loads, piece, draws.own.keys)
    forms = []
    for z in range(n_arms):
        form = every.take(arm == z)
        if z in draws.lone.parts:
            expected = np.sum(means.loads[arm[piece] == z] ** 2)
            scale = expected / max(form.trace(), FORCED * expected)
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

    def noise(self, tally: Tally, n_arms: int) -> Noise:
        return Noise(*np.concatenate([each.noise(n_arms) for each in tally["draws"]], axis=-1))


class BellMcCaffrey(HC2):
    """HC2 with Bell and McCaffrey's (2002) degrees of freedom: tr(P)^2 / tr(P^2)."""

    name = "HC2-BM"
    description = "heteroskedasticity-robust (HC2), with Bell and McCaffrey's degrees of freedom"

    def draws(self, log: Log) -> Draws:
        return unit_draws(log, with_forms=True)

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        draws: Sequence[Draws] = super().tally(panels, shape)["draws"]
        return {
            # The forms are as large as the covariates, so they are not kept.
            "draws": [replace(each, forms=()) for each in draws],
            "working": working_moments([form for each in draws for form in each.forms]),
            "most": np.array([max(scores.log.n_clusters - 1, 0) for scores in panels], float),
        }

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        estimate = super().estimate(sums, tally, shape)
        return replace(estimate, df=tally["most"], working=tally["working"])


class CR2(BellMcCaffrey):
    """cov = sum_g t_g t_g', with t_gz = a_gz' A_gz r_gz and A = ((I - H)_g (I - H)_g')^(-1/2)."""

    name = "CR2"
    description = "cluster-robust (CR2)"
    across_groups = True

    def draws(self, log: Log) -> Draws:
        return cluster_draws(log, with_forms=True)


class BlockedCR2(HC2):
    """CR2 within blocks. The degrees of freedom are the clusters less the coefficients."""

    name = CR2.name
    description = CR2.description
    across_groups = True

    def draws(self, log: Log) -> Draws:
        return cluster_draws(log)


class ImbensKolesar(BlockedCR2):
    """CR2, with degrees of freedom for errors that are correlated within clusters.

    As Imbens and Kolesar (2016) propose, the working model has the correlation that the residuals
    show, so that a large cluster counts as one noisy draw.
    """

    name = "CR2-IK"
    description = "cluster-robust (CR2), with degrees of freedom that allow for unequal clusters"

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        n_arms = len(sums[0].counts)
        expected, spread = self.noise(tally, n_arms)
        # Panels may share their clusters, so one arm's variances are taken to move together.
        arm = np.arange(len(spread)) % n_arms
        together = np.sqrt(np.outer(spread, spread)) * (arm[:, None] == arm)
        estimate = super().estimate(sums, tally, shape)
        shown = np.array([each.n_rows > 0 for each in sums])
        return replace(
            estimate, df=estimate.df.clip(1) * shown, working=np.vstack((expected, together))
        )
