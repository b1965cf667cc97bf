"""How a message names arguments: as Python does, or as the command does while it runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Wording:
    """Python's way to name things. The command has a subclass."""

    def setting(self, name: str, value: object) -> str:
        return f"{name}=" if value is ... else f"{name}={value!r}"

    def subject(self, name: str) -> str:
        return name

    def choose(self, python_text: str, shell_text: str) -> str:
        return python_text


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


def called(name: str) -> str:
    """An argument as the subject of a sentence."""
    return _current.get().subject(name)


class Placeholder(str):
    """A value for :func:`spell` that stands for the user's own, such as ``column``."""

    def __repr__(self) -> str:
        return str(self)


def either(python_text: str, shell_text: str) -> str:
    """The words for the reader at hand, where Python and the command differ in more than names."""
    return _current.get().choose(python_text, shell_text)
