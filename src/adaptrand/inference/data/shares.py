"""Propensities that are each arm's share of its group, as under complete randomization."""

import numpy as np

from adaptrand._validation import Placeholder, either, first_true, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.data.log import Log


def no_chance_remedy() -> str:
    return (
        "If its units had no chance of that arm, leave the group out; otherwise pool it with a "
        f"like group, by giving both one label in {spell('groups')}."
    )


def is_shares(propensity: object) -> bool:
    return isinstance(propensity, str) and propensity == "shares"


def with_checked_shares(log: Log) -> Log:
    if log.is_clustered():
        share = np.mean(log.arm[log.group_starts[:-1]] == log.n_arms - 1)
        pair = {log.arms[-1]: Placeholder(f"{share:.6g}")}
        example = pair if log.n_arms == 2 else Placeholder(either("a column", "column"))
        raise InputError(
            "Each group lies wholly in one arm, so the groups are clusters, and 'shares' cannot "
            f"be counted within them. Keep {spell('groups')}, and pass the probability with which "
            f"a cluster got its arm, such as {spell('propensity', example)}.",
            "propensity",
        )
    empty = log.cells().counts.reshape(-1, log.n_arms) == 0
    if log.grouped:
        empty &= log.group_weights()[:, None] > 0
    if empty.any():
        group = first_true(empty)
        where = log.name_group(group) if log.grouped else "the sample"
        remedy = no_chance_remedy() if log.grouped else f"Leave that arm out of {spell('arms')}."
        raise InputError(
            f"{spell('propensity', 'shares')} needs every arm in every group, but {where} has no "
            f"unit with an outcome in arm {log.arms[int(empty[group].argmax())]!r}. {remedy}",
            "propensity",
        )
    return log.with_shares()
