"""What goes to standard error: one line each, in terms of flags and not of Python."""

import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_KEYWORDS = (
    "allocation|arms|bonferroni|contrast|cov_type|groups|learner|missing_exog|missing|order"
    "|predictions|propensity|reference|start|use_t|weights"
)
_PHRASES = {
    "smaller blocks with groups=": "smaller blocks (a file for each assign; --groups in analyze)",
    "pass candidates=": "give the design --set candidates=N",
    "with covariates=.": "with --set covariates=A,B.",
    "as covariates=[...], or pass them as design_exog=": "with --set covariates=A,B",
    "the design covariates=()": "--set covariates=",
    "pass {arm: column}": "pass --propensity ARM=COLUMN",
    "as design_exog=": "with --set covariates=A,B",
    "another cov_type": "another --cov-type",
    "astype('category')": "--text",
    " with pandas.cut": "",
    "design.propensities(...) as propensity": "its probabilities with --propensity",
    "a mapping from arm to column": "ARM=COLUMN pairs",
    "a mapping such as": "a pair such as",
    "exog column": "the covariate",
    "Pass them as exog": "Give them as columns of the units' file, or with --set",
    "exog has": "the input has",
    "endog": "the outcome",
    "ids is": "the id is",
    "row 0 and every other row": "every line",
}
_PAIR = r"""('[^']*'|"[^"]*"|[\w.-]+): (column|[\d.]+)"""
_TERMS = re.compile(
    rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    rf"|(?<![\w-])(?P<keyword>{_KEYWORDS})="
    r"(?:'(?P<word>[\w-]+)'|(?P<switch>True|False)|(?=(?P<more>[\w\[{]))|)"
    rf"|\{{(?P<pairs>{_PAIR}(?:, {_PAIR})*)\}}"
    r"|\brow \d+ \(index (?P<id>'[^']*'|\d+)\)"
    r"|\brow (?P<position>\d+)\b"
    rf"|^(?P<subject>{_KEYWORDS}|formula|alpha|folds)(?=:| must| applies)"
    # Users' labels are quoted, and are passed over.
    r"|(?<!\w)'[^']*'(?!\w)"
)


def _translate(match: re.Match[str]) -> str:
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if name := match["keyword"] or match["subject"]:
        flag = "--" + name.replace("_", "-")
        if match["switch"] == "False":
            return f"no {flag}"
        return f"{flag} {match['word'] or ''}" if match["word"] or match["more"] else flag
    if match["pairs"]:
        pairs = re.findall(_PAIR, match["pairs"])
        bare = ((arm[1:-1] if arm[0] in "'\"" else arm, value) for arm, value in pairs)
        return shlex.quote(",".join(f"{arm}={value.upper()}" for arm, value in bare))
    if match["id"]:
        return f"unit {match['id']}"
    if match["position"]:
        return f"unit number {int(match['position']) + 1}"
    return match[0]


def in_shell_terms(message: str) -> str:
    """A message of the library, with flags in place of keywords."""
    return _TERMS.sub(_translate, message)


@contextmanager
def translated_errors(*, one_unit: bool = False) -> Iterator[None]:
    """``one_unit`` is for a unit that was given by flags, and so has no row."""
    try:
        yield
    except (ValueError, TypeError) as error:
        message = (
            re.sub(r", at row 0,| at row 0\b( \(index '.*?'\))?", "", str(error))
            if one_unit
            else str(error)
        )
        raise ValueError(in_shell_terms(message)) from error


def describe(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted."
    if isinstance(error, MemoryError):
        return "There is not enough memory."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    return f"Unexpected {type(error).__name__}: {error}"


def printable(text: str) -> str:
    """Text that cannot start a line or command a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(kind: str, message: str) -> None:
    # formulaic colours the part of a formula that it cannot read.
    line = re.sub(r"\s*\n\s*", " ", re.sub(r"\x1b\[[\d;]*m", "", message)).strip()
    print(f"adaptrand: {kind}: {printable(line)}", file=sys.stderr)
