"""The commands that run an experiment: init, assign, record, export and verify."""

import re
import shlex
from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from adaptrand._escape import safe_csv
from adaptrand._validation import suggest
from adaptrand.cli._columns import has_text_levels, reading, text_columns
from adaptrand.cli._dates import date_kind
from adaptrand.cli._interim import read_plan
from adaptrand.cli._messages import printable, say
from adaptrand.cli._outcomes import typed_outcome
from adaptrand.cli._output import Output, render
from adaptrand.cli._values import (
    number,
    pairs,
    read_design,
    require_number,
    spelling,
    split,
    whole_or_text,
)
from adaptrand.designs import Clustered, Design
from adaptrand.experiment import Experiment, Types
from adaptrand.files import ISO_DATE, SHORT_DATE, RespellingError

_SAFE = "The assignment is safe: repeat the command to get the same arms."
_LEVELS_SHOWN = 20


def init(arguments: Namespace) -> None:
    design = read_design(
        arguments.design, arguments.set, arguments.clusters, arguments.cluster_size
    )
    levels = _read_levels(arguments.levels, design)
    plan = read_plan(arguments)
    Experiment.create(
        design,
        arguments.file,
        rng=arguments.seed,
        levels=levels or None,
        check_spelling=arguments.check_spelling,
        plan=plan,
    ).close()
    if arguments.seed is not None:
        say(
            "warning", "Whoever knows --seed can foresee assignments. Leave it out of a real trial."
        )
    print(printable(f"Created {arguments.file} with {design.describe()}."), flush=True)
    if plan is not None:
        better = "Higher" if plan.higher_is_better else "Lower"
        print(f"{better} outcomes count as better. For one comparison, the boundaries are:")
        print(render(plan.boundaries.round(6), "text"), flush=True)


def _read_levels(items: Sequence[str], design: Design) -> dict[str, list[int | str]]:
    levels = {}
    inner = design.design if isinstance(design, Clustered) else design
    for given, text in pairs(items, "--levels").items():
        name = spelling(given, _known_names(design, {}))
        listed = split(text, f"--levels {given}")
        # Levels are text, unless the design looks them up among numbers.
        numbers = getattr(inner, "by", None) == name and not has_text_levels(design, name)
        levels[name] = [whole_or_text(item) if numbers else item for item in listed]
    return levels


def assign(arguments: Namespace) -> None:
    output = Output(arguments, "text", arguments.file, arguments.table)
    _require_one_source(arguments, "a file of units", "set")
    with Experiment.open(arguments.file) as experiment:
        types = experiment.covariate_types()
        kinds = _as_typed(types)
        declared = {
            name: "text" if any(isinstance(level, str) for level in levels) else None
            for name, levels in experiment.declared_levels.items()
        }
        for name in text_columns(arguments):
            if (kind := kinds.get(spelling(name, list(kinds)))) not in (None, "text"):
                raise ValueError(f"--text: earlier units fixed the type of {name!r} as {kind}.")
        read = _units_from_flags if arguments.table is None else _units_from_file
        ids, exog = read(arguments, experiment, kinds, declared)
        plan = experiment.assign(ids, exog, confirm=arguments.confirm, dry_run=arguments.dry_run)
        if arguments.dry_run:
            _report_new_levels(plan)
            counts = f"{len(plan)} would be assigned, and {len(ids) - len(plan)} already are"
            say("note", f"Nothing was stored. Of these units, {counts}.")
            if not types and len(exog.columns):
                say("note", f"The covariates would be: {_listed_types(plan.attrs['types'])}.")
            output.write_table(plan)
            return
        try:
            _report_new_levels(plan)
            if not types and (types := experiment.covariate_types()):
                listed = _listed_types(types)
                design = experiment.design
                uses = " The design uses them all." * (
                    design.traits.takes_exog and not design.covariates
                )
                say("note", f"From now on every unit has these covariates: {listed}.{uses}")
            output.write_table(plan[["id", "arm"]] if arguments.arm_only else plan)
        except BaseException as error:
            error.add_note(_SAFE)
            raise


def _as_typed(types: Types) -> Types:
    return {name: "number" if kind == "coded" else kind for name, kind in types.items()}


