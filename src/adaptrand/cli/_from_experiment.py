"""The model of an experiment file."""

from argparse import Namespace
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from adaptrand._validation import column
from adaptrand.cli._arms import design_order
from adaptrand.cli._formula import respell
from adaptrand.cli._per_arm import read_per_arm, read_policies
from adaptrand.cli._values import column_names, spelling
from adaptrand.experiment import ESTIMATORS, Experiment
from adaptrand.inference import Model

_KNOWN_TO_EXPERIMENT = ("arm", "propensity", "design", "set", "groups", "order", "text")
_OF_OTHER_ESTIMATORS = ("folds", "bonferroni", "allocation", "decay")


def from_experiment(arguments: Namespace, options: dict[str, Any]) -> Model:
    with Experiment.open(arguments.file) as experiment:
        formula, options = read_for_experiment(arguments, experiment, options)
        return experiment.model(formula, estimator=arguments.estimator, **options)


def read_for_experiment(
    arguments: Namespace, experiment: Experiment, options: dict[str, Any]
) -> tuple[str | None, dict[str, Any]]:
    """The formula, and ``options`` with those that name the log's columns."""
    _refuse_flags(arguments)
    log = experiment.log().set_index("id")
    arms: Sequence[Hashable] = experiment.arms
    if log.empty:
        raise ValueError(f"{arguments.file} has no units yet. Run 'adaptrand assign' first.")
    names = list(log.columns)

    def get(name: str, flag: str) -> pd.Series:
        return column(log, spelling(name, names), flag)

    def find(name: str, flag: str) -> str:
        return str(get(name, flag).name)

    if arguments.arms:
        options["arms"] = arms = design_order(arguments.arms, arms)
    for name in ("weights", "clusters", "by", "per"):
        if label := getattr(arguments, name):
            options[name] = get(label, f"--{name}")
    if arguments.strata:
        strata = column_names(arguments.strata, "--strata", find)
        options["strata"] = strata if len(strata) > 1 else strata[0]
    if arguments.predictions:
        options["predictions"] = read_per_arm(
            arguments.predictions, "--predictions", arms, names, get
        )
    options |= read_policies(arguments.policy, arms, names, get, get)
    formula = arguments.formula
    if formula is not None:
        formula = respell(formula, lambda name: find(name, "--formula"))
    return formula, options


def _refuse_flags(arguments: Namespace) -> None:
    for name in _KNOWN_TO_EXPERIMENT:
        if getattr(arguments, name):
            raise ValueError(f"An experiment file needs no --{name}. Leave it out.")
    if arguments.event or arguments.missing_codes:
        raise ValueError(
            "An experiment file holds its outcomes as numbers. Give --event and --missing-codes "
            "to 'adaptrand record'."
        )
    others = [f"--{name}" for name in _OF_OTHER_ESTIMATORS if getattr(arguments, name) is not None]
    if arguments.estimator not in ESTIMATORS:
        others = [arguments.estimator]
    if others:
        raise ValueError(
            f"An experiment file is analysed by auto, aipw, ipw, lin or dim. For {others[0]}, "
            "run 'adaptrand export' and analyse the CSV file."
        )
