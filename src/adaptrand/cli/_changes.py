"""The commands that change an experiment's arms, and show their probabilities."""

from argparse import Namespace

from adaptrand.cli._arms import as_among, find_arm
from adaptrand.cli._experiments import read_one_unit
from adaptrand.cli._messages import printable
from adaptrand.cli._output import Output
from adaptrand.cli._values import whole_or_text
from adaptrand.experiment import Experiment


def close_arm(arguments: Namespace) -> None:
    with Experiment.open(arguments.file) as experiment:
        experiment.close_arm(find_arm(arguments.label, experiment.arms, "ARM"))
        _announce(experiment, "Closed")


def open_arm(arguments: Namespace) -> None:
    with Experiment.open(arguments.file) as experiment:
        arms = experiment.arms
        known = {str(arm): arm for arm in arms}
        label = as_among(arguments.label, known)
        are_numbers = all(isinstance(arm, int) for arm in arms)
        new = whole_or_text(label) if are_numbers else label
        like = arguments.like and find_arm(arguments.like, arms, "--like")
        experiment.open_arm(known.get(label, new), like=like)
        _announce(experiment, "Opened")


def _announce(experiment: Experiment, verb: str) -> None:
    change = experiment.changes().iloc[-1]
    print(printable(f"{verb} the arm {change['arm']!r}, after {change['n']:,} units."), flush=True)


def probabilities(arguments: Namespace) -> None:
    output = Output(arguments, "text", arguments.file)
    with Experiment.open(arguments.file) as experiment:
        chances = experiment.probabilities(read_one_unit(arguments.set, experiment))
    output.write_table(chances.reset_index())
