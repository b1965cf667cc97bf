"""Parameters that are described once in the source, and in full wherever they are read."""

import re
from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

Documented = TypeVar("Documented")

# A numpydoc entry: its names, its type if it has one, and its indented text.
_ENTRY = re.compile(r"^([\w*]+(?:, [\w*]+)*)( : .*)?\n((?: {4}.*\n)+)", re.MULTILINE)
_POINTER = re.compile(r" {4}As in :\w+:`[\w.]+`\.\s*")


def borrows(*sources: object) -> Callable[[Documented], Documented]:
    """Replace each entry that begins "As in :role:`name`." by the sources' entry for each name.

    The first source that has a name supplies it. A type, or further sentences, are kept.
    """

    def fill(target: Documented) -> Documented:
        if not all(each.__doc__ for each in (target, *sources)):  # python -OO
            return target
        known = {
            name: (kind, text)
            for source in reversed(sources)
            for names, kind, text in _ENTRY.findall(_text(source))
            for name in names.split(", ")
        }

        def expand(entry: re.Match[str]) -> str:
            names, kind, text = entry.groups()
            if not (pointer := _POINTER.match(text)):
                return entry[0]
            more = text[pointer.end() :]
            return "".join(
                f"{name}{kind or known[name][0]}\n{known[name][1]}{more and f'    {more}'}"
                for name in names.split(", ")
            )

        target.__doc__ = _ENTRY.sub(expand, _text(target))
        return target

    return fill


def _text(documented: object) -> str:
    return cleandoc(documented.__doc__ or "") + "\n"
