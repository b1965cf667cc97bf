"""Which arms an experiment has, and which of them are open."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from adaptrand._validation import arm_labels, called, is_blank, plain, spell, suggest
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import InputError
from adaptrand.experiment._spelling import is_level_slip, level_skeleton
from adaptrand.experiment._store import Change


@dataclass(frozen=True)
class Roster:
    """Every arm that there has been: the design's, and then those opened later, in that order."""

    first_design: Design
    arms: tuple[Hashable, ...]
    like: tuple[int, ...]  # for each arm, the design's own arm whose settings it has
    since: tuple[int | None, ...]  # the number of units when each was last opened; None if closed
    is_changed: bool = False

    @classmethod
    def of(cls, design: Design, changes: Iterable[Change] = ()) -> Self:
        n_arms = len(design.arms)
        roster = cls(design, tuple(design.arms), tuple(range(n_arms)), (0,) * n_arms)
        for change in changes:
            roster = roster.after(change)
        return roster

    @cached_property
    def open(self) -> list[int]:
        """Positions in ``arms``."""
        return [z for z, since in enumerate(self.since) if since is not None]

    @cached_property
    def design(self) -> Design:
        """The one that assigns among the open arms."""
        if not self.is_changed:
            return self.first_design
        arms = [self.arms[z] for z in self.open]
        return Runner(self.first_design).with_arms(arms, [self.like[z] for z in self.open])

    def after(self, change: Change) -> Self:
        arms, like, since = list(self.arms), list(self.like), list(self.since)
        if change.arm not in arms:
            arms.append(change.arm)
            like.append(change.like)
            since.append(None)
        since[arms.index(change.arm)] = change.position if change.is_open else None
        return replace(self, arms=(*arms,), like=(*like,), since=(*since,), is_changed=True)

    def teaches(self, arm: int, position: int) -> bool:
        """Whether a bandit reads this unit's outcome. An arm that opens starts with no past."""
        since = self.since[arm]
        return since is not None and position >= since

    # Users' requests, checked.

    def closing(self, label: Hashable, position: int) -> Change:
        z = self._find(label, "arm")
        if z not in self.open:
            raise _refusal(f"The arm {self.arms[z]!r} is closed already.")
        if len(self.open) == 2:
            (other,) = (self.arms[each] for each in self.open if each != z)
            raise _refusal(
                f"Closing {self.arms[z]!r} would leave only {other!r}, with nothing to compare it "
                "with. Open another arm first, or end the trial."
            )
        return Change(position, self.arms[z], is_open=False, like=self.like[z])

    def opening(
        self, label: Hashable, like: Hashable | None, position: int, check_spelling: bool
    ) -> Change:
        label = plain(label)
        if isinstance(label, bool) or not isinstance(label, str | int) or is_blank(label):
            raise _refusal(f"An arm's label is text or a whole number, not {label!r}.")
        if label not in self.arms:
            self._require_distinct(label, check_spelling)
            return Change(position, label, is_open=True, like=self._settings_of_new(label, like))
        z = self.arms.index(label)
        if z in self.open:
            raise _refusal(f"The arm {label!r} is open already.")
        if like is not None:
            problem = f"is for a new arm, and {label!r} has its settings. Leave it out."
            raise InputError(f"{called('like')} {problem}", "like")
        return Change(position, self.arms[z], is_open=True, like=self.like[z])

    def _find(self, label: Hashable, name: str) -> int:
        if plain(label) not in self.arms:
            problem = f"{plain(label)!r} is not an arm. {suggest(label, self.arms)}"
            raise InputError(f"{called(name)}: {problem}", name)
        return self.arms.index(plain(label))

    def _require_distinct(self, label: str | int, check_spelling: bool) -> None:
        arm_labels((*self.arms, label))
        for arm in map(str, self.arms if check_spelling else ()):
            if level_skeleton(arm) == level_skeleton(str(label)) and is_level_slip(arm, str(label)):
                remedy = "Spell it so to open that arm again, or choose a clearer name."
                raise _refusal(f"The arm {label!r} looks like {arm!r}, mistyped. {remedy}")

    def _settings_of_new(self, label: Hashable, like: Hashable | None) -> int:
        if like is not None:
            return self.like[self._find(like, "like")]
        if not Runner(self.first_design).treats_arms_alike():
            raise InputError(
                f"The design's arms differ in their shares or priors. Say whose {label!r} should "
                f"have, as in {spell('like', self.arms[-1])}.",
                "like",
            )
        return 0


def _refusal(problem: str) -> InputError:
    return InputError(f"{problem} Nothing was stored.", "arm")
