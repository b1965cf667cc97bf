"""Biased coins that favour the arm which best balances the counts of factor levels."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from adaptrand._kernels.sequential import minimize
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import allocation_ratio, number_in
from adaptrand.designs._factors import make_room, margin_numbers, stratum_numbers
from adaptrand.designs._independent import SequentialDesign
from adaptrand.designs._protocol import Schedule, State, Weights, take_arms
from adaptrand.exceptions import InputError

# With weights that sum to 1, imbalances this close differ only by rounding.
_TIE = 1e-9


@dataclass(frozen=True, kw_only=True)
class _Minimization(SequentialDesign):
    """A unit belongs to some cells (levels, a stratum), and each cell counts its units by arm."""

    p: float = 0.85

    _stratifies = _redraws_exactly = True

    def _check_p(self) -> None:
        why = (
            "At 1 the other arms would have probability 0, which breaks positivity, and below "
            "the range the coin would favour imbalance."
        )
        self._set(p=number_in(self.p, "p", f"[{min(self._ratio) / sum(self._ratio)}, 1)", why))

    @property
    def _by_range(self) -> bool:
        return False

    @property
    def _takes_exog(self) -> bool:
        return True

    @abstractmethod
    def _cells(self, state: State, covariates: pd.DataFrame) -> IntArray:
        """Units x cells: the numbers of the cells that each unit belongs to."""

    @abstractmethod
    def _cell_weights(self, n_cells: int) -> Sequence[float]:
        """The weight of each of a unit's cells."""

    def _begin(self, n_paths: int) -> State:
        counts = np.zeros((n_paths, 0, len(self.arms)), dtype=np.intp)
        return State(n_paths, paths={"counts": counts})

    def _per_arm_settings(self, like: Sequence[int]) -> dict[str, Any]:
        return {"ratio": [self._ratio[z] for z in like]} if hasattr(self, "ratio") else {}

    def _carry_over(self, state: State, places: Sequence[int | None]) -> None:
        counts = take_arms(state.paths["counts"], places, axis=2)
        # A new arm would get most units until it caught up, so the counts start again.
        state.paths["counts"] = np.zeros_like(counts) if None in places else counts

    def _encode(self, state: State, covariates: pd.DataFrame) -> IntArray:
        cells = self._cells(state, covariates)
        make_room(state, "counts")
        return cells

    def _loop(
        self,
        state: State,
        steps: Schedule,
        arm: IntArray,
        uniforms: FloatArray | None,
        outcomes: FloatArray | None,
    ) -> tuple[FloatArray, None]:
        weights, ratio = self._cell_weights(steps.features.shape[1]), self._ratio
        at_random = (1 - self.p) / (sum(ratio) - min(ratio))
        law = minimize(
            arm,
            uniforms,
            np.ascontiguousarray(steps.features),
            state.paths["counts"],
            weights=np.array(weights, dtype=float),
            ratio=np.array(ratio, dtype=float),
            scale=np.divide(min(ratio), ratio),
            at_random=at_random,
            preferred=1 - at_random * sum(ratio),
            tie=_TIE * sum(weights),
            by_range=self._by_range,
        )
        return law, None


@dataclass(frozen=True, kw_only=True)
class Efron(_Minimization):
    r"""Efron's biased coin: favour the arm with the fewest units in the new unit's stratum.

    Parameters
    ----------
    p : float, default 2/3
        The probability of the arm that is behind. Level arms are equally likely.
    arms : sequence, default (0, 1)
        The arms' labels. With more than two, the arm that leaves the least imbalance has
        probability ``p`` and the others share the rest. Ties are broken at random.
    covariates : sequence of str, optional
        The factors whose combinations are the strata. By default all columns of ``exog``;
        without ``exog`` there is one stratum.

    Notes
    -----
    With two arms, which have :math:`n_0` and :math:`n_1` earlier units of the stratum, the second
    has probability

    .. math::

        e = \begin{cases} p & n_1 < n_0 \\ 1/2 & n_1 = n_0 \\ 1 - p & n_1 > n_0. \end{cases}

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.designs.Efron(p=0.75).propensities([1, 0, 0, 1])["p_1"].tolist()
    [0.5, 0.25, 0.5, 0.75]
    """

    p: float = 2 / 3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_p()

    def _cells(self, state: State, covariates: pd.DataFrame) -> IntArray:
        return stratum_numbers(state, margin_numbers(state, covariates))[:, None]

    def _cell_weights(self, n_cells: int) -> Sequence[float]:
        return (1.0,)


