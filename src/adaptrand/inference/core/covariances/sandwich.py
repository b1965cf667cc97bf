"""Sandwich covariances of least-squares means: HC2 and CR2, with three rules for their df.

linear_means.py writes each mean as a weighted sum of outcomes, draws.py gives each unit or cluster
its term, and this module adds up the terms' squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core.covariances.base import Covariance, Noise, Shape, mean_scores
from adaptrand.inference.core.covariances.draws import Draws, cr2_draws, hc2_draws
from adaptrand.inference.core.covariances.terms import cross_products
from adaptrand.inference.core.covariances.working_model import working_moments
from adaptrand.inference.core.estimate import Estimate, Working
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.stacks import listed, outer
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Log


def sandwich(panels: Sequence[Draws], n_arms: int) -> FloatArray:
    r"""The draws' squared terms, and a borrowed variance for those that are fitted exactly.

    .. math:: \text{cov} = \sum_g t_g t_g^\top + \hat\Sigma \circ \sum_{\text{lone } g} a_g a_g^\top

    The product :math:`\circ` is entry by entry. The diagonal of :math:`\hat\Sigma` has each arm's
    pooled variance :math:`\hat\sigma^2`, and the rest has its covariances between panels.
    """
    n_parts = n_arms + 1
    cov = cross_products([draws.own for draws in panels], n_parts)
    if any(len(draws.lone.keys) for draws in panels):
        squared_loads = cross_products([draws.lone for draws in panels], n_parts)
        pooled_variances = cross_products([draws.pooled for draws in panels], n_parts)
        cov += squared_loads * pooled_variances
    return cov


class SandwichTally(NamedTuple):
    draws: Sequence[Draws]  # of each panel
    df: FloatArray  # of each panel
    working: Working | None = None  # if given, it takes the place of df


class Sandwich(Covariance[SandwichTally]):
    """The ``sandwich`` of a kind of draws. The df are the draws less the coefficients."""

    def __init__(
        self,
        name: str,
        description: str,
        draws: Callable[[Log, bool], Draws],
        across_groups: bool = False,
    ) -> None:
        self.name = name
        self.description = description
        self.across_groups = across_groups
        self._draws = draws

    def _each_panel(self, panels: Sequence[Scores], with_forms: bool = False) -> list[Draws]:
        logs = [scores.given for scores in panels]
        return [
            self._draws(log, with_forms) if log.n_units else Draws.none(log.n_arms) for log in logs
        ]

    def tally(self, panels: Sequence[Scores], shape: Shape) -> SandwichTally:
        draws = self._each_panel(panels)
        return SandwichTally(draws, df=listed([panel.df for panel in draws]))

    def estimate(self, sums: Sequence[Sums], tally: SandwichTally, shape: Shape) -> Estimate:
        cov = sandwich(tally.draws, sums[0].n_arms)
        return replace(mean_scores(sums, cov, tally.df), working=tally.working)

    def roots(
        self, panel: int, scores: Scores, tally: SandwichTally, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        return tally.draws[panel].own.along(loadings)

    def noise(self, tally: SandwichTally, n_arms: int) -> Noise:
        return Noise.side_by_side([draws.noise(n_arms) for draws in tally.draws])


class BellMcCaffrey(Sandwich):
    """With Bell and McCaffrey's (2002) degrees of freedom, which working_model.py explains."""

    def tally(self, panels: Sequence[Scores], shape: Shape) -> SandwichTally:
        draws = self._each_panel(panels, with_forms=True)
        return SandwichTally(
            # The forms are as large as the covariates, so they are not kept.
            draws=[replace(panel, forms=()) for panel in draws],
            df=listed([max(scores.log.n_clusters - 1, 0) for scores in panels]),
            working=working_moments([form for panel in draws for form in panel.forms]),
        )


class ImbensKolesar(Sandwich):
    """With degrees of freedom for errors that are correlated within clusters.

    As Imbens and Kolesar (2016) propose, the working model has the correlation that the residuals
    show, so that a large cluster counts as one noisy draw. ``Draws.noise`` has its moments.
    """

    def tally(self, panels: Sequence[Scores], shape: Shape) -> SandwichTally:
        n_arms = panels[0].log.n_arms
        draws = self._each_panel(panels)
        noise = Noise.side_by_side([panel.noise(n_arms) for panel in draws])
        # Panels may share their clusters, so one arm's variances are taken to move together.
        arm = np.tile(np.arange(n_arms), len(panels))
        together = np.sqrt(outer(noise.spread, noise.spread)) * (arm[:, None] == arm)
        df = listed([np.maximum(panel.df, 1) if len(panel.own.keys) else 0 for panel in draws])
        return SandwichTally(draws, df, Working(noise.expected, together))


_HC2 = "heteroskedasticity-robust (HC2)"
HC2 = Sandwich("HC2", _HC2, hc2_draws)
HC2_BM = BellMcCaffrey("HC2-BM", f"{_HC2}, with Bell and McCaffrey's degrees of freedom", hc2_draws)

_CR2 = "cluster-robust (CR2)"
CR2 = BellMcCaffrey("CR2", _CR2, cr2_draws, across_groups=True)
#: Within blocks, estimatr counts the degrees of freedom.
BLOCKED_CR2 = Sandwich("CR2", _CR2, cr2_draws, across_groups=True)
CR2_IK = ImbensKolesar(
    "CR2-IK",
    f"{_CR2}, with degrees of freedom that allow for unequal clusters",
    cr2_draws,
    across_groups=True,
)
