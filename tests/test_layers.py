"""Packages meet only through their interfaces. pyproject.toml has the order of the layers."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import adaptrand

ROOT = Path(adaptrand.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in sorted(ROOT.rglob("*.py"))
}
# These exist to put off a slow third-party import.
DEFERRED = {"summary", "_summary", "interim_summary", "one_sided"}
# Not ours: a named tuple's methods, Dask's documented _meta, and pandas' only record of which
# Stata column has which labels and format.
FOREIGN = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_meta", "_lbllist"}
FOREIGN |= {"_fmtlist"}
PUBLIC = ["", ".designs", ".exceptions", ".experiment", ".inference", ".learners", ".simulation"]


def package_of(module, sources):
    """adaptrand.X, a subpackage of inference, or the root for the root's own modules."""
    parts = module.split(".")
    for depth in (3, 2) if parts[1:2] == ["inference"] else (2,):
        if f"{(package := '.'.join(parts[:depth]))}.__init__" in sources:
            return package
    return "adaptrand"


def own_imports(node, module, sources):
    """The (module, name) pairs of ours that a statement imports. A whole module has no name."""
    found = []
    if isinstance(node, ast.Import):
        found = [(alias.name, "") for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        above = module.split(".")[: -node.level] if node.level else []
        base = ".".join([*above, *filter(None, [node.module])])
        for alias in node.names:
            full = f"{base}.{alias.name}"
            is_module = full in sources or f"{full}.__init__" in sources
            found.append((full, "") if is_module else (base, alias.name))
    return [pair for pair in found if pair[0].split(".")[0] == "adaptrand"]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def side_doors(sources):
    for module, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            for target, name in own_imports(node, module, sources):
                package = package_of(target, sources)
                if package in (package_of(module, sources), "adaptrand._kernels"):
                    continue
                if package not in (target, "adaptrand") or is_private(name):
                    yield f"{module}:{node.lineno} imports {target} {name}".strip()


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def private_uses(tree):
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(attr=name) if is_private(name) and not is_own(node):
                yield node.lineno, name
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr"), args=[_, ast.Constant(str(name)), *_]
            ) if is_private(name):
                yield node.lineno, name


def private_reads(sources):
    trees = {module: ast.parse(text) for module, text in sources.items()}
    known = {}
    for module, tree in trees.items():
        known.setdefault(package_of(module, sources), set(FOREIGN)).update(defined_names(tree))
    for module, tree in trees.items():
        for line, name in private_uses(tree):
            if name not in known[package_of(module, sources)]:
                yield f"{module}:{line} reads {name}"


def statements(node, function=None):
    """Each node that can run, with the name of the function that holds it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING":
            continue
        yield child, function
        yield from statements(child, child.name if isinstance(child, ast.FunctionDef) else function)


def late_imports(sources):
    for module, text in sources.items():
        if module == "adaptrand.__init__":
            continue
        for node, function in statements(ast.parse(text)):
            for target, _ in own_imports(node, module, sources):
                if target == "adaptrand.plots" and package_of(module, sources) != "adaptrand.cli":
                    allowed = function == "plot"
                else:
                    allowed = function is None or target.rpartition(".")[2] in DEFERRED
                if not allowed:
                    yield f"{module}:{node.lineno} imports {target} in {function or 'its body'}"
            match node:
                case ast.Call(func=called, args=[first, *_]) if ast.unparse(called).endswith(
                    ("import_module", "__import__")
                ) and "adaptrand" in ast.unparse(first):
                    yield f"{module}:{node.lineno} imports {ast.unparse(first)} by name"


def without_source(classes):
    for public in classes:
        try:
            found = f"class {public.__name__}" in inspect.getsource(public)
        except (OSError, TypeError):
            found = False
        if not found:
            yield public


@pytest.mark.parametrize("check", [side_doors, private_reads, late_imports])
def test_the_source_keeps_to_its_interfaces(check):
    assert len(SOURCES) > 50
    faults = list(check(SOURCES))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_class_shows_its_source(name):
    module = importlib.import_module(f"adaptrand{name}")
    values = [getattr(module, name) for name in getattr(module, "__all__", dir(module))]
    classes = list(filter(inspect.isclass, values))
    assert classes
    assert not list(without_source(classes))


def test_a_class_that_claims_another_module_is_caught():
    moved = type("Moved", (), {"__module__": "adaptrand"})
    assert list(without_source([moved, adaptrand.AIPW])) == [moved]


TOY = {
    "adaptrand._warn": "",
    "adaptrand.designs.__init__": "",
    "adaptrand.designs._base": "class Design:\n def _draw(self): ...",
    "adaptrand.plots.__init__": "",
    "adaptrand.inference.__init__": "",
    "adaptrand.inference.core.__init__": "",
    "adaptrand.inference.core.totals": "",
    "adaptrand.inference.models.__init__": "",
    "adaptrand.inference.models.base": "class Model:\n def _fit(self): ...",
}


@pytest.mark.parametrize(
    ("check", "code", "faults"),
    [
        (side_doors, "from adaptrand.designs._base import Design", 1),
        (side_doors, "from adaptrand.designs import _base", 1),
        (side_doors, "from adaptrand.designs import _helper", 1),
        (side_doors, "import adaptrand.inference.core.totals", 1),
        (side_doors, "from ..core.totals import Totals", 1),
        (side_doors, "from adaptrand.inference.core import Totals", 0),
        (side_doors, "from adaptrand.inference.models.base import Model", 0),
        (side_doors, "from adaptrand._warn import warn", 0),
        (private_reads, "design._draw()", 1),
        (private_reads, "self.design._draw = None", 1),
        (private_reads, "hasattr(design, '_draw')", 1),
        (private_reads, "model._fit(); self._draw(); super()._draw(); row._replace()", 0),
        (late_imports, "def fit():\n from adaptrand.designs import Design", 1),
        (late_imports, "def fit():\n from adaptrand import plots", 1),
        (late_imports, "from adaptrand import plots", 1),
        (late_imports, "importlib.import_module('adaptrand.designs')", 1),
        (late_imports, "def plot():\n from adaptrand import plots", 0),
        (late_imports, "def fit():\n import statsmodels", 0),
    ],
)
def test_each_check_tells_right_from_wrong(check, code, faults):
    assert len(list(check(TOY | {"adaptrand.inference.models.new": code}))) == faults