@dataclass(frozen=True, kw_only=True)
class PocockSimon(_Minimization):
    r"""Minimization: favour the arm that best balances the new unit's level of each factor.

    Parameters
    ----------
    p : float, default 0.85
        The probability of the arm that leaves the least imbalance; the others share the rest.
        A tie is broken at random, and the logged probabilities average over that. With an
        unequal ratio, ``p`` applies to the smallest arm, and a larger arm gets more.
    weights : sequence or mapping, optional
        Each factor's weight, equal by default. A mapping's keys name the covariates.
    ratio : sequence or mapping, optional
        The allocation ratio, equal by default. Counts are divided by it before they are compared.
    criterion : {"variance", "range"}, default "variance"
        How a level's imbalance is measured from its arm counts.
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : sequence of str, optional
        The factors, by default all columns of ``exog``.

    Notes
    -----
    Suppose that the new unit joins arm :math:`z`, and let :math:`n_{jk}` count the units in arm
    :math:`k` that share its level of factor :math:`j`. With weights :math:`w`, ratio :math:`r`, and
    :math:`d` the variance or the range, the imbalance is

    .. math::

        G(z) = \sum_j w_j \, d(n_{j1} / r_1, \dots, n_{jK} / r_K).

    At an equal ratio, the arm with the least :math:`G` has probability :math:`p`, and each of the
    others :math:`(1 - p) / (K - 1)`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.PocockSimon(weights={"sex": 1, "site": 2})
    >>> exog = {"sex": ["f", "m", "f"], "site": ["a", "b", "b"]}
    >>> design.propensities([0, 1, 0], exog)["p_1"].round(2).tolist()
    [0.5, 0.5, 0.15]
    """

    weights: Weights | None = None
    ratio: Weights | None = None
    criterion: Literal["variance", "range"] = "variance"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(ratio=allocation_ratio(self.ratio, tuple(self.arms)))
        self._check_p()
        weights = self._check_weights("weights")
        if weights is not None and not any(weights):
            raise InputError(
                "weights balances nothing. Give some factor a positive weight.", "weights"
            )
        if self.criterion not in ("variance", "range"):
            raise InputError(
                f"criterion must be 'variance' or 'range', not {self.criterion!r}.", "criterion"
            )

    @property
    def _needs_exog(self) -> bool:
        return True

    def _cells(self, state: State, covariates: pd.DataFrame) -> IntArray:
        self._require_weight_for_each("weights", list(covariates.columns))
        return margin_numbers(state, covariates)

    def _cell_weights(self, n_cells: int) -> Sequence[float]:
        return cast("Any", self.weights) or (1.0,) * n_cells

    @property
    def _by_range(self) -> bool:
        return self.criterion == "range"


@dataclass(frozen=True, kw_only=True)
class HuHu(_Minimization):
    r"""Hu and Hu's design: balance the whole trial, the unit's stratum and its levels at once.

    Parameters
    ----------
    p : float, default 0.85
        The probability of the arm that leaves the least weighted sum of squared imbalances.
    overall : float, default 0.2
        The weight of the imbalance over all units.
    stratum : float, default 0.3
        The weight of the imbalance among units that share all the new unit's levels.
    margins : sequence or mapping, optional
        The weight of each factor. By default they share 0.5 equally. A mapping's keys name the
        covariates. Only the ratios between all the weights matter.
    arms : sequence, default (0, 1)
        The arms' labels. With more than two, the arm that leaves the least imbalance has
        probability ``p`` and the others share the rest. Ties are broken at random.
    covariates : sequence of str, optional
        The factors, by default all columns of ``exog``.

    Notes
    -----
    Suppose that the new unit joins arm :math:`z` of two. Let :math:`D`, :math:`D_s` and :math:`D_j`
    be the differences between the arms' counts overall, in its stratum, and in its level of factor
    :math:`j`. Probability :math:`p` goes to the arm with the least

    .. math::

        G(z) = w_\text{overall} D^2 + w_\text{stratum} D_s^2 + \sum_j w_j D_j^2.

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.designs.HuHu().propensities([0, 1], {"sex": ["f", "m"]})["p_1"].round(2).tolist()
    [0.5, 0.85]
    """

    overall: float = 0.2
    stratum: float = 0.3
    margins: Weights | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_p()
        margins = self._check_weights("margins")
        self._set(
            overall=number_in(self.overall, "overall", "[0, inf)"),
            stratum=number_in(self.stratum, "stratum", "[0, inf)"),
        )
        if margins is not None and not any((self.overall, self.stratum, *margins)):
            raise ValueError("overall, stratum and margins are all 0. Make some weight positive.")

    @property
    def _needs_exog(self) -> bool:
        return True

    def _cells(self, state: State, covariates: pd.DataFrame) -> IntArray:
        self._require_weight_for_each("margins", list(covariates.columns))
        margins = margin_numbers(state, covariates)
        everyone = np.full(len(margins), state.number(("overall",)))
        return np.column_stack([everyone, stratum_numbers(state, margins), margins])

    def _cell_weights(self, n_cells: int) -> Sequence[float]:
        margins = cast("Any", self.margins) or (0.5 / (n_cells - 2),) * (n_cells - 2)
        return (self.overall, self.stratum, *margins)
