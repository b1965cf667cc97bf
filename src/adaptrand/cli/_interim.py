"""``adaptrand monitor``, and the flags of a plan of interim looks."""

from argparse import Namespace
from typing import Any

from adaptrand.cli._analyze import read_terms
from adaptrand.cli._estimators import fit_settings, read_settings
from adaptrand.cli._from_experiment import read_for_experiment
from adaptrand.cli._from_file import from_file
from adaptrand.cli._output import Output, is_database
from adaptrand.cli._report import report_looks
from adaptrand.cli._values import number, split, whole_or_text
from adaptrand.experiment import Experiment
from adaptrand.inference import InterimReport
from adaptrand.monitoring import InterimPlan

_OF_A_PLAN = ("alpha", "alternative", "spending", "futility", "benefit")


def read_plan(arguments: Namespace) -> InterimPlan | None:
    flags = {name: getattr(arguments, name) for name in _OF_A_PLAN}
    given = {name: value for name, value in flags.items() if value is not None}
    if arguments.looks is None:
        if given:
            raise ValueError(f"--{next(iter(given))} is part of a plan. Give its --looks too.")
        return None
    if arguments.spending is not None and (gamma := number(arguments.spending)) is not None:
        given["spending"] = gamma
    return InterimPlan(_sizes(arguments.looks, "--looks"), **given)


def _sizes(text: str, flag: str) -> list[Any]:
    """Whatever is no whole number is left for the plan to refuse."""
    return [whole_or_text(item) for item in split(text, flag)]


def monitor(arguments: Namespace) -> None:
    output = Output(arguments, "text", arguments.file, arguments.design)
    looks = {
        "effect": arguments.effect,
        "at": None if arguments.at is None else _sizes(arguments.at, "--at"),
        "final": arguments.final,
        "pending": arguments.pending,
    }
    take = _of_experiment if is_database(arguments.file) else _of_file
    report_looks(take(arguments, read_plan(arguments), looks), output)


def _of_experiment(
    arguments: Namespace, plan: InterimPlan | None, looks: dict[str, Any]
) -> InterimReport:
    with Experiment.open(arguments.file) as experiment:
        formula, options = read_for_experiment(arguments, experiment, read_settings(arguments))
        options |= read_terms(arguments, options.get("arms", experiment.arms))
        options |= fit_settings(arguments, None) | looks
        return experiment.monitor(formula, estimator=arguments.estimator, plan=plan, **options)


def _of_file(
    arguments: Namespace, plan: InterimPlan | None, looks: dict[str, Any]
) -> InterimReport:
    if plan is None:
        raise ValueError("A data file needs its plan: --looks, such as --looks 200,400,600.")
    # The looks judge the gaps, since later units may rightly have no outcome yet.
    model = from_file(arguments, read_settings(arguments) | {"missing": "drop"})
    terms = read_terms(arguments, model.arms)
    return model.monitor(plan, **terms, **fit_settings(arguments, model), **looks)
