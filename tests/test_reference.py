"""Every public name has a page in the reference, and the page stands alone."""

import inspect
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import adaptrand as ar

DOCS = Path(__file__).resolve().parents[1] / "docs"
PACKAGES = ["", ".designs", ".learners", ".inference", ".simulation", ".experiment", ".plots"]
PACKAGES += [".scenarios"]
PUBLIC = {
    public: f"{package.__name__}.{name}"
    for package in (import_module(f"adaptrand{name}") for name in PACKAGES)
    for name in package.__all__
    if callable(public := getattr(package, name))
}
TEMPLATE = (DOCS / "_templates" / "autosummary" / "class.rst").read_text("utf-8")
HIDDEN = re.search(r":exclude-members: (.*)", TEMPLATE)[1].split(", ")
# Users are handed these, and never call their constructors.
NOT_CONSTRUCTED = {
    *("BlockCheck", "ConfidenceRegion", "Diagnostics", "ExactDistribution", "Experiment"),
    *("History", "Predictor", "RandomizationTest", "Recorded", "Results", "Simulation"),
    *("Choice", "InterimReport", "SampleSize", "Scenario", "Theory", "Verification"),
}

each_public_name = pytest.mark.parametrize("public", PUBLIC, ids=PUBLIC.get)


def callables_on_page(public):
    if public.__name__ not in NOT_CONSTRUCTED:
        yield public
    if inspect.isclass(public):
        for name, member in inspect.getmembers(public):
            is_ours = inspect.isfunction(member) or inspect.ismethod(member)
            if is_ours and not name.startswith("_") and name not in HIDDEN:
                yield member


@each_public_name
def test_every_parameter_is_described_in_place(public):
    for function in callables_on_page(public):
        text = inspect.getdoc(function)
        section = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", text, re.DOTALL | re.MULTILINE)
        entries = re.findall(r"^(\S.*?)(?: : .*)?\n {4}\S", section[1] if section else "", re.M)
        described = [name.lstrip("*") for entry in entries for name in entry.split(", ")]
        taken = set(inspect.signature(function).parameters) - {"self"}
        assert sorted(described) == sorted(taken), function
        assert not re.search(r"\bAs in\b", text), function


@each_public_name
def test_every_page_has_an_example(public):
    assert ">>> " in public.__doc__


def test_every_estimator_and_design_has_its_formula():
    designs = [p for p in PUBLIC if inspect.isclass(p) and ar.designs.Design in p.__mro__[1:]]
    models = [p for p in PUBLIC if hasattr(p, "fit")]
    assert designs and models
    assert not [p for p in designs + models if ".. math::" not in p.__doc__]


def test_the_reference_lists_the_public_names():
    listed = set()
    for part in (DOCS / "reference.rst").read_text("utf-8").split(".. currentmodule:: ")[1:]:
        names = re.findall(r"^   ([\w.]+)$", part, re.MULTILINE)
        listed |= {pkgutil.resolve_name(f"{part.split()[0]}.{name}") for name in names}
    assert listed == set(PUBLIC)


def test_borrowing_survives_stripped_docstrings():
    # The module alone: under -OO, every dependency would have to be compiled again.
    source = Path(ar.__file__).with_name("_docstrings.py").read_text("utf-8")
    use = "borrows(borrows)(borrows)\nraise SystemExit(borrows.__doc__)"
    subprocess.run([sys.executable, "-OO", "-c", source + use], check=True)
