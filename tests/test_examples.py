"""The examples in the README and in docstrings give the output that they show."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ["", ".designs", ".learners", ".inference", ".simulation", ".experiment", ".plots"]
PACKAGES += [".scenarios"]


def docstring_examples():
    found = {}
    for package in (import_module(f"adaptrand{name}") for name in PACKAGES):
        for public in (getattr(package, name) for name in package.__all__):
            if callable(public):
                tests = doctest.DocTestFinder().find(public, module=False, globs={})
                tests = [t for t in tests if t.examples and "._" not in t.name]
                found |= {(public.__module__, t.name): t for t in tests}
    return list(found.values())


EXAMPLES = docstring_examples()


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert not outcome.failed


def test_no_docstring_example_is_missed():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    assert sum(len(example.examples) for example in EXAMPLES) == len(
        re.findall(r"^ *>>> ", sources, re.MULTILINE)
    )


@pytest.mark.parametrize("page", sorted((ROOT / "docs").glob("*.md")), ids=lambda page: page.name)
def test_every_snippet_of_the_manual_is_run_when_the_site_is_built(page):
    text = page.read_text("utf-8")
    assert not re.search(r"^ *```+ *py", text, re.MULTILINE)
    assert ("{code-cell}" in text) == ("kernelspec" in text[:200])


def test_readme(capsys):
    readme = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out.split() == shown.split()
    assert code in (ROOT / "vignettes" / "quickstart.py").read_text("utf-8")
