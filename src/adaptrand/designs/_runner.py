"""The one way for other packages to run a design."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray
from adaptrand.designs._base import Design
from adaptrand.designs._protocol import Histories, State, Uniforms, Units


@dataclass(frozen=True)
class Runner:
    """Takes a design through units. Nothing else outside the designs calls their hooks.

    It keeps nothing between calls: the past is in a :class:`State`, which the caller holds.
    Arrays of potential ``outcomes`` are units x arms. To draw, each path may have its own.
    """

    design: Design

    def read_units(self, exog: object, groups: object = None, **columns: object) -> Units:
        """Check the user's units. ``columns`` are other inputs that must have the same rows."""
        return self.design._units(exog, groups, n=None, **columns)

    def stored_units(self, exog: object, **columns: object) -> Units:
        """An experiment's units. It checks new labels itself, and stored ones stand as they are."""
        return self.design._gather_inputs(exog, None, n=None, **columns)

    def label_columns(self, names: Sequence[Hashable]) -> dict[Hashable, Sequence[Hashable]]:
        """Those of the covariates that name strata or clusters, each with its declared labels."""
        used = self.design.covariates
        return self.design._label_columns([n for n in names if used is None or n in used])

    def read_population(
        self, outcomes: object, exog: object, groups: object
    ) -> tuple[Units, FloatArray | None]:
        """Check the user's units and their potential outcomes, if there are any."""
        return self.design._units_with_outcomes(exog, groups, outcomes)

    def require_affordable(self, exog: pd.DataFrame) -> None:
        """Refuse at little cost covariates that are too wide for the design to start on."""
        self.design._require_affordable(exog)

    def redrawn(self, units: Units) -> Units:
        """A finished experiment's units, without anything that the design itself drew."""
        return self.design._redrawn(units)

    def begin(self, n_paths: int = 1) -> State:
        """The state before the first unit."""
        return self.design._begin(n_paths)

    def assign(
        self,
        state: State,
        units: Units,
        uniforms: Uniforms,
        outcomes: FloatArray | None = None,
        *,
        recorded: Sequence[list[float]] = (),
        progress: bool | None = None,
    ) -> Histories:
        """Draw these units on every path, and advance ``state`` past them.

        ``recorded`` has each unit's probabilities when it was first drawn, on a single path.
        They decide its arm wherever only rounding sets them apart from today's.
        """
        options: Any = {"recorded": recorded, "progress": progress}
        return self.design._assign(state, units, uniforms, outcomes, **options)

    def learn(
        self,
        state: State,
        units: Units,
        times: IntArray,
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray,
    ) -> None:
        """Add to ``state`` the outcomes of ``units``, which were assigned at ``times``.

        ``arm``, ``y`` and ``previous`` are paths x units. ``y`` replaces ``previous``, and
        either is NaN where there is none.
        """
        self.design._record(state, units, times, arm, y, previous)

    def require_changeable_arms(self) -> None:
        """Refuse, by its name, a design whose arms cannot open or close."""
        self.design._per_arm_settings([0, 1])

    def with_arms(self, arms: Sequence[Hashable], like: Sequence[int]) -> Design:
        """The same design for other arms, each with the settings of its own arm ``like``."""
        return replace(self.design, arms=arms, **self.design._per_arm_settings(like))

    def treats_arms_alike(self) -> bool:
        """Whether it makes no difference which arm a new one is like."""
        settings = [self.design._per_arm_settings([0, z]) for z in range(len(self.design.arms))]
        return all(own == settings[0] for own in settings)

    def carry_over(self, state: State, places: Sequence[int | None]) -> None:
        """Fit ``state`` to this design's arms, which had these places in it. A new one has none."""
        self.design._carry_over(state, places)

    def draw(
        self, units: Units, n_paths: int, uniforms: Uniforms, outcomes: FloatArray | None
    ) -> Histories:
        """Whole runs from the first unit, with no progress bar."""
        return self.assign(self.begin(n_paths), units, uniforms, outcomes, progress=False)

    def step_numbers(self, units: Units) -> IntArray:
        """For each unit of a whole run, the step that draws it: its block or batch, if any."""
        return self.design._step_numbers(units)

    def multiple(self) -> int:
        """The fewest units, or clusters, that fill its blocks and divide in its ratio."""
        return self.design._multiple

    def paths_at_once(self, units: Units) -> int:
        """The most paths that are worth drawing in one call."""
        return self.design._batch_size(units)

    def enumerate(
        self, units: Units, outcomes: FloatArray | None, max_paths: int
    ) -> tuple[Histories, FloatArray]:
        """Every run and its probability, or a TooManyPathsError beyond ``max_paths``."""
        return self.design._enumerate(units, outcomes, max_paths)

    def replay(
        self, arm: object, exog: object, groups: object, endog: object
    ) -> tuple[FloatArray, NDArray[Any] | None]:
        """A recorded history's probabilities (units x arms), and its groups of dependent draws.

        The groups are ``None`` if there are none. Arguments are as in ``Design.propensities``.
        """
        return self.design._replay_history(arm, exog, groups, endog)

    def plan(
        self, units: Units, run: Histories, outcomes: FloatArray | None, path: int = 0
    ) -> pd.DataFrame:
        """One path as the frame that ``Design.assign`` returns."""
        return self.design._plan(units, run, outcomes, path)
