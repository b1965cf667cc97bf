"""``adaptrand analyze``: from flags and a file to a fitted model."""

import inspect
import re
import shlex
from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import pandas as pd

from adaptrand import inference
from adaptrand._typing import PerArm
from adaptrand._validation import NamedColumns, column
from adaptrand.cli._arms import as_among, find_arm, order_arms, read_contrast
from adaptrand.cli._columns import Columns, reading
from adaptrand.cli._formula import outcomes, plain_terms, respell, variables
from adaptrand.cli._long_layout import check_one_row_each
from adaptrand.cli._outcomes import read_outcomes
from adaptrand.cli._output import Output, is_database
from adaptrand.cli._report import report
from adaptrand.cli._values import number, pairs, read_design, require_number, spelling, split
from adaptrand.designs import Clustered, Design
from adaptrand.experiment import Experiment
from adaptrand.inference import Model

#: Gives the column of a name, for the flag that asks.
Lookup: TypeAlias = Callable[[str, str], pd.Series]

ESTIMATORS: dict[str, type[Model]] = {
    "aipw": inference.AIPW,
    "ipw": inference.IPW,
    "dim": inference.DifferenceInMeans,
    "lin": inference.FullSampleAdjustment,
    "full-sample": inference.FullSampleAdjustment,
    "cross-fit": inference.CrossFit,
    "adaptive-weights": inference.AdaptiveWeights,
}
# Flags that are passed on as they are, and flags that name columns.
_SETTINGS = (
    *("learner", "missing", "missing_exog", "n_orders", "normalize"),
    *("folds", "bonferroni", "allocation", "decay"),
)
_COLUMNS = ("groups", "clusters", "order", "weights", "predictions", "by", "per")
_KNOWN_TO_EXPERIMENT = ("arm", "propensity", "design", "set", "groups", "order", "text")


def analyze(arguments: Namespace) -> None:
    output = Output(arguments, "text", arguments.file, arguments.design)
    read = _from_experiment if is_database(arguments.file) else _from_file
    model = read(arguments, _settings(arguments))
    policies = list(pairs(arguments.policy, "--policy"))
    compared = policies or model.arms
    kind = "a policy" if policies else "an arm"
    contrast = read_contrast(arguments.contrast, compared, kind)
    reference = arguments.reference and find_arm(arguments.reference, compared, "--reference", kind)
    cov_type = arguments.cov_type
    use_t = arguments.use_t
    if arguments.estimator == "lin":
        cov_type = cov_type or ("CR2" if model.default_cov_type == "CR2" else "HC2")
        use_t = cov_type.startswith(("HC2", "CR2")) if use_t is None else use_t
    results = model.fit(
        contrast, reference=reference, cov_type=cov_type, use_t=bool(use_t), effect=arguments.effect
    )
    report(results, arguments, output)


def _settings(arguments: Namespace) -> dict[str, Any]:
    """The model's keywords that need no data. A flag that would do nothing is refused."""
    takes = inspect.signature(ESTIMATORS[arguments.estimator]).parameters
    for name in (*_SETTINGS, *_COLUMNS, "start", "seed"):
        if name == "clusters" and arguments.design:
            continue  # the design takes them
        keyword = "rng" if name == "seed" else name
        if getattr(arguments, name) is not None and keyword not in takes:
            raise ValueError(
                f"--{name.replace('_', '-')} does not apply to --estimator {arguments.estimator}. "
                "Leave it out, or choose another estimator."
            )
    if arguments.cluster_size and not arguments.design:
        raise ValueError("--cluster-size is for replaying a --design. Leave it out.")
    if arguments.policy and "policies" not in takes:
        raise ValueError(f"--policy does not apply to --estimator {arguments.estimator}. Use aipw.")
    options = {name: getattr(arguments, name) for name in _SETTINGS} | {"rng": arguments.seed}
    if arguments.start not in (None, "backfill"):
        options["start"] = require_number(arguments.start, "--start")
    return {name: value for name, value in options.items() if value is not None}


