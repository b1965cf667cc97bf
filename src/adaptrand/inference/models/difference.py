"""The difference in means, with or without blocks, clusters and weights."""

from __future__ import annotations

from collections.abc import Sequence

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, Label, Policies, Table
from adaptrand._validation import first_true, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core import CR2, CR2_IK, HC2, HC2_BM, AnyCovariance, Totals
from adaptrand.inference.data import Arguments, Log, Propensity, no_chance_remedy, rarely
from adaptrand.inference.models.blocks import (
    NEYMAN,
    blocked_covariances,
    require_whole_clusters,
    warn_of_rescaling,
    with_cell_means,
)
from adaptrand.inference.models.fixed_design import FixedDesign
from adaptrand.inference.models.recipe import remembered
from adaptrand.inference.models.weighting import IPW


@borrows(IPW)
class DifferenceInMeans(FixedDesign):
    r"""Compare the arms' sample means, in an experiment whose probabilities did not change.

    The variance suits the blocks, clusters and weights that you give.

    Parameters
    ----------
    endog, arm
        As in :class:`IPW`.
    groups : array_like, optional
        Blocks. Means are taken in each, and averaged by the blocks' sizes or weights.
    clusters : array_like, optional
        Labels of the sets of units that were assigned as one, such as schools.
    weights : array_like, optional
        Non-negative weights for a target population.
    propensity : optional
        The probability of the arm assigned, a table or mapping of each arm's, or the design. It is
        only checked: probabilities that differ within a block give a ``VaryingPropensityWarning``,
        unless they come from a design that only balances the arms.
    arms, missing, design_exog, by, per, policies
        As in :class:`IPW`.
    order : array_like, optional
        Times of assignment, in which a design is replayed. By default, row order.

    Notes
    -----
    Block :math:`t` holds the share :math:`\pi_t` of the units. Its :math:`n_{tz}` units in arm
    :math:`z` have mean :math:`\bar Y_{tz}` and sample variance :math:`v_{tz}`. Without clusters or
    weights, and with every :math:`n_{tz} \ge 2`, the arm's mean and Neyman's variance are

    .. math::

        \hat\mu(z) = \sum_t \pi_t \bar Y_{tz}, \qquad
        \hat v(z) = \sum_t \pi_t^2 \frac{v_{tz}}{n_{tz}}.

    A block with one unit in some arm has no :math:`v_{tz}` there. The covariance is then
    ``"hybrid"``: six or more such blocks are compared with each other, and fewer borrow the arm's
    variance from the rest. If every block is like that, as with pairs, it is ``"score"``.

    Examples
    --------
    >>> import adaptrand as ar
    >>> res = ar.DifferenceInMeans([1.0, 4.0, 2.0, 5.0, 3.0], list("ababa")).fit(use_t=True)
    >>> res.params.round(6).to_dict()
    {'b vs a': 2.5}
    """

    _takes_exog = False
    _takes_clusters = True

    @remembered
    def __init__(
        self,
        endog: Table,
        arm: Column,
        *,
        groups: Column | None = None,
        clusters: Column | None = None,
        weights: Column | None = None,
        propensity: Propensity | None = None,
        arms: Sequence[Label] | None = None,
        missing: str = "raise",
        design_exog: Table | None = None,
        by: Column | None = None,
        per: Column | None = None,
        policies: Policies | None = None,
        order: Column | None = None,
    ) -> None:
        given = Arguments(
            endog=endog,
            arm=arm,
            groups=groups,
            clusters=clusters,
            weights=weights,
            propensity=propensity,
            arms=arms,
            missing=missing,
            design_exog=design_exog,
            by=by,
            per=per,
            policies=policies,
            order=order,
        )
        super().__init__(given, blocked=groups is not None)
        require_whole_clusters(self._log, "groups")
        self._require_blocks(self._log)
        self._offer(*self._suitable_covariances())

    def _suitable_covariances(self) -> list[AnyCovariance]:
        log = self._log
        if log.grouped:
            return blocked_covariances([log] if log.layout.is_plain else self._panel_logs(log))
        # The first is estimatr's, and the second has degrees of freedom for an uneven trial.
        if log.clusters is not None:
            return [CR2, CR2_IK]
        if log.weights is not None or log.policies is not None:
            return [HC2, HC2_BM]
        return [NEYMAN, HC2, HC2_BM]

    def _require_blocks(self, log: Log) -> None:
        is_empty = log.draws() == 0
        if rarely(is_empty.any(axis=(-2, -1))):
            block, z = divmod(first_true(is_empty.ravel()), log.n_arms)
            remedy = (
                f"{no_chance_remedy()} If every unit had the same chances, and the groups only "
                f"share outcomes, use FullSampleAdjustment with {spell('clusters')}."
            )
            if log.is_clustered():
                remedy = f"Each lies wholly in one arm, so pass them as {spell('clusters')}."
            raise InputError(
                f"Every block needs every arm, but {log.name_group(block)} has no unit with an "
                f"outcome in arm {log.arms[z]!r}. {remedy}",
                "groups",
            )

    def _adjust(self, log: Log) -> Log:
        log = super()._adjust(log)
        if not log.layout.is_plain:
            self._require_blocks(log)
        return log if log.policies is None else with_cell_means(log)

    def _warn(self, totals: Totals, covariance: AnyCovariance) -> None:
        warn_of_rescaling(totals)
