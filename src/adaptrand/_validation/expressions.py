"""One Python expression of a formula: the columns that it reads, and its value."""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._validation.labels import is_blank

# fmt: off
_GAP_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_GAP_FILLS = {
    "fillna", "combine_first", "ffill", "bfill", "interpolate", "nan_to_num", "fmax", "fmin",
    "nansum", "nanmean", "nanmedian", "nanmax", "nanmin",
}
_BLANK_TESTS = {"len", "isspace"}
_GAP = re.compile(r"\b(np\.nan|pd\.NA|None)\b")
_FILL_KEYWORDS = {"na", "na_value", "fill_value"}
# These answer False for a gap, which no fill around them can see.
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "isin", "between", "astype"}
_NEIGHBOURS = {"lag", "shift", "diff", "pct_change", "rolling", "ewm"}
_ARITHMETIC = {
    "add", "sub", "subtract", "mul", "multiply", "pow", "power", "square", "negative", "radd",
    "rsub", "rmul", "rpow", "cumsum", "cumprod", "prod", "sum", "diff", "exp10", "exp", "exp2",
    "log", "log1p", "log2", "log10", "expm1", "sqrt",
}
_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.Div: "truediv",
    ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.USub: "neg",
}
# fmt: on


def _called(node: ast.AST) -> str:
    """The last word of the function that a node calls."""
    function = getattr(node, "func", None)
    return getattr(function, "attr", None) or getattr(function, "id", "")


def _fills(node: ast.Call) -> bool:
    name = _called(node)
    first = node.args[0] if node.args else ast.Constant(0)
    return (
        name in _GAP_FILLS
        or any(keyword.arg in _FILL_KEYWORDS for keyword in node.keywords)
        or (name in ("where", "mask") and any(_called(n) in _GAP_TESTS for n in ast.walk(first)))
        or (name == "replace" and ast.unparse(first) in ("np.nan", "pd.NA"))
    )


def _looks_for_blanks(node: ast.AST) -> bool:
    """Whether it gives blank text a value of its own, as ``y == ""`` and ``y.str.len()`` do."""
    if isinstance(node, ast.Constant):
        return is_blank(node.value)
    if _called(node) in _BLANK_TESTS or ast.unparse(node).endswith(".astype(bool)"):
        return True
    if isinstance(node, ast.Call):
        edits_text = ast.unparse(node.func).endswith(f".str.{_called(node)}")
        makes_gaps = _called(node) == "replace" and _GAP.search(ast.unparse(node))
        if edits_text or makes_gaps:
            return _looks_for_blanks(node.func)
    return any(map(_looks_for_blanks, ast.iter_child_nodes(node)))


def _is_lone_name(node: ast.AST) -> bool:
    """Whether it is ``x``, ``Q("x")`` or ``I(x)``, which leave a column as it is."""
    if isinstance(node, ast.Call) and _called(node) == "I" and node.args:
        return _is_lone_name(node.args[0])
    return isinstance(node, ast.Name) or _called(node) == "Q"


def _helper(name: str, *arguments: ast.expr, keywords: Any = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), list(keywords))


def _kind(value: Any) -> str:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind if isinstance(kind, str) else "O"


def _integers_as(dtype: type, operands: Iterable[Any]) -> list[Any]:
    """The operands, with those that hold integers or booleans converted."""
    return [value.astype(dtype) if _kind(value) in "biu" else value for value in operands]


def _without_wrapping(function: Any, /, *operands: Any, **options: Any) -> Any:
    """Arithmetic in which booleans count, and integers give way to floats before they wrap."""
    if isinstance(function, str):
        function = getattr(operator, function)
    if function is operator.mul and all(_kind(value) == "b" for value in operands):
        return function(*operands)
    if not any(_kind(value) in "biu" for value in operands):
        return function(*operands, **options)
    rough = function(*_integers_as(float, operands), **options)
    if _kind(rough) == "f" and not np.all((abs(rough) < 2**62) & (np.floor(rough) == rough)):
        return rough
    return function(*_integers_as(np.int64, operands), **options)


def _method(name: str, owner: Any, /, *operands: Any, **options: Any) -> Any:
    def call(first: Any, *rest: Any, **keywords: Any) -> Any:
        return getattr(first, name)(*rest, **keywords)

    return _without_wrapping(call, owner, *operands, **options)


