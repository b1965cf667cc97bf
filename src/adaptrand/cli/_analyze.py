"""``adaptrand analyze``: from flags and a file to a fitted model."""

from argparse import Namespace
from collections.abc import Hashable, Sequence
from typing import Any

from adaptrand.cli._arms import find_arm, read_contrast
from adaptrand.cli._estimators import fit_settings, read_settings
from adaptrand.cli._explicit import ChoiceInFlags
from adaptrand.cli._formula import has_covariates
from adaptrand.cli._from_experiment import from_experiment
from adaptrand.cli._from_file import from_file
from adaptrand.cli._output import Output, is_database
from adaptrand.cli._report import report
from adaptrand.cli._values import pairs
from adaptrand.cli._wording import as_flag


def analyze(arguments: Namespace) -> None:
    output = Output(arguments, "text", arguments.file, arguments.design)
    is_experiment = is_database(arguments.file)
    read = from_experiment if is_experiment else from_file
    model = read(arguments, read_settings(arguments))
    formula = arguments.formula
    if model.choice is not None:
        model.choice = ChoiceInFlags.of(model.choice, arguments, is_experiment)
        formula = model.choice.formula
    if arguments.interact is not None and formula and not has_covariates(formula):
        flag = as_flag("interact", negated=not arguments.interact)
        raise ValueError(
            f"{flag} is for the slopes of covariates, and there are none. Leave it out."
        )
    terms = read_terms(arguments, model.arms)
    results = model.fit(**terms, effect=arguments.effect, **fit_settings(arguments, model))
    report(results, arguments, output)


def read_terms(arguments: Namespace, arms: Sequence[Hashable]) -> dict[str, Any]:
    """The ``contrast`` and ``reference`` of a fit."""
    policies = list(pairs(arguments.policy, "--policy"))
    compared = policies or arms
    kind = "a policy" if policies else "an arm"
    contrast = read_contrast(arguments.contrast, compared, kind)
    reference = arguments.reference and find_arm(arguments.reference, compared, "--reference", kind)
    return {"contrast": contrast, "reference": reference}
