"""Finds the columns that a formula names, before any of them is parsed."""

import keyword
import re
from collections.abc import Callable, Sequence

# formulaic's own list leaves out columns that share a name with a transform, such as "center".
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)`|'[^']*'|"[^"]*"|"""
    r"(?<![\w.])(?!np\.|contr\.)(?P<bare>[^\W\d][\w.]*)(?![\w.]|\s*\(|\s*=(?!=))"
)
_CODINGS = ("Treatment", "Sum", "Diff", "Helmert", "Poly")


def _name(token: re.Match[str]) -> str | None:
    bare = token["bare"]
    inside_call = token.string.count("(", 0, token.start()) > token.string.count(
        ")", 0, token.start()
    )
    if bare and inside_call and (keyword.iskeyword(bare) or bare in _CODINGS):
        return None
    return token["quoted"] or bare


def variables(formula: str) -> Sequence[str]:
    return list(dict.fromkeys(filter(None, map(_name, _TOKEN.finditer(formula)))))


def respell(formula: str, find: Callable[[str], str]) -> str:
    """The formula with each column's name as ``find`` spells it."""

    def replace(token: re.Match[str]) -> str:
        if (name := _name(token)) is None or (found := find(name)) == name:
            return token[0]
        return found if found.isidentifier() else f"`{found}`"

    if "~" not in formula:
        raise ValueError(f"--formula {formula!r} has no '~'. Write 'y ~ 1' or 'y ~ age + sex'.")
    if re.search(r"[~+]\s*\.\s*($|[-+])", formula):
        raise ValueError(f"--formula {formula!r}: name the covariates in place of '.'.")
    return _TOKEN.sub(replace, formula)
