"""What a bandit remembers: each arm's totals, over every unit or over the latest ones."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.designs._protocol import State, widen

#: Given features, membership (paths x units x arms) and outcomes, sums over the units.
Summarise: TypeAlias = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]
# When a correction leaves less than this share of a sum of squares, what is left is rounding.
_CANCELLED = 1e-14


def _summary(
    summarise: Summarise, n_arms: int, features: FloatArray, arm: IntArray, y: FloatArray
) -> FloatArray:
    seen = ~np.isnan(y)
    member = (arm[..., None] == np.arange(n_arms)) & seen[..., None]
    return summarise(features, member.astype(np.float64), np.where(seen, y, 0.0))


class Memory:
    """Running totals of every outcome."""

    def __init__(self, state: State, summarise: Summarise, n_arms: int) -> None:
        self.state, self.summarise, self.n_arms = state, summarise, n_arms

    def begin(self, empty: FloatArray) -> None:
        self.state.paths.update(totals=empty.copy(), totals_rounding=empty.copy())

    def totals(self) -> FloatArray:
        return self.state.paths["totals"] + self.state.paths["totals_rounding"]

    def push(self, features: FloatArray, arm: IntArray) -> None:
        """Note the units that are being assigned."""

    def learn(
        self,
        times: IntArray,
        features: FloatArray,
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray | None,
    ) -> None:
        if previous is not None:
            self._remove(_summary(self.summarise, self.n_arms, features, arm, previous))
        self._add(_summary(self.summarise, self.n_arms, features, arm, y))

    def _remove(self, change: FloatArray) -> None:
        self._add(-change)

    def _add(self, change: FloatArray) -> None:
        # Keeping what each sum rounds away lets ties survive long runs and corrected outliers.
        paths = self.state.paths
        before = paths["totals"]
        paths["totals"] = after = before + change
        added = after - before
        lost = (before - (after - added)) + (change - added)
        paths["totals_rounding"] = paths["totals_rounding"] + lost


def moments(member: FloatArray, y: FloatArray) -> FloatArray:
    """Paths x arms x 3: each arm's count, mean, and sum of squares about that mean."""
    count = member.sum(axis=1)
    # Measured from one of the arm's own outcomes, equal outcomes have a spread of exactly 0.
    origin = np.where(member > 0, y[..., None], -np.inf).max(axis=1, initial=-np.inf)
    origin = np.where(count > 0, origin, 0)
    offset = member * (y[..., None] - origin[:, None])
    mean = offset.sum(axis=1) / np.maximum(count, 1)
    squares = (member * (offset - mean[:, None]) ** 2).sum(axis=1)
    return np.stack([count, origin + mean, squares], axis=-1)


class MomentMemory(Memory):
    """Running :func:`moments`. Raw sums of squares would lose a spread far from the origin."""

    def begin(self, empty: FloatArray) -> None:
        self.state.paths["totals"] = empty.copy()

    def totals(self) -> FloatArray:
        return self.state.paths["totals"]

    def _remove(self, change: FloatArray) -> None:
        self._add(change * [-1, 1, -1])

    def _add(self, change: FloatArray) -> None:
        count, mean, squares = np.moveaxis(self.totals(), -1, 0)
        more, their_mean, their_squares = np.moveaxis(change, -1, 0)
        total, gap = count + more, their_mean - mean
        share = more / np.maximum(total, 1)
        merged = squares + their_squares + gap**2 * count * share
        has_spread = (total > 1) & (merged > _CANCELLED * squares)
        self.state.paths["totals"] = np.stack(
            [total, (mean + gap * share) * (total > 0), np.where(has_spread, merged, 0)], axis=-1
        )


class WindowMemory(Memory):
    """A ring of the latest units, summed afresh so that those who left leave no rounding."""

    def __init__(self, state: State, summarise: Summarise, n_arms: int, size: int) -> None:
        super().__init__(state, summarise, n_arms)
        self.size = size

    def begin(self, empty: FloatArray) -> None:
        shape = (self.state.n_paths, 1)
        self.state.paths.update(
            ring_arm=np.zeros(shape, dtype=np.intp),
            ring_y=np.zeros(shape),
            ring_seen=np.zeros(shape, dtype=np.intp),
        )

    def totals(self) -> FloatArray:
        paths = self.state.paths
        y = np.where(paths["ring_seen"], paths["ring_y"], np.nan)
        features = self._features(y.shape[1])
        return _summary(self.summarise, self.n_arms, features, paths["ring_arm"], y)

    def push(self, features: FloatArray, arm: IntArray) -> None:
        paths, end = self.state.paths, self.state.n_units + len(features)
        length, kept = min(end, self.size), min(len(features), self.size)
        slots = np.arange(end - kept, end) % self.size
        if paths["ring_y"].shape[1] < length:
            for name in ("ring_arm", "ring_y", "ring_seen"):
                paths[name] = widen(paths[name], length, 1)
        paths["ring_arm"][:, slots] = arm[:, -kept:]
        paths["ring_seen"][:, slots] = 0
        if features.shape[1]:
            ring = self._features(length)
            ring[slots] = features[-kept:]
            self.state.shared = {**self.state.shared, "ring_features": ring}

    def learn(
        self,
        times: IntArray,
        features: FloatArray,
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray | None,
    ) -> None:
        inside = times >= self.state.n_units - self.size
        slots, seen = times[inside] % self.size, ~np.isnan(y[:, inside])
        changed = seen if previous is None else seen | ~np.isnan(previous[:, inside])
        for name, new in (("ring_y", np.where(seen, y[:, inside], 0.0)), ("ring_seen", seen)):
            ring = self.state.paths[name]
            ring[:, slots] = np.where(changed, new, ring[:, slots])

    def _features(self, length: int) -> FloatArray:
        """A copy of the ring's features, with room for new units and new levels."""
        ring = self.state.shared.get("ring_features", np.zeros((0, 0)))
        return widen(widen(ring, length, 0), len(self.state.vocabulary), 1)
