"""Thompson sampling, with and without covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._kernels.bandit import LEAST_EIGENVALUE
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import (
    either,
    first_true,
    in_arm_order,
    is_sequence,
    name_row,
    number_in,
    plain,
    require_room,
    spell,
)
from adaptrand.designs._bandits.base import (
    DEFAULT_FLOORS,
    LARGEST_VALUE,
    Bandit,
    refuse_outcomes,
)
from adaptrand.designs._bandits.greedy import EpsilonGreedy
from adaptrand.designs._covariates import numeric_features, require_affordable
from adaptrand.designs._protocol import Schedule, State, Step, Units, widen
from adaptrand.exceptions import InputError

# The default prior's standard deviation, in units of sigma.
_VAGUE = 100.0
# What rounding does to a precision matrix with unit diagonal, for each of its rows.
_ROUNDING = np.finfo(float).eps
# The least eigenvalue is about 500 such errors, so rounding cannot move a chance further than this.
_MOST_ROUNDING = 0.01
# Exploration sampling works on ratios of chances, whose logarithms move up to this much faster.
_EXPLORATION_GAIN = 6
_BETA_PRIOR = {"a": "[1e-6, 1e12]", "b": "[1e-6, 1e12]"}
_NORMAL_PRIOR = {"mean": "[-1e100, 1e100]", "sd": "[1e-50, 1e50]"}


def _beta_remedy() -> str:
    gaussian = spell("model", "gaussian")
    return f"The Beta model takes outcomes in [0, 1]. Rescale them, or use {gaussian}."


@dataclass(frozen=True, kw_only=True)
class PosteriorBandit(Bandit):
    """Assigns by each arm's posterior probability of being the best."""

    prior: Sequence[float] | Sequence[Sequence[float]] | Mapping[Any, Sequence[float]] | None = None
    sigma: float | None = None
    exploration: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.exploration, bool | np.bool_):
            raise InputError(
                f"exploration must be True or False, not {self.exploration!r}.", "exploration"
            )
        if self.floor == 0 and not self.mix:
            raise InputError(
                f"{spell('floor', 0)} lets an arm's probability vanish, and then its mean cannot "
                "be estimated. Pass a positive floor, however small.",
                "floor",
            )
        self._set(exploration=bool(self.exploration))

    def _default_floor(self) -> float:
        return DEFAULT_FLOORS / len(self.arms)

    def _set_prior(self, default: tuple[float, float], intervals: dict[str, str]) -> None:
        wrong = InputError(
            f"prior must be a pair ({', '.join(intervals)}), or one such pair for each arm of "
            f"{list(self.arms)}, not {self.prior!r}.",
            "prior",
        )

        def pair(values: Any) -> tuple[float, ...]:
            values = list(values) if is_sequence(values) else []
            if len(values) != 2:
                raise wrong
            return tuple(
                number_in(value, f"The prior's {name}", interval)
                for value, (name, interval) in zip(values, intervals.items(), strict=True)
            )

        prior: Any = default if self.prior is None else self.prior
        if isinstance(prior, Mapping):
            prior = in_arm_order(prior, self.arms)
            if not prior or not all(map(is_sequence, prior)):
                raise wrong
        entries = list(prior) if is_sequence(prior) else []
        if not any(map(is_sequence, entries)):
            self._set(prior=pair(entries))
        elif len(entries) == len(self.arms):
            self._set(prior=tuple(map(pair, entries)))
        else:
            raise wrong

    def _set_normal_model(self) -> None:
        why = "It is the outcomes' standard deviation about their mean; a rough figure will do."
        sigma = number_in(self.sigma, "sigma", "[1e-40, 1e40]", why)
        self._set(sigma=sigma)
        self._set_prior((0.0, _VAGUE * sigma), _NORMAL_PRIOR)

    def _priors(self) -> FloatArray:
        """2 x arms: each parameter of the prior."""
        return np.broadcast_to(np.asarray(self.prior, dtype=np.float64), (len(self.arms), 2)).T

    def _per_arm_settings(self, like: Sequence[int]) -> dict[str, Any]:
        return {"prior": self._priors().T[list(like)].tolist()}

    def _rule_settings(self) -> dict[str, Any]:
        prior = np.ascontiguousarray(self._priors().T)
        return {"prior": prior, "sigma": self.sigma or 0.0, "exploration": self.exploration}


