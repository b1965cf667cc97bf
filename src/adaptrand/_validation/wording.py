"""How a message names arguments: as Python does, or as the command does while it runs."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The name of an index whose labels are positions in a stream.
STREAM_ROW = "row of the stream"


class Wording:
    """Python's way to name things. The command has a subclass."""

    #: The input is one unit that came from no table, so a row is not worth naming.
    one_unit = False

    def setting(self, name: str, value: object) -> str:
        return f"{name}=" if value is ... else f"{name}={value!r}"

    def subject(self, name: str) -> str:
        return name

    def choose(self, python_text: str, shell_text: str) -> str:
        return python_text

    def row(self, position: int, label: Hashable | None) -> str:
        """``label`` is ``None`` where the index says no more than the position."""
        return f"row {position}" if label is None else f"row {position} (index {label!r})"


_current: ContextVar[Wording] = ContextVar("wording", default=Wording())  # noqa: B039


@contextmanager
def worded_by(wording: Wording) -> Iterator[None]:
    """Word the messages made within this block in another way."""
    token = _current.set(wording)
    try:
        yield
    finally:
        _current.reset(token)


def spell(name: str, value: object = ...) -> str:
    """An argument as the user would type it: ``groups=``, or ``cov_type='within'``."""
    return _current.get().setting(name, value)


class Named(str):
    """Words for an argument or a column, which remember the one that they stand for."""

    argument: str

    @classmethod
    def of(cls, argument: Hashable, words: str) -> "Named":
        named = cls(words)
        named.argument = str(argument)
        return named


def called(name: str) -> Named:
    """An argument as the subject of a sentence."""
    return name if isinstance(name, Named) else Named.of(name, _current.get().subject(name))


def name_column(label: Hashable) -> Named:
    """A column of ``exog`` as the subject of a sentence."""
    return Named.of(label, f"{either('exog column', 'the covariate')} {label!r}")


def is_one_unit() -> bool:
    return _current.get().one_unit


def word_row(position: int, label: Hashable | None) -> str:
    return _current.get().row(position, label)


class Placeholder(str):
    """A value for :func:`spell` that stands for the user's own, such as ``column``."""

    def __repr__(self) -> str:
        return str(self)


def either(python_text: str, shell_text: str) -> str:
    """The words for the reader at hand, where Python and the command differ in more than names."""
    return _current.get().choose(python_text, shell_text)
