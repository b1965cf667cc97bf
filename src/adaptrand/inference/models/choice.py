"""What ``adaptrand.model`` chose, in words and as code."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from adaptrand._validation import plain

# Lines of code fit the summary's width, so that it breaks none of them.
_WIDTH = 70
_DEFAULTS_OF_FIT = {"contrast": None, "reference": None, "effect": "difference", "use_t": False}


@dataclass(frozen=True, eq=False)
class Choice:
    """The analysis that :func:`adaptrand.model` chose, as a model's ``choice``.

    Attributes
    ----------
    reason : str
        What it chose and why, in a sentence.
    estimator : str
        The name of the model's class.
    formula : str
        As it was given.
    options : dict
        The keywords of that class's ``from_formula``.
    fit_options : dict
        The defaults of the model's ``fit``.
    meanings : dict
        What names in the explicit call stand for, where the user did not pass them, as in an
        experiment.

    Examples
    --------
    >>> import adaptrand as ar
    >>> data = {"y": [1.0, 4.0, 2.0, 5.0, 3.0], "arm": list("ababa")}
    >>> print(ar.model("y ~ 1", data, arm="arm").choice.call())
    ar.DifferenceInMeans.from_formula(
        'y ~ 1', data, arm='arm',
    ).fit(cov_type='HC2-BM', use_t=True)
    """

    reason: str
    estimator: str
    formula: str
    options: Mapping[str, object]
    fit_options: Mapping[str, object]
    meanings: Mapping[str, str] = field(default_factory=dict)

    def call(self, **fit_options: object) -> str:
        """The explicit call, for a pre-analysis plan.

        The table is called ``data``. An argument that is no plain value, such as a design or an
        array, is called by its keyword.

        Parameters
        ----------
        **fit_options
            Keywords of ``fit``, in place of the defaults.
        """
        # Adjacent strings are one, so a long formula may run over several lines.
        pieces = textwrap.wrap(self.formula, _WIDTH - 16, drop_whitespace=False)
        formula = [*map(repr, pieces[:-1]), f"{pieces[-1]!r},"]
        arguments = [*formula, "data,", *_keywords(self.options)]
        of_fit = _keywords(_without_defaults({**self.fit_options, **fit_options}))
        ending = f").fit({' '.join(of_fit).removesuffix(',')})"
        closing = [ending] if len(ending) <= _WIDTH else [").fit(", *_lines(of_fit), ")"]
        return "\n".join([f"ar.{self.estimator}.from_formula(", *_lines(arguments), *closing])

    def notes(self, **fit_options: object) -> list[str]:
        """The reason and the explicit call, as a fit's summary gives them.

        Parameters
        ----------
        **fit_options
            Keywords of ``fit``, in place of the defaults.
        """
        code = "\n".join(["The explicit call is:", textwrap.indent(self.call(**fit_options), "  ")])
        unwritten = ["data", *(name for name, v in self.options.items() if not _is_literal(v))]
        meant = [f"{name} is {self.meanings[name]}" for name in unwritten if name in self.meanings]
        legend = [f"There, {'; '.join(meant)}."] if meant else []
        return [self.reason, code, *legend]


def _without_defaults(fit_options: Mapping[str, object]) -> dict[str, object]:
    def is_default(name: str, value: object) -> bool:
        return name in _DEFAULTS_OF_FIT and _is_literal(value) and value == _DEFAULTS_OF_FIT[name]

    return {name: value for name, value in fit_options.items() if not is_default(name, value)}


def _is_literal(value: object, most_items: int = 12) -> bool:
    """Whether its ``repr`` is short code that gives it back."""
    if type(value) is dict:
        return _is_literal(list(value)) and _is_literal(list(value.values()))
    if isinstance(value, list | tuple):
        has_numpy = any(isinstance(item, np.generic) for item in value)
        return len(value) <= most_items and not has_numpy and all(map(_is_literal, value))
    return value is None or isinstance(value, str | int | float | np.generic)


def _keywords(options: Mapping[str, object]) -> list[str]:
    return [f"{name}={_as_code(name, value)}," for name, value in options.items()]


def _as_code(name: str, value: object) -> str:
    if not _is_literal(value):
        return name
    return repr(plain(value) if isinstance(value, np.generic) else value)


def _lines(words: list[str]) -> list[str]:
    """Indented, with as many to a line as fit."""
    lines: list[str] = []
    for word in words:
        if lines and len(lines[-1]) + len(word) < _WIDTH:
            lines[-1] += f" {word}"
        else:
            lines.append(f"    {word}")
    return lines
