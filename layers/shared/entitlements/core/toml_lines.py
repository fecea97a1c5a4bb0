"""Finds the line of a key in a TOML text, which tomllib does not report."""

import tomllib
from collections.abc import Sequence
from typing import Any


def line_of(text: str, path: Sequence[str | int]) -> int | None:
    """Return the line on which the entry that holds `path` starts.

    It parses more and more of the text until the key is there. That is slow, and only for errors.
    """
    keys = [step for step in path if isinstance(step, str) and step != "[key]"]
    lines, start = text.split("\n"), 1
    for end in range(1, len(lines) + 1):
        try:
            document = tomllib.loads("\n".join(lines[:end]))
        except tomllib.TOMLDecodeError:  # in the middle of a value that spans lines
            continue
        if _has(document, keys):
            return start
        start = end + 1
    return None


def _has(document: Any, keys: list[str]) -> bool:
    for key in keys:
        if not isinstance(document, dict) or key not in document:
            return False
        document = document[key]
    return True
