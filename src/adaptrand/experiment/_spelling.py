"""Which ids and levels are almost surely another one, mistyped.

A skeleton finds those that look alike, and a closer test decides. Files store skeletons, so
they must not change.
"""

import html
import re
import unicodedata
from decimal import Decimal

from adaptrand._validation import are_told_apart

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)")
# What comes along when text is pasted from a terminal, a web page or Markdown.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?(?:b|i|u|p|br|em|strong|span|div)>|\*\*(.*\w.*)\*\*")
_TYPED_FOR = str.maketrans({"\N{MINUS SIGN}": "-"} | dict.fromkeys("`\xb4\u02bc", "'"))
# Punctuation that carries meaning, in the first group. [^\W_] is a letter or a digit.
_PIECE = re.compile(
    r"""(
        (?<![^\W_])(?<!\d\ )-(?=\.?\d) | ^-(?=\ \d)  # -1
        | (?<=[^\W_])\ ?[-\#](?!\ ?[^\W_]|\ ?[-(])   # A-, C#
        | (?<![^\W_])\.(?=\d)                        # .5
        | (?<=\()-(?=\)) | [%*]                      # HER2 (-)
    )
    | (?<=\d)(\ ?[-.,/:;_]\ ?)(?=-?\.?\d)            # 1.5 and 1-5 are not 15
    | ([\W_])""",
    re.VERBOSE,
)
_DIGITS = re.compile(r"\d+")
_WORD = re.compile(r"[^\W\d_]+")
# Other words as short as these may be symbols, whose case has a meaning: mg and Mg, AB and Ab.
_SHORT_WORDS = ("f", "m", "n", "y", "no")
_NUMBERED_LEVEL = re.compile(r"[^\W\d_]{1,2}\d+")  # S07
# Other ids may come from a generator, to which each case and each mark is a digit.
_READABLE_ID = re.compile(
    r"""[^\W\d_]+[-_./#]?\d{3,}(?:[-_./]\d+)*      # P017, P-017
    | [\d\W_]+                                     # 1-17
    | .*[ @].*                                     # Ann Lee, ann@example.org
    | [\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}     # a UUID""",
    re.IGNORECASE | re.VERBOSE,
)


def skeleton(text: str) -> str:
    """The same for 'St. Mary' and 'st mary', but not for 'A+' and 'A-', or '1.5' and '15'."""
    text = _without_markup(text)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_TYPED_FOR))
        text = "".join(map(_plain_character, unicodedata.normalize("NFKC", text.casefold())))
    if (text := text.lower()).isalnum():
        return text
    text = " ".join(text.split())
    return _PIECE.sub(_kept, text) or text


def level_skeleton(text: str) -> str:
    """Also the same for '01', '1' and '1.0', which a spreadsheet turns into each other."""
    bare = skeleton(text)
    if not _NUMBER.fullmatch(bare):
        return bare
    digits = f"{Decimal(bare):f}"
    return "+" * bare.startswith("+") + (
        digits.rstrip("0").rstrip(".") if "." in digits else digits
    )


def is_id_slip(one: str, other: str) -> bool:
    """For two ids with one skeleton: true of 'P017' and 'p-017', but not of 'uaa' and 'uaA'."""
    one, other = _as_shown(one), _as_shown(other)
    if one == other:
        return True
    if _are_different(one, other):
        return False
    return bool(_READABLE_ID.fullmatch(one) or _READABLE_ID.fullmatch(other))


def is_level_slip(one: str, other: str) -> bool:
    """For two levels with one skeleton: true of 'North' and 'north', but not of 'AA' and 'Aa'."""
    one, other = _as_shown(one), _as_shown(other)
    if one == other:
        return True
    if are_told_apart(one, other):
        return False
    if _NUMBER.fullmatch(skeleton(one)):
        return True
    if _are_different(one, other):
        return False
    if one.casefold() != other.casefold() or _NUMBERED_LEVEL.fullmatch(one):
        return True
    words = zip(_WORD.findall(one), _WORD.findall(other), strict=False)
    recased = ((a, b) for a, b in words if a != b and not are_told_apart(a, b))
    return any(_is_word(a) and _is_word(b) for a, b in recased)


def _are_different(one: str, other: str) -> bool:
    """Whether digits are split in other places, or two addresses differ in more than case."""
    if "@" in one and "@" in other:
        return one.casefold() != other.casefold()
    return _DIGITS.findall(one) != _DIGITS.findall(other)


def _is_word(letters: str) -> bool:
    """Whether it is written as people write words, and not as a code such as 'xKq'."""
    lower = letters.lower()
    if len(lower) < 3 and lower not in _SHORT_WORDS:
        return False
    return letters in (lower, letters.upper(), letters.title(), letters.title().swapcase())


def _as_shown(text: str) -> str:
    """Without what cannot be seen, or came along when the text was pasted."""
    text = unicodedata.normalize("NFKC", _without_markup(text).translate(_TYPED_FOR))
    return " ".join("".join(map(_plain_character, text)).split())


def _without_markup(text: str) -> str:
    if text.isalnum():
        return text
    return html.unescape(_MARKUP.sub(lambda found: found[1] or "", text))


def _plain_character(character: str) -> str:
    return {"Pd": "-", "Cf": "", "Cs": ""}.get(unicodedata.category(character), character)


def _kept(piece: re.Match[str]) -> str:
    sign, between_digits, other = piece.groups()
    if between_digits:
        return "." if between_digits.strip() in ".," else "/"
    # Symbols such as + and <, and the marks that many scripts write vowels with.
    return sign.strip() if sign else other * (unicodedata.category(other)[0] in "SM")