@borrows(EpsilonGreedy)
@dataclass(frozen=True, kw_only=True)
class Thompson(PosteriorBandit):
    r"""Thompson sampling: a bandit that gives each arm its posterior chance of being the best.

    The probabilities are computed by quadrature, and the arm is drawn from them.

    Parameters
    ----------
    model : {"beta", "gaussian"}, default "beta"
        "beta" takes outcomes in [0, 1], and counts y as y successes and 1 - y failures.
    prior : pair, or one pair for each arm, optional
        The Beta's ``(a, b)``, by default ``(1, 1)``; or the normal's ``(mean, sd)``, by default
        ``(0, 100 * sigma)``.
    sigma : float
        The standard deviation of the noise. Required by the Gaussian model.
    exploration : bool, default False
        Kasy and Sautmann's exploration sampling: probabilities proportional to p (1 - p), where
        p is the probability of being best.
    floor
        As in :class:`EpsilonGreedy`. Here t counts units from 1. By default ``0.1 / len(arms)``.
    arms, burn_in, floor_decay, batch, window, mix, covariates
        As in :class:`EpsilonGreedy`.

    Notes
    -----
    Each arm's mean :math:`\theta_z` has its own posterior, and arm :math:`z` has probability

    .. math::

        e_t(z) = P(\theta_z = \max_k \theta_k \mid \text{outcomes so far}).

    After :math:`n` outcomes that sum to :math:`S`, the posterior is Beta(a + S, b + n - S), or
    normal with precision :math:`1 / \text{sd}^2 + n / \sigma^2`.
    ``mix`` and then the floor are applied to these probabilities.

    Examples
    --------
    >>> from adaptrand.designs import Thompson
    >>> Thompson().propensities([0, 1, 0], endog=[1, 0, 1]).round(4)
          p_0     p_1
    0  0.5000  0.5000
    1  0.6667  0.3333
    2  0.8333  0.1667
    """

    model: Literal["beta", "gaussian"] = "beta"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse_covariates()
        if self.model == "gaussian":
            self._set_normal_model()
        elif self.model != "beta":
            raise InputError(f"model must be 'beta' or 'gaussian', not {self.model!r}.", "model")
        elif self.sigma is not None:
            raise InputError(
                f"The Beta model has no sigma. Leave it out, or use {spell('model', 'gaussian')}.",
                "sigma",
            )
        else:
            self._set_prior((1.0, 1.0), _BETA_PRIOR)

    def _units_with_outcomes(
        self, exog: Any, groups: Any, outcomes: Any, n: int | None = None
    ) -> tuple[Units, FloatArray | None]:
        # Checked whole, so that whether a table is refused does not depend on the draws.
        units, table = super()._units_with_outcomes(exog, groups, outcomes, n)
        if self.model == "beta" and table is not None and (bad := (table < 0) | (table > 1)).any():
            row = first_true(bad)
            raise InputError(
                f"outcomes is {table[row].tolist()} at {name_row(units.covariates.index, row)}. "
                f"{_beta_remedy()}",
                "outcomes",
                plain(units.covariates.index[row]),
            )
        return units, table

    def _check_outcomes(self, times: IntArray, y: FloatArray) -> None:
        super()._check_outcomes(times, y)
        if self.model == "beta":
            refuse_outcomes((y < 0) | (y > 1), times, y, _beta_remedy())

    @property
    def _rule(self) -> str:
        return self.model


