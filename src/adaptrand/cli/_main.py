"""Runs one command, and turns whatever goes wrong into a message and a status."""

import os
import sys
import warnings
from collections.abc import Sequence

from adaptrand._validation import worded_by
from adaptrand.cli._messages import announcing_waits, describe, say
from adaptrand.cli._parser import parse
from adaptrand.cli._wording import ShellWording

_FAILED, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``adaptrand`` with these arguments, by default the process's, and return its status."""
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say("warning", str(message))

    try:
        arguments = parse(argv)
        wording = ShellWording(vars(arguments), getattr(arguments, "id", None) is not None)
        with worded_by(wording), announcing_waits(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            return int(arguments.run(arguments) or 0)
    except SystemExit as stop:
        return int(stop.code or 0)
    except (Exception, KeyboardInterrupt) as error:
        say("error", " ".join([describe(error), *getattr(error, "__notes__", [])]))
        if isinstance(error, OSError):
            _abandon_unwritten_output()
        if isinstance(error, BrokenPipeError):
            return _BROKEN_PIPE
        return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _FAILED


def _abandon_unwritten_output() -> None:
    # Python would try again on exit, and print that failure too.
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
