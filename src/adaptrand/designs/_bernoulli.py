"""Independent draws with probabilities that are fixed in advance."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, Label
from adaptrand._validation import (
    as_floats,
    first_true,
    in_arm_order,
    is_sequence,
    name_column,
    name_row,
    number_in,
    plain,
    spell,
)
from adaptrand.designs._covariates import factorize, plain_level
from adaptrand.designs._independent import IndependentDesign
from adaptrand.designs._protocol import SUM_TOLERANCE, Chances, State, Step
from adaptrand.exceptions import InputError

#: Each level with its chances, as a mapping or as pairs.
ChancesByLevel: TypeAlias = Mapping[Any, Chances] | Sequence[tuple[Label, Chances]]

_POSITIVITY = "Every unit needs a positive probability of every arm (positivity)."


@dataclass(frozen=True, kw_only=True)
class Bernoulli(IndependentDesign):
    r"""Simple randomization: draw each unit's arm independently, whatever came before.

    Parameters
    ----------
    p : float, sequence, mapping or str, optional
        The probability of the second of two arms; or each arm's probability, as a sequence or a
        mapping by arm; or the name of a column of ``exog`` that holds each unit's probability of
        the second arm. With ``by``, a mapping from each level to a number, sequence or mapping
        as above. By default the arms are equally likely.
    by : str, optional
        The column of ``exog`` whose levels are the keys of ``p``.
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : sequence of str, optional
        Leave it out: it is set to the column that ``by`` or ``p`` names.

    Notes
    -----
    With :math:`p_i(z)` the chance that ``p`` gives unit :math:`i` of arm :math:`z`,

    .. math::

        P(Z_1 = z_1, \dots, Z_N = z_N) = \prod_i p_i(z_i).

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.Bernoulli(p={"north": 0.5, "south": 0.25}, by="site")
    >>> design.assign({"site": ["south", "north"]}, rng=1)["p_1"].tolist()
    [0.25, 0.5]
    """

    p: Chances | str | ChancesByLevel | None = None
    by: Hashable | None = None

    _reads_history, _stratifies = False, True

    def __post_init__(self) -> None:
        super().__post_init__()
        used: tuple[Hashable, ...] | None = None
        if self.by is not None:
            if is_sequence(self.by):
                raise InputError(
                    f"by must name one column, not {self.by!r}. Combine them first.", "by"
                )
            self._set(by=plain(self.by), p=self._laws_by_level())
            used = (self.by,)
        elif isinstance(self.p, str):
            if len(self.arms) != 2:
                raise InputError(
                    f"p names a column, which serves two arms, not {len(self.arms)}.", "p"
                )
            used = (self.p,)
        else:
            equal = (1 / len(self.arms),) * len(self.arms)
            self._set(p=equal if self.p is None else self._checked_law(self.p, "p"))
        if self.covariates not in (None, used):
            raise InputError(
                f"Bernoulli would not use covariates={self.covariates!r}. Leave it out, and name "
                f"the column in {spell('by')}, or in {spell('p')} if it holds probabilities.",
                "covariates",
            )
        self._set(covariates=used)

    def _checked_law(self, p: Any, name: str) -> tuple[float, ...]:
        if not is_sequence(p) and len(self.arms) == 2:
            second = number_in(p, name, "(0, 1)", _POSITIVITY)
            return 1 - second, second
        if isinstance(p, Mapping | pd.Series):
            values = in_arm_order(p, self.arms)
        else:
            values = list(p) if is_sequence(p) else []
        if len(values) != len(self.arms):
            hint = f" If its keys are levels, name their column in {spell('by')}."
            raise InputError(
                f"{name} must give a probability for each arm of {list(self.arms)}, "
                f"not {p!r}.{hint if self.by is None else ''}",
                "p",
            )
        law = tuple(number_in(v, f"Each entry of {name}", "(0, 1)", _POSITIVITY) for v in values)
        if not math.isclose(sum(law), 1, rel_tol=SUM_TOLERANCE):
            raise InputError(
                f"{name} sums to {sum(law):.10g}. Give probabilities that sum to 1.", "p"
            )
        return law

    def _laws_by_level(self) -> tuple[tuple[Hashable, tuple[float, ...]], ...]:
        """The mapping as pairs, which hash and which are accepted back."""
        try:
            laws = dict(cast("Any", self.p))
        except (TypeError, ValueError):
            laws = {}
        if not laws:
            raise InputError(
                f"With {spell('by', self.by)}, p must map each level to its probabilities, such "
                f"as {{'north': 0.5, 'south': 0.25}}, not {self.p!r}.",
                "p",
            )
        return tuple(
            (plain_level(level), self._checked_law(p, f"p[{level!r}]")) for level, p in laws.items()
        )

    def _per_arm_settings(self, like: Sequence[int]) -> dict[str, Any]:
        if isinstance(self.p, str):
            raise InputError(
                "Bernoulli cannot open or close an arm when p names a column, which serves two.",
                "design",
            )

        def rescaled(law: Any) -> tuple[float, ...]:
            total = sum(law[z] for z in like)
            return tuple(law[z] / total for z in like)

        if self.by is None:
            return {"p": rescaled(self.p)}
        return {"p": {level: rescaled(law) for level, law in cast("Any", self.p)}}

    def _label_columns(self, names: Sequence[Hashable]) -> dict[Hashable, Sequence[Hashable]]:
        if self.by not in names:
            return {}
        return {self.by: list(dict(cast("Any", self.p)))}

    def _encode(self, state: State, covariates: pd.DataFrame) -> FloatArray:
        if self.covariates is None:
            return np.broadcast_to(np.array(self.p), (len(covariates), len(self.arms)))
        series = covariates.iloc[:, 0]
        return self._from_column(series) if self.by is None else self._from_levels(series)

    def _from_column(self, series: pd.Series) -> FloatArray:
        name = name_column(series.name)
        second = as_floats(series, name, series.index)
        outside = ~((second > 0) & (second < 1))
        if outside.any():
            row = first_true(outside)
            raise InputError(
                f"{name} is {second[row]:g} at {name_row(series.index, row)}, but must lie "
                f"strictly between 0 and 1. {_POSITIVITY}",
                name.argument,
                plain(series.index[row]),
            )
        return np.column_stack([1 - second, second])

    def _from_levels(self, series: pd.Series) -> FloatArray:
        laws = dict(cast("Any", self.p))
        codes, levels = factorize(series)
        unknown = np.array([level not in laws for level in levels])[codes]
        if unknown.any():
            row = first_true(unknown)
            raise InputError(
                f"{name_column(self.by)} is {levels[codes[row]]!r} at "
                f"{name_row(series.index, row)}, and p has no such level. Correct it, or add "
                "the level to p.",
                str(self.by),
                plain(series.index[row]),
            )
        return np.array([laws[level] for level in levels])[codes]

    def _probabilities(self, state: State, step: Step) -> FloatArray:
        return step.features
