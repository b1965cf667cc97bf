"""What is left of a label without its case, spacing, punctuation and Unicode form."""

import html
import re
import unicodedata
from decimal import Decimal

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


def skeleton(text: str) -> str:
    """The same for 'St. Mary' and 'st mary', but not for 'A+' and 'A-', or '1.5' and '15'."""
    if not text.isalnum():
        text = html.unescape(_MARKUP.sub(lambda found: found[1] or "", text))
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


def _plain_character(character: str) -> str:
    return {"Pd": "-", "Cf": "", "Cs": ""}.get(unicodedata.category(character), character)


def _kept(piece: re.Match[str]) -> str:
    sign, between_digits, other = piece.groups()
    if between_digits:
        return "." if between_digits.strip() in ".," else "/"
    # Symbols such as + and <, and the marks that many scripts write vowels with.
    return sign.strip() if sign else other * (unicodedata.category(other)[0] in "SM")