def read_one_unit(items: Sequence[str], experiment: Experiment) -> dict[str, object]:
    """From ``--set``, any of the covariates."""
    design = experiment.design
    kinds = _as_typed(experiment.covariate_types())
    exog: dict[str, object] = {}
    for given, text in pairs(items, "--set").items():
        name = spelling(given, _known_names(design, kinds))
        kind = kinds.get(name) or ("text" if has_text_levels(design, name) else None)
        exog[name] = _covariate(text, kind, f"--set {name}")
    return exog


def _listed_types(types: Types) -> str:
    return ", ".join(f"{name} ({kind or 'blank'})" for name, kind in types.items())


def _report_new_levels(plan: pd.DataFrame) -> None:
    for name, levels in plan.attrs["new_levels"].items():
        more = f" and {len(levels) - _LEVELS_SHOWN:,} more" * (len(levels) > _LEVELS_SHOWN)
        shown = ", ".join(map(repr, levels[:_LEVELS_SHOWN]))
        say("note", f"New level{'s' * (len(levels) > 1)} of {name!r}: {shown}{more}.")


def _require_one_source(arguments: Namespace, what: str, *flags: str) -> None:
    if (arguments.table is None) == (arguments.id is None):
        raise ValueError(f"Give either {what} or --id.")
    for flag in flags:
        if arguments.table is not None and getattr(arguments, flag):
            raise ValueError(f"--{flag} goes with --id, not with {what}.")


def _known_names(design: Design, kinds: Types) -> list[str]:
    cluster = design.traits.cluster
    return list(kinds or map(str, design.covariates or ([] if cluster is None else [cluster])))


def _uses(design: Design, name: str) -> bool:
    named = design.covariates
    return design.traits.takes_exog and (named is None or name in map(str, named))


def _units_from_file(
    arguments: Namespace, experiment: Experiment, kinds: Types, declared: Types
) -> tuple[pd.Series, pd.DataFrame]:
    design = experiment.design
    known = list(dict.fromkeys([*_known_names(design, kinds), *declared]))
    with reading(arguments.table, arguments, [arguments.id_column, *known]) as columns:
        table = columns.table
        ids = columns.labels(arguments.id_column, "--id-column", ids=True)
        others = [c for c in table.columns if c != table.find(arguments.id_column, "--id-column")]
        chosen = list(kinds) or others
        if arguments.covariates is not None:
            chosen = split(arguments.covariates, "--covariates") if arguments.covariates else []
        names = dict.fromkeys([*(spelling(name, known) for name in chosen), *known])
        exog = {}
        for name in names:
            kind = kinds.get(name) or declared.get(name)
            is_open = not kind and name != design.traits.cluster
            if is_open and columns.holds_dates(name, "covariates"):
                has_order = bool(arguments.date_order)
                kind = date_kind(columns, name, design, _uses(design, name), has_order)
            try:
                exog[name] = columns.covariate(name, "covariates", kind, design)
            except RespellingError:
                if experiment.check_spelling and not (name in declared or _uses(design, name)):
                    raise
                # The experiment decides, as it knows which spellings are stored or confirmed.
                exog[name] = columns.labels(name, "covariates", ids=True)
        used = {table.find(name, "covariates") for name in names}
        if unused := [name for name in others if name not in used]:
            columns.notes.append(f"These columns are not stored: {', '.join(unused)}.")
    return ids, pd.DataFrame(exog, index=ids.index)


def _units_from_flags(
    arguments: Namespace, experiment: Experiment, kinds: Types, declared: Types
) -> tuple[list[str], pd.DataFrame]:
    design = experiment.design
    if arguments.covariates is not None:
        raise ValueError("--covariates chooses among a file's columns. With --id, use --set.")
    known = list(dict.fromkeys([*_known_names(design, kinds), *declared]))
    given = pairs(arguments.set, "--set")
    values = {spelling(name, known): text for name, text in given.items()}
    if len(values) < len(given):
        raise ValueError("--set gives a covariate twice, in different letter cases. Give it once.")
    as_text = [spelling(name, list(values)) for name in text_columns(arguments)]
    for flag, names, valid in (("--text", as_text, values), ("--set", values, kinds or values)):
        for name in names:
            if name not in valid:
                raise ValueError(f"{flag}: no covariate {name!r}. {suggest(name, list(valid))}")
    if absent := [name for name in known if name not in values]:
        raise ValueError(f"Every unit needs {absent[0]!r}. Add --set {absent[0]}=VALUE.")
    exog = {}
    for name, text in values.items():
        default = "text" if name in as_text or has_text_levels(design, name) else None
        kind = kinds.get(name) or declared.get(name) or default
        if arguments.date_order and kind in (None, "time"):
            text = _as_iso_date(text, arguments.date_order)
        exog[name] = [_covariate(text, kind, f"--set {name}")]
    return [arguments.id], pd.DataFrame(exog, index=[0])


