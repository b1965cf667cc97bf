"""Strata that lack an arm: refused, pooled or left out."""

import numpy as np

from adaptrand._typing import BoolArray
from adaptrand._validation import first_true, plain, require_choice, spell
from adaptrand._warn import warn
from adaptrand.exceptions import IncompleteStrataWarning, InputError
from adaptrand.inference.data import Log, agreed, in_first_run

_MOST_NAMED = 8


class IncompleteStrata:
    """Applies ``incomplete`` to a log or to its panels, and keeps notes of what it did."""

    def __init__(self, rule: str) -> None:
        require_choice(rule, "incomplete", ["raise", "pool", "drop"])
        self._rule = rule
        self.notes: list[str] = []

    @property
    def left_out_some(self) -> bool:
        return self._rule == "drop" and bool(self.notes)

    def settle(self, log: Log, where: str = "") -> Log:
        """The log with every arm in every stratum. ``where`` begins any note."""
        if not agreed(lacks_an_arm(log).any(axis=-1)):
            return log
        if self._rule == "raise" or log.is_clustered():
            raise _refusal(log)
        log, note = _drop(log) if self._rule == "drop" else _pool(log)
        note = where + note
        if note not in self.notes:  # several outcomes may lack the same arms
            self.notes.append(note)
            if self._rule == "drop":
                warn(note, IncompleteStrataWarning)
        return log


def lacks_an_arm(log: Log) -> BoolArray:
    """For each stratum."""
    return np.asarray((log.draws() == 0).any(axis=-1))


def _refusal(log: Log) -> InputError:
    n_others = lacks_an_arm(log).sum() - 1
    remedy = (
        f"If units had the same chances in every stratum, pass {spell('incomplete', 'pool')}. "
        f"Otherwise {spell('incomplete', 'drop')} leaves such strata out."
    )
    if log.is_clustered():
        remedy = f"Each lies wholly in one arm, so pass them as {spell('clusters')}."
    others = f", and {n_others:,} more lack an arm" if n_others else ""
    return InputError(
        f"Every stratum needs every arm, but {_first_lack(log)}{others}. {remedy}", "strata"
    )


def _pool(log: Log) -> tuple[Log, str]:
    """Merge every stratum that is no larger than an incomplete one, and say so.

    Merging the incomplete ones alone would pick strata by their arms, and a rare arm would then
    come from smaller strata than the others. If the pool still lacks an arm, the smallest of the
    rest joins it.
    """
    draws = log.draws()
    sizes = in_first_run(draws.sum(axis=-1))
    pooled = sizes <= agreed((sizes * lacks_an_arm(log)).max(axis=-1))
    if not agreed(draws[..., pooled, :].sum(axis=-2).all(axis=-1)):
        pooled[np.where(pooled, np.inf, sizes).argmin()] = True
    note = (
        f"Pooled the smallest strata ({_listed(log, pooled)}), since {_first_lack(log)}. That "
        "assumes that their units had the same chances."
    )
    return log.with_groups_merged(pooled), note


def _drop(log: Log) -> tuple[Log, str]:
    """Leave out the strata that lack an arm, and say so."""
    lacking = agreed(lacks_an_arm(log), ndim=1)
    if lacking.all():
        raise _refusal(log)
    n_lost = log.group_sizes()[lacking].sum()
    note = (
        f"Left out {n_lost:,} of {log.n_units:,} units, in strata that lack an arm "
        f"({_listed(log, lacking)}): {_first_lack(log)}. The effect is for the other strata."
    )
    return log.take(~lacking), note


def _first_lack(log: Log) -> str:
    stratum, z = divmod(first_true(log.draws().ravel() == 0), log.n_arms)
    name = log.name_group(stratum, "stratum")
    return f"{name} has no unit with an outcome in arm {log.arms[z]!r}"


def _listed(log: Log, strata: BoolArray) -> str:
    labels = np.asarray(log.group_labels, dtype=object)[strata]
    named = ", ".join(repr(plain(label)) for label in labels[:_MOST_NAMED])
    n_others = len(labels) - _MOST_NAMED
    return f"{named} and {n_others:,} more" if n_others > 0 else named
