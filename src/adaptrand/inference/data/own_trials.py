"""A trial that the package itself ran, in the terms that ``adaptrand.model`` takes."""

import keyword
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from adaptrand.designs import Clustered, Design
from adaptrand.inference.data.names import Logged


def write_formula(outcomes: Iterable[str], covariates: Iterable[str]) -> str:
    """The formula that has each of these columns as it stands."""
    left = " + ".join(map(_term, outcomes))
    right = " + ".join(map(_term, covariates))
    return f"{left} ~ {right or 1}"


def _term(name: str) -> str:
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    if name and "`" not in name:
        return f"`{name}`"
    # The parser takes a backtick for a quotation mark, even within a string.
    return f"Q({name!r})".replace("`", r"\x60")


def describe_assignment(
    design: Design, plan: pd.DataFrame, covariates: Sequence[str]
) -> dict[str, Any]:
    """The keywords that say how units were assigned, with nothing left to replay.

    ``plan`` has the columns of ``Design.assign``, in order of assignment. ``covariates`` names all
    that the design was given, as the model's table has them.
    """
    traits = design.traits
    if traits.stratified:
        design = _naming_strata(design, covariates)
    chances = {arm: plan[f"p_{arm}"] for arm in design.arms}
    options: dict[str, Any] = {"arms": design.arms, "propensity": Logged(chances, design)}
    if traits.joint:
        options["groups"] = plan["group"]
    if traits.cluster is not None:
        options["clusters"] = str(traits.cluster)
    return options


def _naming_strata(design: Design, covariates: Sequence[Hashable]) -> Design:
    """A design that names no covariates stratified by all of them, which its log cannot show."""
    if isinstance(design, Clustered):
        others = [name for name in covariates if name != str(design.by)]
        inner: Any = _naming_strata(design.design, others)
        return replace(design, design=inner, by=str(design.by))
    used = covariates if design.covariates is None else design.covariates
    return replace(design, covariates=tuple(map(str, used)))
