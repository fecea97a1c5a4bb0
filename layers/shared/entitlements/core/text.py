"""Decoding files as editors and spreadsheets save them."""

import codecs

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def decode(raw: bytes) -> str:
    """Decode UTF-8, -16 or -32 to text with `\\n` line ends.

    A code page is refused, not guessed.
    """
    encoding = encoding_of(raw)
    try:
        return _with_newlines(raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = _with_newlines(raw[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise ValueError(f"line {line} is not Unicode text; save the file as UTF-8") from None


def encoding_of(raw: bytes) -> str:
    """Detect a file's encoding. Its first four bytes are enough."""
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return encoding
    if b"\0" in raw[:2]:  # UTF-16 without its mark: half of an ASCII character is NUL
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8-sig"


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
