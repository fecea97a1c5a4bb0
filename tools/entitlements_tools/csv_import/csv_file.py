"""The header and the rows of a CSV file of any size, as spreadsheets and database tools save it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from entitlements.core.text import encoding_of
from entitlements_tools.csv_import import columns
from entitlements_tools.errors import ToolError

# Without a limit, one stray quote would draw the rest of the file into memory.
MOST_CHARACTERS = 10_000_000  # in one line, or in one cell
_CHARACTERS_KEPT = 1000  # per cell; an id that is cut to this is still refused as too long

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 30
_PADDING = " \t\u00a0\u200b\u200e\u200f\u3000\ufeff\x1a"

# What psql, mysql, sqlcmd and SQL*Plus print around a result.
_RULED_LINE = re.compile(r"[-+=:]{3,}")
_FOOTER = re.compile(r"\(\d+ [^\d()]+\)|\d+ rows? (in set|selected)\b.*|Time: [\d.,]+ ms.*")

# No decoded text holds a lone surrogate, so one can mark the bytes that were not Unicode.
_UNDECODED = "\udcff"


def _mark_undecoded(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _UNDECODED, error.end


codecs.register_error("mark_undecoded", _mark_undecoded)


class Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]


class CsvFile:
    """A CSV file that is read only once, from start to end, so that it can be a pipe."""

    def __init__(
        self, text: io.TextIOWrapper, path: Path, chosen: Mapping[str, str | None]
    ) -> None:
        self.is_unicode = True  # becomes False at the first line that cannot be decoded
        self._path = path
        lines = self._read_lines(text)
        first = list(islice(lines, _HEADER_WITHIN_LINES))
        self.header = _find_header(first, path, chosen)
        self._lines = chain(first, lines)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row of data with its first line's number. A quoted cell can span lines."""
        csv.field_size_limit(MOST_CHARACTERS)
        # Without `strict`, a stray quote would silently swallow the lines after it.
        reader = csv.reader(
            self._lines, delimiter=self.header.delimiter, skipinitialspace=True, strict=True
        )
        line = 1
        try:
            for cells in map(_trimmed, reader):
                if line > self.header.line and cells != self.header.cells and _is_data(cells):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            message = f"{self._path}:{line}: this is not CSV ({error}). Check its quotes."
            raise ToolError(message) from None

    def _read_lines(self, text: io.TextIOWrapper) -> Iterator[str]:
        for number, line in enumerate(iter(lambda: text.readline(MOST_CHARACTERS + 1), ""), 1):
            if len(line) > MOST_CHARACTERS:
                raise ToolError(
                    f"{self._path}:{number}: a line may have {MOST_CHARACTERS:,} characters at "
                    "most. Export only the two columns of ids."
                )
            if _UNDECODED in line:
                # A file that is not valid UTF-8 is probably in a code page such as Windows-1252.
                # That is tolerated, because it matters only inside an id. But a code page cannot
                # explain damaged UTF-16 or a NUL, so those are refused.
                if text.encoding != "utf-8-sig" or "\0" in line:
                    raise ToolError(
                        f"{self._path}: line {number} is not Unicode text; save the file as UTF-8."
                    )
                self.is_unicode = False
            yield line.replace(_UNDECODED, "\ufffd")


@contextmanager
def open_csv(path: Path, chosen: Mapping[str, str | None]) -> Iterator[CsvFile]:
    """Open a CSV file. `chosen` has the user's column names, which help to find the header."""
    try:
        with path.open("rb") as file:
            start = file.peek(4)
            if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                raise ToolError(f"{path} is a workbook. Save its sheet as CSV.")
            if start.startswith(b"\x1f\x8b"):
                raise ToolError(f"{path} is compressed. Unpack it with gunzip.")
            with io.TextIOWrapper(file, encoding_of(start), "mark_undecoded") as text:
                yield CsvFile(text, path, chosen)
    except OSError as error:
        raise ToolError(f"Cannot read {path}: {error.strerror}.") from None


def _find_header(lines: list[str], path: Path, chosen: Mapping[str, str | None]) -> Header:
    """Return the line and delimiter that look most like a header, or the first of equals."""
    candidates = [
        Header(number, delimiter, cells)
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
        if len(cells := _trimmed(next(csv.reader([line[:10_000]], delimiter=delimiter), []))) > 1
    ]

    def score(candidate: Header) -> tuple[int, int]:
        filled = sum(map(bool, candidate.cells))
        return columns.header_score(candidate.cells, chosen), filled

    header = max(candidates, key=score, default=None)
    if header is None or any(cell.startswith("cus_") for cell in header.cells):
        raise ToolError(
            f"{path} has no header. Add one, such as organization_id,stripe_customer_id."
        )
    return header


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING)[:_CHARACTERS_KEPT] for cell in cells]


def _is_data(cells: list[str]) -> bool:
    """Return False for an empty row, a ruled line, or a footer such as "(2 rows)"."""
    is_footer = cells and not any(cells[1:]) and _FOOTER.fullmatch(cells[0])
    return not is_footer and not all(map(_RULED_LINE.fullmatch, filter(None, cells)))