def _from_experiment(arguments: Namespace, options: dict[str, Any]) -> Model:
    for name in _KNOWN_TO_EXPERIMENT:
        if getattr(arguments, name):
            raise ValueError(f"An experiment file needs no --{name}. Leave it out.")
    if arguments.event or arguments.missing_codes:
        raise ValueError(
            "An experiment file holds its outcomes as numbers. Give --event and --missing-codes "
            "to 'adaptrand record'."
        )
    if arguments.estimator not in ("aipw", "ipw", "lin", "dim"):
        raise ValueError(
            f"An experiment file is analysed by aipw, ipw, lin or dim. For {arguments.estimator}, "
            "run 'adaptrand export' and analyse the CSV file."
        )
    with Experiment.open(arguments.file) as experiment:
        log = experiment.log().set_index("id")
        arms: Sequence[Hashable] = experiment.design.arms
        if log.empty:
            raise ValueError(f"{arguments.file} has no units yet. Run 'adaptrand assign' first.")
        names = list(log.columns)

        def get(name: str, flag: str) -> pd.Series:
            return column(log, spelling(name, names), flag)

        if arguments.arms:
            options["arms"] = arms = _design_order(arguments.arms, experiment.design)
        for name in ("weights", "clusters", "by", "per"):
            if label := getattr(arguments, name):
                options[name] = get(label, f"--{name}")
        if arguments.predictions:
            options["predictions"] = _per_arm(
                arguments.predictions, "--predictions", arms, names, get
            )
        options |= _policies(arguments.policy, arms, names, get, get)
        formula = arguments.formula
        if formula is not None:
            formula = respell(formula, lambda name: str(get(name, "--formula").name))
        return experiment.model(formula, estimator=arguments.estimator, **options)


def _from_file(arguments: Namespace, options: dict[str, Any]) -> Model:
    model = ESTIMATORS[arguments.estimator]
    design = None
    if arguments.design:
        design = read_design(
            arguments.design, arguments.set, arguments.clusters, arguments.cluster_size
        )
    if arguments.set and design is None:
        raise ValueError("--set gives the settings of a design. Name it with --design.")
    expected = [*variables(arguments.formula or ""), *filter(None, [arguments.arm])]
    with reading(arguments.file, arguments, expected) as columns:
        table = columns.table
        _require_flags(arguments, model)
        formula = respell(arguments.formula, lambda name: table.find(name, "--formula"))
        table.read_ahead([*variables(formula), *_flagged_columns(arguments)])
        measured = read_outcomes(table, outcomes(formula), arguments.event)
        data = _formula_columns(columns, formula, measured, design)
        arm = options["arm"] = table.find(arguments.arm, "--arm")
        data[arm], options["arms"] = _read_arms(columns, arguments, design)
        check_one_row_each(table, data[arm], measured, arguments.clusters)
        options |= _read_columns(columns, arguments, options["arms"])
        if arguments.by and (by := table.find(arguments.by, "--by")) in (arm, *measured):
            options["by"] = by  # by name, so that the model can refuse it
        if design is not None:
            options["propensity"] = design
            if design_exog := _design_columns(columns, design):
                options["design_exog"] = pd.DataFrame(design_exog)
        elif isinstance(received := options.get("propensity"), pd.Series):
            # By name, so that the model can refuse it as a covariate.
            options["propensity"] = received.name
            data[options["propensity"]] = received
    return model.from_formula(formula, pd.DataFrame(data, copy=False), **options)


def _require_flags(arguments: Namespace, model: type[Model]) -> None:
    absent = [f"--{name}" for name in ("formula", "arm") if not getattr(arguments, name)]
    if model.needs_propensity and not (arguments.design or arguments.propensity):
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
    given = filter(None, [getattr(arguments, name) for name in ("arm", "propensity", *_COLUMNS)])
    return [name for text in given for name in (text, *re.split("[,=]", text))]


def _design_columns(columns: Columns, design: Design) -> dict[Hashable, pd.Series]:
    """The columns that a replay reads."""
    flags = dict.fromkeys(design.covariates or (), "--set covariates")
    if isinstance(design, Clustered):
        if design.covariates is None and design.design.traits.needs_exog:
            raise ValueError("The design assigns by covariates. Name them: --set covariates=A,B.")
        flags[design.by] = "--clusters"
    return {name: columns.covariate(str(name), flag, design=design) for name, flag in flags.items()}


def _design_order(text: str, design: Design) -> list[Hashable]:
    arms = [find_arm(label, design.arms, "--arms") for label in split(text, "--arms")]
    if len(arms) != len(design.arms):
        raise ValueError(f"--arms may only reorder the design's arms, {list(design.arms)}.")
    return arms


def _read_arms(
    columns: Columns, arguments: Namespace, design: Design | None
) -> tuple[pd.Series, Sequence[Hashable]]:
    named = split(arguments.arms, "--arms") if arguments.arms else []
    if design is not None:
        named = list(map(str, design.arms))
    columns.table.declared.update(named)
    labels = columns.table.factor(columns.table.find(arguments.arm, "--arm"))
    seen = list(labels.dropna().unique())
    columns.table.check_labels(arguments.arm, meant=named)
    if (respelt := [as_among(label, named) for label in seen]) != seen:
        labels = labels.astype(object).map(dict(zip(seen, respelt, strict=True)))
        seen = respelt
    if design is None:
        return labels, named or _default_order(columns, arguments, seen)
    by_text = {str(arm): arm for arm in design.arms}
    for label in seen:
        if label not in by_text:
            raise ValueError(
                f"The arm {label!r} at line {(labels == label).idxmax()} is not among the design's "
                f"arms, {list(design.arms)}. Correct it, or name them with --set arms=A,B."
            )
    arms = _design_order(arguments.arms, design) if arguments.arms else design.arms
    return labels.astype(object).map(by_text), arms


