"""``adaptrand plan``: a trial's size, or the smallest effect that it can detect."""

import copy
from argparse import Namespace
from typing import Any

import pandas as pd

from adaptrand import scenarios
from adaptrand._validation import worded_by
from adaptrand.cli._columns import reading
from adaptrand.cli._interim import read_plan
from adaptrand.cli._messages import printable
from adaptrand.cli._outcomes import read_outcomes
from adaptrand.cli._output import Output, render
from adaptrand.cli._values import (
    column_names,
    pairs,
    read_design,
    require_number,
    split,
    whole_or_text,
)
from adaptrand.cli._wording import PilotWording, as_flag
from adaptrand.designs import Design
from adaptrand.monitoring import InterimPlan
from adaptrand.simulation import SampleSize, sample_size

_ByArm = dict[Any, float] | list[float]
# Each way to give the outcomes, with the flags that it takes and another does not.
_OWN_FLAGS = {
    "rates": ("explained", "cluster_size", "icc"),
    "means": ("explained", "cluster_size", "icc", "sd"),
    "pilot": ("outcome", "add", "clusters", "event", "text"),
}
_OF_THE_SEARCH = ("n", "estimator", "delay", "block_size", "effect", "max_n", "precision")
_PARTS = 10_000  # of a trial, in which a look's share is counted


def plan(arguments: Namespace) -> None:
    output = Output(arguments, "text", arguments.pilot, arguments.design)
    kind = _read_kind(arguments)
    flag = "add" if kind == "pilot" else kind
    values = _numbers(getattr(arguments, flag), as_flag(flag))
    design = _read_design(arguments, values)
    if kind == "pilot":
        scenario: scenarios.Scenario = _from_pilot(arguments, values, design)
    else:
        scenario = _invented(arguments, values)

    options = _given(arguments, *_OF_THE_SEARCH, "alpha")
    if arguments.arm is not None:
        by_text = {str(arm): arm for arm in design.arms}
        options["arm"] = by_text.get(arguments.arm, arguments.arm)
    monitor = _read_looks(arguments)
    found = sample_size(
        design, scenario, arguments.power, monitor=monitor, rng=arguments.seed, **options
    )
    _report(found, arguments.curve, output)


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value not in (None, [])}


def _read_kind(arguments: Namespace) -> str:
    (kind,) = _given(arguments, *_OWN_FLAGS)
    for flags in _OWN_FLAGS.values():
        for name in _given(arguments, *flags):
            if name not in _OWN_FLAGS[kind]:
                raise ValueError(f"{as_flag(name)} does not go with {as_flag(kind)}. Leave it out.")
    if kind == "means" and arguments.sd is None:
        raise ValueError("--means needs --sd, the outcome's standard deviation within an arm.")
    if kind == "pilot" and None in (arguments.outcome, arguments.add):
        raise ValueError("--pilot needs its --outcome column, and the effect to --add to that.")
    return kind


def _numbers(text: str, flag: str) -> _ByArm:
    """ARM=NUMBER pairs, or bare numbers in the order of the arms."""
    items = split(text, flag)
    if not any("=" in item for item in items):
        return [require_number(item, flag) for item in items]
    named = pairs(items, flag, at_last=True)
    labels: list[Any] = [whole_or_text(arm) for arm in named]
    if not all(isinstance(label, int) for label in labels):
        labels = list(named)
    numbers = (require_number(value, flag) for value in named.values())
    return dict(zip(labels, numbers, strict=True))


def _one_or_each(values: _ByArm) -> _ByArm | float:
    return values[0] if isinstance(values, list) and len(values) == 1 else values


def _read_design(arguments: Namespace, values: _ByArm) -> Design:
    """Unless it names its arms, it has those of the outcomes."""
    arms = list(values) if isinstance(values, dict) else list(range(len(values)))
    clusters = "cluster" if arguments.cluster_size is not None else arguments.clusters
    usual_arms = arms if len(arms) > 1 else None
    return read_design(arguments.design, arguments.set, clusters, usual_arms=usual_arms)


def _invented(arguments: Namespace, values: _ByArm) -> scenarios.Scenario:
    options = _given(arguments, "drift", "explained", "cluster_size", "icc")
    if arguments.covariates is not None:
        options["covariates"] = _read_covariates(arguments.covariates)
    if arguments.rates is not None:
        return scenarios.Binary(values, **options)
    return scenarios.Normal(values, _one_or_each(_numbers(arguments.sd, "--sd")), **options)


def _read_covariates(text: str) -> int | dict[str, int | str]:
    if isinstance(count := whole_or_text(text), int):
        return count
    items = [item if "=" in item else f"{item}=normal" for item in split(text, "--covariates")]
    return {name: whole_or_text(kind) for name, kind in pairs(items, "--covariates").items()}


def _from_pilot(arguments: Namespace, added: _ByArm, design: Design) -> scenarios.Scenario:
    with reading(arguments.pilot, arguments, [arguments.outcome]) as columns:
        table = columns.table
        outcome = table.find(arguments.outcome, "--outcome")
        data = dict(read_outcomes(table, [outcome], arguments.event))
        names = []
        if arguments.covariates is not None:
            names = column_names(arguments.covariates, "--covariates", table.find)
        data = {name: columns.covariate(name, "--covariates") for name in names} | data
        clusters = None
        if arguments.clusters is not None:
            clusters = table.find(arguments.clusters, "--clusters")
            data[clusters] = columns.labels(clusters, "--clusters")
    options: dict[str, Any] = {"covariates": names, "clusters": clusters}
    options |= _given(arguments, "drift")
    with worded_by(PilotWording(vars(arguments))):
        pilot = scenarios.FromPilot(pd.DataFrame(data), outcome, _one_or_each(added), **options)
        pilot.draw(2, arms=design.arms)  # so that a wrong arm is blamed on the right flag
    return pilot


def _read_looks(arguments: Namespace) -> InterimPlan | None:
    """Without looks, the other flags are those of one test at the end."""
    flags = copy.copy(arguments)
    if flags.looks is not None:
        flags.looks = _in_whole_numbers(flags.looks)
    elif flags.alternative is not None or flags.benefit is not None:
        flags.looks = "1"
    else:
        flags.alpha = None
    return read_plan(flags)


def _in_whole_numbers(looks: str) -> str:
    """Only their proportions count, so they may be shares."""
    sizes = [require_number(item, "--looks") for item in split(looks, "--looks")]
    if len(sizes) == 1 and sizes != [1]:
        raise ValueError("--looks lists every look. For four even ones, write --looks 1,2,3,4.")
    if all(size.is_integer() for size in sizes):
        return looks
    return ",".join(str(round(_PARTS * size)) for size in sizes)


def _report(found: SampleSize, wants_curve: bool, output: Output) -> None:
    if output.format != "text":
        output.write_table(found.curve if wants_curve else found.tidy())
        return
    lines = [printable(line) for line in found.summary().split("\n")]
    if wants_curve:
        lines += ["", render(found.curve.round(4), "text")]
    output.write("\n".join(lines))
