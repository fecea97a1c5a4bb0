"""Reads TOML as editors save it, and names the cause of the mistakes that people make in it."""

import re
import tomllib
import unicodedata
from typing import Any

from entitlements.core.text import decode

_STRING_OR_COMMENT = (
    r'(?s)"""(?:\\.|[^\\])*?"{3,5}'
    r"|'''.*?'{3,5}"
    r'|"(?:\\.|[^"\\\n])*"'
    r"|'[^'\n]*'"
    r"|#[^\n]*"
)
_GROUPED_NUMBER = r"=\s*(\d{1,3}(?:[,.'\u2019\s]\d{3})+)(?!\w)"
_BARE_WORD = r"[=\[,]\s*(?!true\b|false\b)([A-Za-z][\w-]*)\s*(?:[,\]}]|$)"
_CURLY_QUOTE = r"[\u2018-\u201f\u00ab\u00bb]"
_UNKNOWN = "\ufffd"


def decode_toml(raw: bytes) -> str:
    """Decode like `decode`, but allow comments in any code page, since nothing depends on them."""
    try:
        return decode(raw)
    except ValueError:
        if b"\0" in raw:  # damaged UTF-16, which no code page explains
            raise
    # Bytes of a code page can be valid UTF-8 by chance, so only ASCII is trusted.
    text = decode(raw.removeprefix(b"\xef\xbb\xbf").decode("ascii", "replace").encode())
    for number, line in enumerate(_without_comments(text).split("\n"), 1):
        if _UNKNOWN in line:
            raise ValueError(
                f"line {number} has a character that is not ASCII, such as an accent, a curly "
                "quote or a no-break space, and the file's encoding is unknown; save it as UTF-8"
            )
    return text


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"\(at line (\d+)", str(error))
        number = int(place[1]) if place else text.rstrip().count("\n") + 1
        if cause := _cause(text, number):
            raise ValueError(f"line {number}: {cause}") from None
        raise


def _cause(text: str, number: int) -> str | None:
    """Say what is wrong with the line that the parser stopped at, if it is a common mistake."""
    line = _without_comments(text).split("\n")[number - 1]
    syntax = _only_syntax(text).split("\n")[number - 1]
    if found := re.search(_GROUPED_NUMBER, syntax):
        digits = re.sub(r"\D", "", found[1])
        return f"a number cannot have separators; write {found[1]} as {digits}"
    # After a straight opening quote, a curly closing one looks like a part of the string.
    if re.search(_CURLY_QUOTE, syntax) or "\u201d" in line:
        return 'it has curly quotes; replace them with straight ones (")'
    if found := re.search(r"[^\t -~]", syntax):
        return _about_character(found[0], found.start() + 1)
    if "=" in syntax and (found := re.search(_BARE_WORD, syntax)):
        if found[1].lower() in ("true", "false"):
            return f"write {found[1]} in lower case"
        return f'text needs quotes; write {found[1]} as "{found[1]}"'
    return None


def _about_character(character: str, column: int) -> str:
    if character.isalpha():
        return f"a name with {character!r} in it needs quotes around it"
    name = unicodedata.name(character, "control character").lower()
    fix = "replace it with a plain space" if character.isspace() else "delete it or type it again"
    return f"column {column} has the character U+{ord(character):04X} ({name}); {fix}"


def _without_comments(text: str) -> str:
    return re.sub(_STRING_OR_COMMENT, lambda found: "" if found[0][0] == "#" else found[0], text)


def _only_syntax(text: str) -> str:
    """Blank out strings and comments. Everything else keeps its line and column."""
    return re.sub(_STRING_OR_COMMENT, _blanked, text)


def _blanked(found: re.Match[str]) -> str:
    return re.sub(r".", " " if found[0][0] == "#" else '"', found[0])