def _default_order(columns: Columns, arguments: Namespace, seen: Sequence[str]) -> list[str]:
    ordered = order_arms(seen, arguments.propensity)
    first = next((arm for arm in columns.table.label_order(arguments.arm) if arm in seen), None)
    if first and first != ordered[0] and not (arguments.reference or arguments.policy):
        columns.notes.append(
            f"The first arm, and so the reference, is {ordered[0]!r}, though the file's labels "
            f"put {first!r} first. For that, pass --reference {shlex.quote(first)}."
        )
    return ordered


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
            options[name] = _per_arm(text, f"--{name}", arms, table.columns, finding(parse))
    for name in ("groups",) if arguments.design else ("groups", "clusters"):
        if label := getattr(arguments, name):
            options[name] = columns.labels(label, f"--{name}")
            table.check_labels(label)
    for name in ("weights", "per"):
        if label := getattr(arguments, name):
            options[name] = finding(table.numbers)(label, f"--{name}")
    if arguments.by:
        labels = columns.labels(arguments.by, "--by").rename(table.find(arguments.by, "--by"))
        table.check_labels(arguments.by)
        levels = order_arms(list(labels.dropna().unique()), None)
        levels = columns.in_label_order(arguments.by, levels)
        options["by"] = labels.astype(pd.CategoricalDtype(levels))
    chances = finding(table.probabilities)
    options |= _policies(arguments.policy, arms, table.columns, columns.labels, chances)
    if arguments.order == "random":
        if columns.has("random"):
            raise ValueError("--order random is ambiguous: a column has that name. Rename it.")
        options["order"] = "random"
    elif arguments.order:
        options["order"] = finding(table.times)(arguments.order, "--order")
    return options


def _policies(
    items: Sequence[str],
    arms: Sequence[Hashable],
    names: Sequence[str],
    get_arms: Lookup,
    get_chances: Lookup,
) -> dict[str, Any]:
    """The model's ``policies``, if there are any: each an arm, a column of arms, or chances."""
    by_text = {str(arm): arm for arm in arms}

    def one(text: str) -> str | PerArm | NamedColumns:
        is_column = spelling(text, names) in names
        if text in by_text:
            if is_column:
                raise ValueError(
                    f"--policy: {text!r} is both an arm and a column. For the arm write "
                    f"NAME={text}=1, or rename the column."
                )
            return {by_text[text]: 1}
        if is_column or not {",", "="} & set(text):
            labels = get_arms(text, "--policy").astype(object)
            return labels.map(lambda label: by_text.get(str(label), label))
        return _per_arm(text, "--policy", arms, names, get_chances)

    policies = {name: one(text) for name, text in pairs(items, "--policy").items()}
    return {"policies": policies} if policies else {}


def _per_arm(
    text: str,
    flag: str,
    arms: Sequence[Hashable],
    names: Sequence[str],
    get: Lookup,
) -> str | PerArm | NamedColumns:
    """A column or a number; a list of them; or ARM=VALUE pairs."""

    def is_column(item: str) -> bool:
        return spelling(item, names) in names

    def one(item: str) -> pd.Series | float:
        value = number(item)
        return get(item, flag) if is_column(item) or value is None else value

    if flag == "--propensity" and text == "shares" and not is_column(text):
        return text
    items = [text] if is_column(text) else split(text, flag)
    if any("=" in item and not is_column(item) for item in items):
        given = pairs(items, flag, at_last=True)
        return {find_arm(label, arms, flag): one(item) for label, item in given.items()}
    values = [one(item) for item in items]
    if len(values) == 1:
        return values[0]
    if len(values) != len(arms):
        raise ValueError(
            f"{flag} lists {len(values)} items for the arms {list(arms)}. Give one for each arm, "
            "and list in --arms any that nobody was assigned."
        )
    given_columns = [value for value in values if isinstance(value, pd.Series)]
    if len(given_columns) < len(values):
        return dict(zip(arms, values, strict=True))
    # The model matches p_b to arm b by exact spelling, and would otherwise go by position.
    exact = [f"{prefix}{arm}" for prefix in ("p_", "m_", "p", "m", "") for arm in arms]
    keys = [spelling(str(value.name), exact) for value in given_columns]
    return NamedColumns(pd.concat(given_columns, axis=1, keys=keys))
