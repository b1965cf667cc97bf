"""Finds the columns that a formula names, before any of them is parsed."""

import re
from collections.abc import Callable, Sequence

import pandas as pd

from adaptrand._validation import TOKEN, read_formula

_NOT_COLUMNS = ("Treatment", "Sum", "Diff", "Helmert", "Poly", "float", "int", "str", "bool")


def _looks_like_column(name: str) -> bool:
    """For a name in Python code: ``age.group`` does, ``age.values`` and ``np.pi`` do not."""
    root, *rest = name.split(".")
    if rest:
        return root not in ("np", "pd", "contr") and not any(hasattr(pd.Series, p) for p in rest)
    return name not in _NOT_COLUMNS and not name.startswith("_quoted")


def variables(formula: str, is_column: Callable[[str], bool] = _looks_like_column) -> Sequence[str]:
    sides = read_formula(formula, is_column=is_column) if "~" in formula else ()
    return list(dict.fromkeys(name for side in sides for name in side.columns))


def outcomes(formula: str) -> Sequence[str]:
    """The columns that are outcomes as they stand, and so must hold numbers."""
    return read_formula(formula, is_column=_looks_like_column)[0].bare


def has_covariates(formula: str) -> bool:
    return bool(read_formula(formula, is_column=_looks_like_column)[1].factors)


def plain_terms(formula: str) -> set[str]:
    """The covariates that no expression reads, so that it cannot matter how they are held."""
    left, right = read_formula(formula, is_column=_looks_like_column)
    expressions = [factor for label, factor in right.factors.items() if label not in right.bare]
    computed = {name for factor in expressions for name in factor.columns}
    return set(right.bare) - computed - set(left.columns)


def respell(formula: str, find: Callable[[str], str]) -> str:
    """The formula with each column's name as ``find`` spells it."""

    def is_column(name: str) -> bool:
        try:
            return _looks_like_column(name) or ("." in name and bool(find(name)))
        except ValueError:
            return False

    def replace(token: re.Match[str]) -> str:
        before, after = formula[: token.start()], formula[token.end() :]
        if not token["bare"]:
            name = token[0][1:-1]
            if name in spelt and token["quoted"]:
                return f"`{spelt[name]}`"
            return (
                repr(spelt[name]) if name in spelt and re.search(r"\bQ\(\s*$", before) else token[0]
            )
        parts = token[0].split(".")
        # The last part of a call is the function, and that of a keyword argument its name.
        for size in range(len(parts) - bool(re.match(r"\s*(\(|=(?!=))", after)), 0, -1):
            if (name := ".".join(parts[:size])) in spelt:
                found = spelt[name] if spelt[name].isidentifier() else f"`{spelt[name]}`"
                return ".".join([found, *parts[size:]])
        return token[0]

    if "~" not in formula:
        raise ValueError(f"--formula {formula!r} has no '~'. Write 'y ~ 1' or 'y ~ age + sex'.")
    if "." in (names := variables(formula, is_column)):
        raise ValueError(f"--formula {formula!r}: name the covariates in place of '.'.")
    spelt = {name: find(name) for name in names}
    return TOKEN.sub(replace, formula)
