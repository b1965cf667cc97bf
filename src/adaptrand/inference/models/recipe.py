"""The call that made a model, so that an interim look can make it again from fewer units.

Masking the model's log would not do: a formula's splines, the advised analysis and the folds of a
cross-fit all depend on which units there are, and a look must not depend on later ones.
"""

import copy
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray
from adaptrand._validation import NamedColumns, to_pandas
from adaptrand._warn import calling_from
from adaptrand.inference.data import Arguments, Logged

Made = TypeVar("Made")
Parameters = ParamSpec("Parameters")

# These have no entry for each unit, whatever their length.
_SETTINGS = ("arms", "event", "learner", "rng")


@dataclass(frozen=True, eq=False)
class Recipe:
    make: Callable[..., Any]
    arguments: Mapping[str, Any]
    names: Mapping[str, Any] = field(default_factory=dict)  # the user's, that a formula mentions

    @classmethod
    def of(
        cls,
        make: Callable[..., Any],
        arguments: Mapping[str, Any],
        scope: Mapping[str, Any] | None = None,
    ) -> "Recipe":
        """Call it before the model is made, which may draw from a generator."""
        kept = {name: _as_it_stands(value) for name, value in arguments.items()}
        if scope is None or not isinstance(formula := arguments.get("formula"), str):
            return cls(make, kept)
        words = re.findall(r"\w+", formula)
        return cls(make, kept, {word: scope[word] for word in words if word in scope})

    def on(self, rows: IntArray, index: pd.Index, **defaults: Any) -> Any:
        """The model of these rows of ``index``. ``defaults`` replace arguments that are unset."""
        arguments = {
            name: _as_it_stands(value) if name in _SETTINGS else _take(value, rows, index)
            for name, value in self.arguments.items()
        }
        unset = {name: value for name, value in defaults.items() if arguments.get(name) is None}
        names = {name: _take(value, rows, index) for name, value in self.names.items()}
        with calling_from(names):
            return self.make(**(arguments | unset))


@dataclass(eq=False)
class Origin:
    """What a model was made from. A pickle leaves it out: it may hold anything of the user's."""

    given: Arguments | None = None
    recipe: Recipe | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, ()

    def __deepcopy__(self, _: object) -> "Origin":
        return Origin(self.given, self.recipe)


def remembered(
    init: Callable[Concatenate[Made, Parameters], None],
) -> Callable[Concatenate[Made, Parameters], None]:
    """For a model's ``__init__``: keep the call as the model's recipe."""
    _, *positional = inspect.signature(init).parameters

    @wraps(init)
    def remembering(model: Any, /, *args: Parameters.args, **kwargs: Parameters.kwargs) -> None:
        arguments = dict(zip(positional, args, strict=False)) | kwargs
        recipe = Recipe.of(partial(_construct, type(model), init), arguments)
        init(model, *args, **kwargs)
        model._origin.recipe = recipe

    return remembering


def _construct(kind: type, init: Callable[..., None], /, **arguments: Any) -> object:
    model: object = object.__new__(kind)
    init(model, **arguments)
    return model


def _as_it_stands(value: Any) -> Any:
    """So that neither a new column nor a later draw changes it. No data are copied."""
    if isinstance(value, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
        return copy.deepcopy(value)
    return value.copy(deep=False) if isinstance(value, pd.DataFrame) else value


def _take(value: Any, rows: IntArray, index: pd.Index) -> Any:
    """Some rows of whatever has one for each unit. Anything else is left as it is."""
    if isinstance(value, Logged):
        return Logged(_take(dict(value), rows, index), value.design)
    if isinstance(value, Mapping):
        return {key: _take(own, rows, index) for key, own in value.items()}
    if isinstance(value, NamedColumns):
        return NamedColumns(_take(value.frame, rows, index))
    if isinstance(value, str) or _length(value) != len(index):
        return value
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows]
    if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        return value[rows]
    converted = to_pandas(value, "data")
    if converted is not value:  # polars and pyarrow go by position
        return converted.set_axis(index).iloc[rows]
    entries = list(value)
    return [entries[row] for row in rows]


def _length(value: Any) -> int | None:
    try:
        return len(value)
    except TypeError:
        return None
