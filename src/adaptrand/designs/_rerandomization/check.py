"""What a rerandomized block accepts, and how far that restricts it."""

from __future__ import annotations

import html
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import arm_codes, as_series, input_error, plain, spell
from adaptrand._warn import warn
from adaptrand.designs._allocation import Counts
from adaptrand.designs._covariates import numeric_features
from adaptrand.designs._protocol import State, Units
from adaptrand.designs._rerandomization.acceptance import Part
from adaptrand.designs._rerandomization.limits import check_pair_counting, check_pair_table
from adaptrand.designs._walk import take_step
from adaptrand.exceptions import RestrictiveDesignWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from adaptrand.designs._rerandomization.design import SequentialRerandomization

# A pair is flagged if it is together, or apart, less than this share as often as by chance.
_RARELY = 0.2
# An axis of laws has that of the accepted assignments, and then complete randomization.
_COMPLETE = 1


@dataclass(frozen=True, eq=False, repr=False)
class BlockCheck:
    """How much balance a rerandomized block gains, and how much randomness it keeps.

    :meth:`SequentialRerandomization.check` returns one. Every figure is exact.

    Attributes
    ----------
    n_assignments, n_accepted : int
        The assignments that were scored, and those that are accepted.
    cut : float
        The imbalance up to which they are accepted, after any widening for positivity. If the
        arm counts are rounded at random, the largest of the roundings' cuts.
    variance_reduction : Series
        For each covariate or level, the share of its mean squared imbalance under complete
        randomization that the design removes.
    propensities : DataFrame
        Each unit's chance of each arm.
    same_arm : DataFrame
        For each two units, the chance that they share an arm.
    by_chance : float
        That chance under complete randomization.

    Examples
    --------
    >>> import adaptrand as ar
    >>> age = [31, 45, 52, 38, 60, 29, 41, 47, 55, 36]
    >>> check = ar.designs.SequentialRerandomization(accept=0.5).check({"age": age})
    >>> check.n_assignments, check.n_accepted
    (252, 138)
    """

    n_assignments: int
    n_accepted: int
    cut: float
    variance_reduction: pd.Series
    propensities: pd.DataFrame
    same_arm: pd.DataFrame
    by_chance: float

    @property
    def pairs(self) -> pd.DataFrame:
        """Each pair's ``same_arm``, least first, and whether it is ``flagged`` as extreme."""
        i, j = np.triu_indices(len(self.same_arm), 1)
        chance, labels = self.same_arm.to_numpy()[i, j], self.same_arm.index
        bars = _RARELY * self.by_chance, 1 - _RARELY * (1 - self.by_chance)
        columns = {"first": labels[i].tolist(), "second": labels[j].tolist(), "same_arm": chance}
        table = pd.DataFrame(columns | {"flagged": (chance < bars[0]) | (chance > bars[1])})
        return table.sort_values("same_arm", kind="stable", ignore_index=True)

    def __repr__(self) -> str:
        pairs, reductions = self.pairs, self.variance_reduction.map("{:.1%}".format)
        return (
            f"Accepted {self.n_accepted:,} of {self.n_assignments:,} assignments, "
            f"at a cut of {self.cut:.4g}.\n"
            f"Chance that a pair shares an arm: {pairs['same_arm'].min():.3f} to "
            f"{pairs['same_arm'].max():.3f} ({self.by_chance:.3f} without balancing); "
            f"{pairs['flagged'].sum()} of {len(pairs):,} pairs flagged.\n"
            f"Reduction in variance:\n{reductions.to_string()}"
        )

    def _repr_html_(self) -> str:
        return notebook_html(f"<pre>{html.escape(repr(self))}</pre>")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each pair's chance of sharing an arm, with :func:`adaptrand.plots.same_arm`.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        """
        from adaptrand import plots

        return plots.same_arm(self, ax)

    def warn_of_tied_pairs(self) -> None:
        """Give the warning that ``check`` gives, if any pair is flagged."""
        if len(flagged := self.pairs.query("flagged")):
            worst = flagged.loc[(flagged["same_arm"] - self.by_chance).abs().idxmax()]
            warn(
                f"{len(flagged)} of {len(self.pairs):,} pairs nearly always or nearly never share "
                f"an arm: {plain(worst['first'])!r} and {plain(worst['second'])!r} do with chance "
                f"{worst['same_arm']:.3f}, against {self.by_chance:.3f} without balancing. Their "
                "arms are then close to one draw, which weakens tests and intervals. Accept more "
                f"assignments, or set {spell('floor')}.",
                RestrictiveDesignWarning,
            )


def earlier_arms(arm: Any, arms: Sequence[Hashable], units: Units, carry: bool) -> IntArray:
    """Each row's arm, with -1 in the last block. ``arm`` has every row, or the earlier ones."""
    index, codes = units.covariates.index, np.full(len(units.covariates), -1, dtype=np.intp)
    earlier = np.zeros(len(index), bool) if units.group is None else units.group < units.group.max()
    if carry and earlier.any():
        given = pd.Series([] if arm is None else as_series(arm, "arm"), dtype=object)
        if len(given) not in (len(index), earlier.sum()):
            problem = f"has {len(given)} rows, but {earlier.sum()} units come before the last block"
            raise input_error("arm", f"{problem}, which is the one checked. Give their arms.")
        given = given[earlier] if len(given) == len(index) else given
        codes[earlier] = arm_codes(given, arms, index[earlier])
    return codes


