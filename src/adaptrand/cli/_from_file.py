"""The model of a data file."""

import re
import shlex
from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pandas as pd

from adaptrand import inference
from adaptrand.cli._arms import as_among, design_order, order_arms
from adaptrand.cli._columns import Columns, reading
from adaptrand.cli._estimators import COLUMNS, MODELS
from adaptrand.cli._formula import outcomes, plain_terms, respell, variables
from adaptrand.cli._long_layout import check_one_row_each
from adaptrand.cli._outcomes import read_outcomes
from adaptrand.cli._per_arm import Lookup, read_per_arm, read_policies
from adaptrand.cli._unlogged import possible_chances
from adaptrand.cli._values import column_names, read_design, split
from adaptrand.designs import Clustered, Design
from adaptrand.inference import Model
from adaptrand.inference.data import Arguments, is_shares, read_log


def from_file(arguments: Namespace, options: dict[str, Any]) -> Model:
    design = _read_design(arguments)
    expected = [*variables(arguments.formula or ""), *_possible_names(arguments.arm or "")]
    with reading(arguments.file, arguments, expected) as columns:
        table = columns.table
        _require_flags(arguments)
        formula = respell(arguments.formula, lambda name: table.find(name, "--formula"))
        table.read_ahead([*variables(formula), *_flagged_columns(arguments)])
        measured = read_outcomes(table, outcomes(formula), arguments.event)
        data = _formula_columns(columns, formula, measured, design)
        factors = column_names(arguments.arm, "--arm", table.find)
        if len(factors) == 1:
            options["arm"] = factors[0]
            data[factors[0]], arms = _read_arms(columns, factors[0], arguments, design)
            options["arms"] = arms
        else:
            options["arm"] = factors
            levels, arms = _read_factors(columns, factors, arguments)
            data |= levels
        check_one_row_each(table, data[factors[0]], measured, arguments.clusters)
        options |= _read_columns(columns, arguments, arms)
        if arguments.by and (by := table.find(arguments.by, "--by")) in (*factors, *measured):
            options["by"] = by  # by name, so that the model can refuse it
        if design is not None:
            options["propensity"] = design
            if design_exog := _design_columns(columns, design):
                options["design_exog"] = pd.DataFrame(design_exog)
        elif isinstance(received := options.get("propensity"), pd.Series):
            # By name, so that the model can refuse it as a covariate.
            options["propensity"] = received.name
            data[options["propensity"]] = received
        elif arguments.estimator == "auto" and (received is None or is_shares(received)):
            data = possible_chances(table) | data
    frame = pd.DataFrame(data, copy=False)
    if arguments.estimator == "auto":
        return inference.model(formula, frame, **options)
    return MODELS[arguments.estimator].from_formula(formula, frame, **options)


def _read_design(arguments: Namespace) -> Design | None:
    if arguments.design:
        return read_design(
            arguments.design, arguments.set, arguments.clusters, arguments.cluster_size
        )
    if arguments.set:
        raise ValueError("--set gives the settings of a design. Name it with --design.")
    return None


def _require_flags(arguments: Namespace) -> None:
    absent = [f"--{name}" for name in ("formula", "arm") if not getattr(arguments, name)]
    weighs = arguments.estimator != "auto" and MODELS[arguments.estimator].needs_propensity
    if weighs and not (arguments.design or arguments.propensity):
        absent.append("--propensity (or --design)")
    if absent:
        raise ValueError(f"A data file needs {' and '.join(absent)}.")


def _formula_columns(
    columns: Columns, formula: str, measured: dict[str, pd.Series], design: Design | None
) -> dict[str, pd.Series]:
    """The outcomes that are already ``measured``, and the formula's other columns."""
    # Categoricals are quicker to fit. A design is replayed on the labels themselves.
    coded = plain_terms(formula) if design is None else set()
    data = {}
    for name in variables(formula):
        if name in measured:
            data[name] = measured[name]
        else:
            data[name] = columns.covariate(name, "--formula", coded=name in coded)
    return data


def _flagged_columns(arguments: Namespace) -> list[str]:
    """Whatever in the flags may be a column's name."""
    given = filter(None, [getattr(arguments, name) for name in ("arm", "propensity", *COLUMNS)])
    return [name for text in given for name in _possible_names(text)]


def _possible_names(text: str) -> list[str]:
    return [name for name in (text, *re.split("[,=]", text)) if name]


def _design_columns(columns: Columns, design: Design) -> dict[Hashable, pd.Series]:
    """The columns that a replay reads."""
    flags = dict.fromkeys(design.covariates or (), "--set covariates")
    if isinstance(design, Clustered):
        if design.covariates is None and design.design.traits.needs_exog:
            raise ValueError("The design assigns by covariates. Name them: --set covariates=A,B.")
        flags[design.by] = "--clusters"
    return {name: columns.covariate(str(name), flag, design=design) for name, flag in flags.items()}