def _as_iso_date(text: str, order: str) -> str:
    if not (match := SHORT_DATE.fullmatch(text)):
        return text
    part = dict(zip("ymd" if len(match[1]) == 4 else order, match.groups(), strict=True))
    return f"{part['y']}-{part['m']:0>2}-{part['d']:0>2}" if len(part["y"]) == 4 else text


def _covariate(text: str, kind: str | None, flag: str) -> str | float | pd.Timestamp | None:
    if not text or (kind != "text" and text in ("NA", ".")):
        return None
    if kind is None:
        # 007 and 1/2 are more likely codes than quantities.
        is_number = number(text) is not None and not re.match(r"0\d|.*/", text)
        kind = "number" if is_number else "time" if ISO_DATE.fullmatch(text) else "text"
    if kind == "time":
        if not ISO_DATE.fullmatch(text) or pd.isna(time := pd.to_datetime(text, errors="coerce")):
            raise ValueError(f"{flag}: {text!r} is not a time. Write one such as 2026-03-31.")
        return time
    return require_number(text, flag) if kind == "number" else text


def record(arguments: Namespace) -> None:
    _require_one_source(arguments, "a file of outcomes", "y", "withdraw")
    if arguments.id is not None and arguments.y is None and not arguments.withdraw:
        raise ValueError("--id needs the unit's outcome, --y, or --withdraw.")
    with Experiment.open(arguments.file) as experiment:
        if arguments.withdraw:
            print(f"{experiment.withdraw(arguments.id).corrected} withdrawn.", flush=True)
            return
        if arguments.table is None:
            ids, y = pd.Series([arguments.id]), pd.Series([typed_outcome(arguments)])
        else:
            expected = [arguments.id_column, arguments.y_column]
            with reading(arguments.table, arguments, expected) as columns:
                ids = columns.labels(arguments.id_column, "--id-column", ids=True)
                name = columns.table.find(arguments.y_column, "--y-column")
                y = columns.table.outcome(name, arguments.event, partial=True)
        given = y.notna()
        new, corrected, unchanged = experiment.record(ids[given], y[given])
    counts = f"{new} new, {corrected} corrected, {unchanged} unchanged"
    print(f"{counts}, {(~given).sum()} blank and so skipped.", flush=True)


def export(arguments: Namespace) -> None:
    output = Output(arguments, "csv", arguments.file)
    with Experiment.open(arguments.file) as experiment:
        table = experiment.outcomes() if arguments.outcomes else experiment.log()
        output.write_table(table)
        if output.format in ("csv", "xlsx", "parquet") and not arguments.outcomes:
            say("note", f"Analyse this log with {shlex.join(_analysis_flags(experiment, table))}")
            if (cluster := experiment.design.traits.cluster) is not None:
                flag = shlex.join(["--clusters", str(cluster)])
                dim = "add it" if experiment.design.traits.blocked else "do the same"
                say("note", f"For lin, put {flag} in place of any --groups; for dim, {dim}.")


def _analysis_flags(experiment: Experiment, log: pd.DataFrame) -> list[str]:
    """What a CSV file cannot say for itself: the arms' order, the groups and the types."""

    def listed(names: Sequence[str]) -> str:
        return safe_csv([["", *names]])[1:].rstrip("\n")

    probabilities = listed([f"p_{arm}" for arm in experiment.arms])
    flags = ["--arm", "arm", "--propensity", probabilities]
    if len(experiment.changes()):
        flags.append("--concurrent")
    if not log["group"].is_unique:
        flags += ["--groups", "group"]
    types = experiment.covariate_types()
    if text := [name for name in types if types[name] in ("text", "coded")]:
        flags += ["--text", listed(text)]
    return flags


def verify(arguments: Namespace) -> int:
    with Experiment.open(arguments.file) as experiment:
        checked = experiment.verify()
    if checked.ok:
        print(checked, flush=True)
        return 0
    print(render(checked.mismatches, "text"), flush=True)
    say("error", "The record disagrees with a replay of the design.")
    return 1