class _Rounding(NamedTuple):
    """What one rounding of the arm counts adds to a check. Arrays are weighted by its chance."""

    n_assignments: int
    n_accepted: int
    cut: float
    same_arm: FloatArray  # laws x units x units
    imbalance: FloatArray  # laws x covariates


def check_block(design: SequentialRerandomization, units: Units, arm: IntArray) -> BlockCheck:
    """Compare the last block's law with complete randomization, given the earlier blocks' arms."""
    state = design._begin(1)
    *earlier, block = design._steps(state, units)
    n_arms = len(design.arms)
    size = len(block.rows)
    check_pair_table(block, n_arms)
    if not design.carry:
        earlier = []
    for step in earlier:
        take_step(design, state, step, design._replay(state, step, arm[step.rows]), None)
    rows = np.concatenate([step.rows for step in (*earlier, block)])
    imbalances = _Imbalances(units.covariates.iloc[rows], arm[rows[:-size]], n_arms)
    roundings: list[_Rounding] = []

    def measure(part: Part) -> None:
        if design.candidates is not None:
            check_pair_counting(block, n_arms, int(part.accepted.sizes[0]))
        cut, accepted_joint = part.accepted.describe()
        laws = accepted_joint, _complete_joint(part.counts)
        expected = np.array([imbalances.expected(law, part.counts) for law in laws])
        rounding = _Rounding(
            n_assignments=design._list_size(part.counts),
            n_accepted=int(part.accepted.sizes[0]),
            cut=cut,
            same_arm=part.weight * np.sum(laws, axis=1),
            imbalance=part.weight * expected,
        )
        roundings.append(rounding)

    (marginals,), (complete_weight,) = design._marginals(state, block, measure)
    same_arm = np.sum([each.same_arm for each in roundings], axis=0)
    imbalance = np.sum([each.imbalance for each in roundings], axis=0)
    # A floor mixes complete randomization into the design's own law.
    mixture = np.array([1 - complete_weight, complete_weight])
    unbalanced = imbalance[_COMPLETE]
    share_left = mixture @ imbalance / np.where(unbalanced > 0, unbalanced, np.nan)
    index = units.covariates.index[block.rows]
    check = BlockCheck(
        n_assignments=sum(each.n_assignments for each in roundings),
        n_accepted=sum(each.n_accepted for each in roundings),
        cut=max(each.cut for each in roundings),
        variance_reduction=pd.Series(1 - share_left, imbalances.names),
        propensities=design._probability_frame(marginals, index),
        same_arm=pd.DataFrame(np.tensordot(mixture, same_arm, 1), index, index),
        by_chance=float(same_arm[_COMPLETE, 0, -1]),
    )
    check.warn_of_tied_pairs()
    return check


def _complete_joint(counts: Counts) -> FloatArray:
    """Arms x units x units: the chance that both get the arm, under complete randomization.

    That is n_z (n_z - 1) / (n (n - 1)) for two units, and n_z / n for a unit with itself.
    """
    n = sum(counts)
    sizes = np.array(counts)[:, None, None]
    for_two = sizes * (sizes - 1) / max(n * (n - 1), 1)
    return np.where(np.eye(n), sizes / n, for_two)


def _feature_name(word: Any) -> str:
    column, *level = word
    return f"{column}[{level[0]}]" if level else str(column)


class _Imbalances:
    """Each covariate's mean between-arm sum of squares, over earlier units and a block."""

    def __init__(self, covariates: pd.DataFrame, past: IntArray, n_arms: int) -> None:
        state = State(1)
        x = numeric_features(state, covariates)
        x = x - x[0]  # a constant column becomes exactly 0
        x -= x.mean(axis=0)
        in_arm = np.eye(n_arms)[past]
        self.names = [_feature_name(word) for word in state.vocabulary]
        self._block = x[len(past) :]
        self._earlier_sums = in_arm.T @ x[: len(past)]
        self._earlier_counts = in_arm.sum(axis=0)

    def expected(self, joint: FloatArray, counts: Counts) -> FloatArray:
        """The sum over arms z of E (c_z + S_z)^2 / n_z.

        Arm z has n_z units in all. Its centred covariates sum to c_z before the block and to S_z
        in it. With P_z = ``joint[z]``, E S_z = diag(P_z)' x and E S_z^2 = x' P_z x.
        """
        mean_sum = joint.diagonal(axis1=1, axis2=2) @ self._block
        mean_square = (joint @ self._block * self._block).sum(axis=1)
        squares = self._earlier_sums**2 + 2 * self._earlier_sums * mean_sum + mean_square
        sizes = (self._earlier_counts + counts).clip(min=1)
        return 1 / sizes @ squares