def _read_arms(
    columns: Columns, name: str, arguments: Namespace, design: Design | None
) -> tuple[pd.Series, Sequence[Hashable]]:
    named = split(arguments.arms, "--arms") if arguments.arms else []
    if design is not None:
        named = list(map(str, design.arms))
    columns.table.declared.update(named)
    labels = columns.table.factor(name)
    seen = list(labels.dropna().unique())
    columns.table.check_labels(name, meant=named)
    if (respelt := [as_among(label, named) for label in seen]) != seen:
        labels = labels.astype(object).map(dict(zip(seen, respelt, strict=True)))
        seen = respelt
    if design is None:
        return labels, named or _default_order(columns, name, arguments, seen)
    by_text = {str(arm): arm for arm in design.arms}
    for label in seen:
        if label not in by_text:
            raise ValueError(
                f"The arm {label!r} at line {(labels == label).idxmax()} is not among the design's "
                f"arms, {list(design.arms)}. Correct it, or name them with --set arms=A,B."
            )
    arms = design_order(arguments.arms, design.arms) if arguments.arms else design.arms
    return labels.astype(object).map(by_text), arms


def _default_order(
    columns: Columns, name: str, arguments: Namespace, seen: Sequence[str]
) -> list[str]:
    ordered = order_arms(seen, arguments.propensity)
    first = next((arm for arm in columns.table.label_order(name) if arm in seen), None)
    if first and first != ordered[0] and not (arguments.reference or arguments.policy):
        columns.notes.append(
            f"The first arm, and so the reference, is {ordered[0]!r}, though the file's labels "
            f"put {first!r} first. For that, pass --reference {shlex.quote(first)}."
        )
    return ordered


def _read_factors(
    columns: Columns, names: Sequence[str], arguments: Namespace
) -> tuple[dict[str, pd.Series], Sequence[Hashable]]:
    """A factorial design's columns, and the arms that their combinations make."""
    for flag in ("arms", "design"):
        if getattr(arguments, flag):
            raise ValueError(
                f"--{flag} cannot go with several --arm columns, whose combinations are the arms. "
                "Leave it out, or give --arm one column that names each combination."
            )
    factors = {name: _read_levels(columns, name, "--arm") for name in names}
    crossed = pd.DataFrame(factors)
    no_outcome = pd.Series(0.0, crossed.index)
    return factors, read_log(Arguments(endog=no_outcome, arm=crossed, propensity=None)).arms


def _read_levels(columns: Columns, name: str, flag: str) -> pd.Series:
    """A categorical, in the order of the file's value labels, or else sorted."""
    labels = columns.labels(name, flag).rename(columns.table.find(name, flag))
    columns.table.check_labels(name)
    levels = order_arms(list(labels.dropna().unique()), None)
    return labels.astype(pd.CategoricalDtype(columns.in_label_order(name, levels)))


def _read_strata(columns: Columns, text: str) -> pd.Series | pd.DataFrame:
    strata = {}
    for name in column_names(text, "--strata", columns.table.find):
        strata[name] = columns.labels(name, "--strata")
        columns.table.check_labels(name)
    frame = pd.DataFrame(strata)
    return frame if len(strata) > 1 else frame.iloc[:, 0]


def _read_columns(
    columns: Columns, arguments: Namespace, arms: Sequence[Hashable]
) -> dict[str, Any]:
    table = columns.table

    def finding(parse: Callable[[str], pd.Series]) -> Lookup:
        def get(name: str, flag: str) -> pd.Series:
            found = table.find(name, flag)
            return parse(found).rename(found)

        return get

    options: dict[str, Any] = {}
    for name, parse in (("propensity", table.probabilities), ("predictions", table.numbers)):
        if text := getattr(arguments, name):
            options[name] = read_per_arm(text, f"--{name}", arms, table.columns, finding(parse))
    for name in ("groups",) if arguments.design else ("groups", "clusters"):
        if label := getattr(arguments, name):
            options[name] = columns.labels(label, f"--{name}")
            table.check_labels(label)
    for name in ("weights", "per"):
        if label := getattr(arguments, name):
            options[name] = finding(table.numbers)(label, f"--{name}")
    if arguments.by:
        options["by"] = _read_levels(columns, arguments.by, "--by")
    if arguments.strata:
        options["strata"] = _read_strata(columns, arguments.strata)
    chances = finding(table.probabilities)
    options |= read_policies(arguments.policy, arms, table.columns, columns.labels, chances)
    if arguments.order == "random":
        if columns.has("random"):
            raise ValueError("--order random is ambiguous: a column has that name. Rename it.")
        options["order"] = "random"
    elif arguments.order:
        options["order"] = finding(table.times)(arguments.order, "--order")
    return options
