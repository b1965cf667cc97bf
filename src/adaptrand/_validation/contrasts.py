"""Reads contrasts of the arm means, and hypotheses about the contrasts."""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation.arguments import input_error, plain, require_choice, suggest
from adaptrand._validation.foreign import is_foreign_table, to_pandas
from adaptrand._validation.wording import called
from adaptrand.exceptions import InputError

_MAX_COEFFICIENTS = 2**26


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The matrix C, a name for each row, and what they estimate in words."""

    matrix: FloatArray
    names: list[str]
    estimand: str
    stems: list[str] | None = None  # with subgroups, each row's name without its own


def read_contrasts(contrast: Any, reference: Any, arms: Sequence[Hashable]) -> Contrasts:
    if contrast is None:
        base = 0 if reference is None else _position(reference, arms, "reference")
        pairs = [(base, z) for z in range(len(arms)) if z != base]
        return _differences(pairs, arms, f"average effect against arm {arms[base]}")
    if reference is not None:
        remedy = "Pass one or the other."
        raise input_error("reference", f"applies only to the default contrast. {remedy}")
    if isinstance(contrast, str):
        if contrast == "means":
            return Contrasts(np.eye(len(arms)), [f"mean[{a}]" for a in arms], "mean of each arm")
        if contrast == "average":
            matrix = np.full((1, len(arms)), 1 / len(arms))
            return Contrasts(matrix, ["average"], "average of the arm means")
        if contrast == "pairwise":
            _require_few(len(arms) * (len(arms) - 1) // 2, arms)
            pairs = list(combinations(range(len(arms)), 2))
            return _differences(pairs, arms, "average effect for each pair of arms")
        require_choice(contrast, "contrast", ["means", "average", "pairwise"])

    # Labelled coefficients are matched by label, never by position.
    if is_foreign_table(contrast):
        contrast = to_pandas(contrast, "contrast")
    if isinstance(contrast, pd.Series):
        contrast = {"c0" if contrast.name is None else contrast.name: contrast}
    elif isinstance(contrast, pd.DataFrame):
        contrast = contrast.to_dict("index")
    if isinstance(contrast, Mapping):
        _require_few(len(contrast), arms)
        rows = [_coefficients(name, row, arms) for name, row in contrast.items()]
        matrix = _read_matrix(rows, "contrast", arms)
        names = [str(name) for name in contrast]
    else:
        matrix = _read_matrix(contrast, "contrast", arms)
        names = [f"c{j}" for j in range(len(matrix))]
    return Contrasts(matrix, names, "given combinations of the arm means")


def _require_few(n_terms: int, arms: Sequence[Hashable]) -> None:
    if n_terms * len(arms) > _MAX_COEFFICIENTS:
        raise input_error(
            "contrast",
            f"has {n_terms:,} terms in the {len(arms):,} values of arm, and the limit on "
            f"their product is {_MAX_COEFFICIENTS:,}. Check that arm is no identifier, or leave "
            f"out {called('contrast')} to compare each arm with the reference.",
        )


def _position(arm: Any, arms: Sequence[Hashable], name: str) -> int:
    if plain(arm) not in arms:
        problem = f"{called(name)}: {plain(arm)!r} is not an arm. {suggest(arm, arms)}"
        raise InputError(problem, name.partition("[")[0])
    return arms.index(plain(arm))


def _differences(pairs: list[tuple[int, int]], arms: Sequence[Hashable], what: str) -> Contrasts:
    matrix = np.zeros((len(pairs), len(arms)))
    for row, (base, other) in zip(matrix, pairs, strict=True):
        row[base], row[other] = -1, 1
    return Contrasts(matrix, [f"{arms[other]} vs {arms[base]}" for base, other in pairs], what)


def _coefficients(name: Any, row: Any, arms: Sequence[Hashable]) -> list[Any]:
    if not isinstance(row, Mapping | pd.Series):
        raise TypeError(
            f"contrast[{name!r}] must map arms to coefficients, as in "
            f"{{'effect': {{{arms[1]!r}: 1, {arms[0]!r}: -1}}}}."
        )
    coefficients = [0] * len(arms)
    for arm, value in row.items():
        coefficients[_position(arm, arms, f"contrast[{name!r}]")] = value
    return coefficients


def _read_matrix(values: Any, name: str, columns: Sequence[Any]) -> FloatArray:
    expected = f"a number for each of {list(columns)[:12]} in every row"
    try:
        matrix = np.array(values, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise input_error(name, f"must have {expected}.") from None
    if matrix.shape[1:] != (len(columns),) or len(matrix) == 0:
        raise input_error(name, f"has shape {matrix.shape}, but it must have {expected}.")
    bad = np.logical_not(np.isfinite(matrix).all(axis=1) & matrix.any(axis=1))
    if bad.any():
        raise InputError(f"Row {np.argmax(bad)} of {name} must be finite and not all 0.", name)
    return matrix


def read_hypothesis(hypothesis: Any, names: list[str]) -> tuple[FloatArray, FloatArray]:
    """R and q of the hypothesis R params = q, in the forms that statsmodels takes."""
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    values: Any = 0.0
    if isinstance(hypothesis, list | tuple) and {type(h) for h in hypothesis} == {str}:
        hypothesis, values = _parse(", ".join(hypothesis), names)
    elif isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
        hypothesis, values = hypothesis
    if is_foreign_table(hypothesis):
        hypothesis = to_pandas(hypothesis, "r_matrix")
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame):
        if set(hypothesis.columns) != set(names):
            raise input_error("r_matrix", f"must be labelled by the parameters {names}.")
        hypothesis = hypothesis[names]
    matrix = _read_matrix(hypothesis, "r_matrix", names)
    values = np.asarray(values, dtype=np.float64).ravel()
    if len(values) not in (1, len(matrix)) or not np.isfinite(values).all():
        raise input_error("q", f"must be one finite number, or one for each of {len(matrix)} rows.")
    return matrix, np.broadcast_to(values, len(matrix))


def _parse(text: str, names: list[str]) -> tuple[FloatArray, FloatArray]:
    # Names such as "b vs a" are not identifiers, so stand-ins take their place.
    stand_ins = {name: f"_p{j}_" for j, name in enumerate(names)}
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(?<![\w.])`?({choices})`?(?![\w.])"
    rewritten = re.sub(pattern, lambda match: stand_ins[match[1]], text)
    variables = list(stand_ins.values())
    rows = []
    try:
        for equation in rewritten.split(","):
            sides = equation.split("=") if "=" in equation else [equation, "0"]
            trees = [ast.parse(side.strip(), mode="eval").body for side in sides]
            rows += [a - b for a, b in pairwise(_affine(tree, variables) for tree in trees)]
    except (SyntaxError, ValueError):
        raise InputError(
            f"Cannot read the hypothesis {text!r}. Write linear equations in the parameters "
            f"{names[:12]}, such as '{names[0]} = 0', with commas between them.",
            "r_matrix",
        ) from None
    table = np.array(rows)
    return table[:, :-1], -table[:, -1]


def _affine(node: ast.expr, variables: list[str]) -> FloatArray:
    """An expression's coefficient on each variable, then its constant."""
    terms = np.zeros(len(variables) + 1)
    match node:
        case ast.Name(id=name):
            terms[variables.index(name)] = 1
            return terms
        case ast.Constant(value=int(number) | float(number)):
            terms[-1] = number
            return terms
        case ast.Call(func=ast.Name(id="log"), args=[ast.Constant(value=int(x) | float(x))]) if (
            x > 0
        ):
            terms[-1] = np.log(x)
            return terms
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _affine(operand, variables)
        case ast.BinOp(op=op):
            left, right = _affine(node.left, variables), _affine(node.right, variables)
            if isinstance(op, ast.Add | ast.Sub):
                return left + right if isinstance(op, ast.Add) else left - right
            if isinstance(op, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(op, ast.Mult) and not right[:-1].any():
                return left * right[-1]
            if isinstance(op, ast.Div) and not right[:-1].any() and right[-1] != 0:
                return left / right[-1]
    raise ValueError("not linear")
