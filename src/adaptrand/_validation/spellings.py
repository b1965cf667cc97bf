"""Labels that look like two spellings of one, and are commonly two."""

import re

# Each gene has two letters, whose case tells the alleles apart: Aa, AaBb, A/a.
_GENOTYPE = re.compile(r"(?:([a-z])/?\1[ ,;]?)+", re.IGNORECASE)
_VERSION = re.compile(r"(\d+\.\d*[1-9])0*")
# A full stop may be stray, but nobody types these by accident.
_EMPHASIS = re.compile(r"(?:\.{2,}|\N{HORIZONTAL ELLIPSIS}|[!?]+)$")


def are_told_apart(one: str, other: str) -> bool:
    """Whether they are genotypes (AA, Aa), versions (1.1, 1.10) or wordings (More, More...)."""
    if _GENOTYPE.fullmatch(one) and _GENOTYPE.fullmatch(other):
        return one.lower() == other.lower()
    versions = _VERSION.fullmatch(one), _VERSION.fullmatch(other)
    if versions[0] and versions[1]:
        return versions[0][1] == versions[1][1]
    return _emphasis(one) != _emphasis(other)


def _emphasis(text: str) -> str:
    found = _EMPHASIS.search(text)
    return found[0].replace("\N{HORIZONTAL ELLIPSIS}", "...") if found else ""