class Expression(ast.NodeTransformer):
    """``column`` says which column, if any, a name stands for; it is told if the name is quoted."""

    def __init__(self, code: str, column: Callable[[str, bool], str | None], names: Any) -> None:
        self.columns: list[str] = []
        self.names: set[str] = set()  # all the rest: functions, modules and constants
        self._column, self._constants = column, names
        self._bound: frozenset[str] = frozenset()
        self._inside = ""  # "test" or "fill", while under a call that deals with gaps
        self._uses: dict[str, set[str]] = {}
        tree = ast.parse(code, mode="eval")
        self.reads_neighbours = any(_called(node) in _NEIGHBOURS for node in ast.walk(tree))
        self.looks_for_blanks = _looks_for_blanks(tree)
        self.is_lone_name = _is_lone_name(tree.body)
        self._code = compile(ast.fix_missing_locations(self.visit(tree)), "<formula>", "eval")
        #: The columns whose gaps the expression does not deal with itself.
        self.needs = [c for c, uses in self._uses.items() if "" in uses and "test" not in uses]

    def _read(self, name: str) -> ast.expr:
        if name not in self.columns:
            self.columns.append(name)
        self._uses.setdefault(name, set()).add(self._inside)
        return ast.Name(f"_column{self.columns.index(name)}_", ast.Load())

    def visit(self, node: ast.AST) -> Any:
        outer = self._bound, self._inside
        if isinstance(node, ast.Lambda):
            self._bound |= {n.arg for n in ast.walk(node.args) if isinstance(n, ast.arg)}
            node.args = self._outside(node.args, outer[0])
        elif loops := getattr(node, "generators", None):
            targets = (n for loop in loops for n in ast.walk(loop.target))
            self._bound |= {n.id for n in targets if isinstance(n, ast.Name)}
            loops[0].iter = self._outside(loops[0].iter, outer[0])
        elif isinstance(node, ast.Compare) or _called(node) in _COMPARISONS:
            self._inside = ""
        node = node if hasattr(node, "visited") else super().visit(node)
        self._bound, self._inside = outer
        return node

    def _outside(self, node: ast.AST, bound: frozenset[str]) -> Any:
        """Visit a part that Python evaluates before it binds the names around it."""
        inner, self._bound = self._bound, bound
        visited = self.visit(node)
        visited.visited, self._bound = True, inner
        return visited

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        if (name := self._column(node.id, False)) is not None:
            return self._read(name)
        self.names.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute, called: bool = False) -> ast.AST:
        path = ast.unparse(node)
        root, first, *_ = parts = path.split(".")
        if all(part.isidentifier() for part in parts) and root not in self._bound:
            if not called and (name := self._column(path, False)) is not None:
                return self._read(name)
            is_module = root in ("np", "pd") or (root == "contr" and not hasattr(pd.Series, first))
            if is_module and len(parts) == 2:
                self.names.add(root)
                return node
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp | ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) not in _OPERATORS:
            return node
        operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        return _helper("_arithmetic_", ast.Constant(_OPERATORS[type(node.op)]), *operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return self.visit_BinOp(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, key = _called(node), ast.Constant(ast.unparse(node))
        if name == "Q" and len(node.args) == 1:
            label = node.args[0]
            if isinstance(label, ast.Name):
                self.names.add(label.id)
                label = ast.Constant(self._constants.get(label.id, label.id))
            quoted = str(ast.literal_eval(label))
            return self._read(self._column(quoted, True) or quoted)
        may_leave_gaps = (_fills(node) or name in _NEIGHBOURS) and not self._inside
        self._inside = "test" if name in _GAP_TESTS else "fill" if _fills(node) else self._inside
        function: Any = node.func
        if isinstance(function, ast.Attribute):
            function = self.visit_Attribute(function, called=True)
        elif isinstance(function, ast.Name):  # never a column, so center(center) has a meaning
            self.names.add(function.id)
            function = _helper("_function_", ast.Constant(function.id), function)
        else:
            function = self.visit(function)
        arguments, keywords = map(self.visit, node.args), map(self.visit, node.keywords)
        start: tuple[Any, ...] = ("_call_", key, function)
        if name in _ARITHMETIC and isinstance(function, ast.Attribute):
            start = ("_method_", ast.Constant(name), function.value)
        elif name in _ARITHMETIC:
            start = ("_arithmetic_", function)
        call = _helper(*start, *arguments, keywords=keywords)
        return _helper("_filled_", call) if may_leave_gaps else call

    def evaluate(
        self, columns: list[pd.Series], names: Mapping[str, Any], state: dict[str, Any]
    ) -> tuple[Any, list[Any]]:
        """The value, and masks of the gaps that fills and lags left. Transforms learn ``state``."""
        from formulaic.transforms import TRANSFORMS

        left_open = []

        def filled(value: Any) -> Any:
            left_open.append(np.asarray(pd.isna(value)))
            return value

        def call(key: str, function: Any, /, *arguments: Any, **options: Any) -> Any:
            if not getattr(function, "__is_stateful_transform__", False):
                return function(*arguments, **options)
            first, *rest = arguments
            first = first.astype(float) if _kind(first) in "biu" else first
            learns = key not in state and _kind(first) == "f" and np.ndim(first) == 1
            if learns and not (finite := np.isfinite(first)).all():
                # One undefined value would spoil the mean or the knots for every row.
                function(first[finite], *rest, **options, _state=state.setdefault(key, {}))
            return function(first, *rest, **options, _state=state.setdefault(key, {}))

        scope = {
            "pd": pd,
            **TRANSFORMS,
            **names,
            **{f"_column{j}_": series for j, series in enumerate(columns)},
            "_function_": lambda name, found: found if callable(found) else TRANSFORMS[name],
            "_arithmetic_": _without_wrapping,
            "_method_": _method,
            "_call_": call,
            "_filled_": filled,
        }
        return eval(self._code, scope), left_open