@borrows(Thompson)
@dataclass(frozen=True, kw_only=True)
class LinearThompson(PosteriorBandit):
    r"""A contextual bandit: each arm gets its posterior chance of being the best for this unit.

    Each arm has its own Bayesian linear regression, with an intercept, a slope for each numeric
    covariate and a coefficient for each level of a categorical one.

    Parameters
    ----------
    sigma : float
        The standard deviation of the noise about the regression. Required.
    prior : pair, or one pair for each arm, optional
        ``(mean, sd)``, by default ``(0, 100 * sigma)``. Coefficients are independent normals with
        this standard deviation; the intercept has this mean, and the others have mean 0.
        Covariates are used as given, so centre and scale them.
    covariates : sequence of str, optional
        The columns of ``exog`` to use. By default, all of them.
    arms, exploration, burn_in, floor, floor_decay, batch, window, mix
        As in :class:`Thompson`.

    Notes
    -----
    In arm :math:`z`, outcomes are normal about :math:`x^\top \beta_z`. A unit with covariates
    :math:`x_t` gets that arm with probability

    .. math::

        e_t(z) = P(x_t^\top \beta_z = \max_k x_t^\top \beta_k \mid \text{outcomes so far}).

    ``mix`` and then the floor are applied to these probabilities.

    Examples
    --------
    >>> from adaptrand.designs import LinearThompson
    >>> design = LinearThompson(sigma=1, prior=(0, 1))
    >>> design.propensities([0, 1, 0], [1.0, 1.0, -1.0], endog=[3, 0, 1]).round(3)
        p_0   p_1
    0  0.50  0.50
    1  0.89  0.11
    2  0.50  0.50
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_normal_model()

    @property
    def _needs_exog(self) -> bool:
        return True

    def _require_affordable(self, exog: pd.DataFrame) -> None:
        require_affordable(self._begin(1), exog.filter(self.covariates or exog.columns))

    def _steps(self, state: State, units: Units) -> Schedule:
        sizes = np.bincount(self._partition(state, units)[0])
        require_affordable(state, units.covariates, len(sizes), int(sizes.max()))
        return super()._steps(state, units)

    def _encode(self, state: State, covariates: pd.DataFrame) -> FloatArray:
        features = numeric_features(state, covariates)
        if (huge := np.abs(features) > LARGEST_VALUE).any():
            raise InputError(
                f"{either('exog', 'A covariate')} is beyond {LARGEST_VALUE:g} in size at "
                f"{name_row(covariates.index, first_true(huge))}. Correct or rescale it.",
                "exog",
                plain(covariates.index[first_true(huge)]),
            )
        width = features.shape[1] + 2
        require_room(
            8 * state.n_paths * len(self.arms) * width**2,
            f"Regressions on {width - 2:,} columns in {len(self.arms):,} arms",
            "Leave out covariates with many levels, such as ids.",
        )
        for name, array in state.paths.items():
            if name.startswith("totals"):
                state.paths[name] = widen(array, width, 2, 3)
        return features

    @property
    def _rule(self) -> str:
        return "linear"

    def _rounding_error(self, state: State, step: Step) -> FloatArray:
        """Paths x units: how far another processor's probabilities may be from this one's.

        To first order, an error E in the precision A moves x'A^-1 b by (A^-1 x)' E (A^-1 b).
        So the bound is wide only for a unit that lies where its arm's covariates are collinear.
        """
        assert self.sigma is not None
        within_batch = state.n_units % self.batch > 0
        totals = state.paths["totals_at_batch"] if within_batch else self._memory(state).totals()
        values, whitened, effects = self._directions(totals, step.features)
        sd = self.sigma * np.sqrt(np.einsum("pkuj,pkuj->puk", whitened, whitened))
        error = _ROUNDING * values.shape[-1]
        reach = np.sqrt(np.einsum("pkuj,pkj->puk", whitened**2, 1 / values))
        slopes = np.sqrt((effects**2 / values).sum(axis=2))
        outcomes = np.sqrt(np.abs(totals[..., 0, 0]))
        outcomes += np.abs(self._priors()[0]) * np.sqrt(np.abs(totals[..., 1, 1]))
        in_mean = error * reach * (slopes + outcomes)[:, None]
        in_sd = error * (self.sigma * reach) ** 2 / (2 * sd)
        # A chance moves by less than the shift, in standard deviations of the arms' difference.
        shift = ((in_mean + in_sd) / np.hypot(sd, sd.min(axis=2, keepdims=True))).sum(axis=2)
        adapts = state.n_units + np.arange(len(step.rows)) >= self.burn_in
        gain = _EXPLORATION_GAIN if self.exploration and len(self.arms) > 2 else 1
        return np.asarray(np.minimum(gain * shift * adapts, _MOST_ROUNDING))

    def _directions(self, totals: FloatArray, features: FloatArray) -> tuple[FloatArray, ...]:
        """The scaled precision's eigenvalues, and the units and moments along its eigenvectors.

        ``totals`` has the cross-products of (y, 1, covariates).
        """
        assert self.sigma is not None
        prior_mean, prior_sd = self._priors()
        prior_count = (self.sigma / prior_sd) ** 2
        x = np.column_stack([np.ones(len(features)), features])
        precision = totals[..., 1:, 1:] + prior_count[:, None, None] * np.eye(x.shape[1])
        moment = totals[..., 1:, 0] - prior_mean[:, None] * totals[..., 1:, 1]
        # root @ root.T inverts the precision; scaling first makes covariates' units harmless.
        scale = np.sqrt(np.einsum("pkii->pki", precision))[..., None]
        values, vectors = np.linalg.eigh(precision / (scale * scale.swapaxes(2, 3)))
        values = np.maximum(values, LEAST_EIGENVALUE)
        root = vectors / (scale * np.sqrt(values)[..., None, :])
        return values, x @ root, np.einsum("pki,pkij->pkj", moment, root)
