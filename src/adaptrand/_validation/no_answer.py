"""Labels that say that there was no answer."""

import re

_NO_ANSWER = re.compile(
    r"\b(missing|refus|declined|unknown|unsure|do(n.?t| not) know|no (answer|response|data)|"
    r"not (sure|known|applicable|available|answered|asked|assessed|done|recorded|stated)|"
    r"prefer not|inapplicable|skipped|lost to follow|(n/?a|dk)$)",
    re.IGNORECASE,
)


def may_be_missing_code(text: str) -> bool:
    """Such as -99 or 999."""
    return re.fullmatch(r"-9+|99+", text) is not None


def means_missing(label: str) -> bool:
    return bool(_NO_ANSWER.search(label))
