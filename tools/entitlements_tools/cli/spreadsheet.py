"""Organization and customer ids from a CSV file, as spreadsheets save and people type them."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from entitlements.core.requests import Registration, parse_request
from entitlements.core.text import decode
from entitlements.errors import InvalidRequest
from entitlements_tools.cli import columns
from entitlements_tools.errors import ToolError

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 30
_ROWS_TO_LOOK_AT = 200  # to see what a column holds
_NULLS = ("null", "\\n", "(null)", "[null]", "<null>")  # in lower case, as database tools write it

_PADDING = " \t\u00a0\u200b\u200e\u200f\u3000\ufeff\x1a"
_AS_TEXT = re.compile(r'="(.*)"')  # how exports stop a spreadsheet from reading an id as a number
_TOTAL = re.compile(r"(grand |sub)?totals?:?", re.IGNORECASE)
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)


class Entry(NamedTuple):
    line: int
    organization_id: str
    customer_id: str | None


class Problem(NamedTuple):
    line: int
    message: str


class Sheet(NamedTuple):
    columns: dict[str, str]  # the names of those that were used, by role
    entries: list[Entry]  # each organization once
    problems: list[Problem]  # each line that is bad, or contradicts an earlier one
    skipped: int  # customers in an export of Stripe's that belong to no organization


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]


def read_sheet(path: Path, named: Mapping[str, str | None]) -> Sheet:
    """`named` has the columns that the user has chosen, for the roles "org" and "customer"."""
    text = _text(path)
    header = _find_header(text, path, named)
    rows = [
        (line, cells)
        for line, cells in _rows(text, header.delimiter, path)
        if line > header.line and cells != header.cells and any(cells)
    ]
    places = columns.choose(header.cells, [cells for _, cells in rows[:_ROWS_TO_LOOK_AT]], named)
    names = dict(zip(("org", "customer"), (header.cells[n] for n in places), strict=True))
    lists_customers = names["customer"].lower() == "id"

    entries: dict[str, Entry] = {}
    owners: dict[str, Entry] = {}
    problems, skipped = [], 0
    for line, cells in rows:
        try:
            organization_id, customer_id = _ids(cells, len(header.cells), places)
            if lists_customers and not organization_id:
                skipped += 1
            else:
                _merge(_entry(line, organization_id, customer_id), entries, owners)
        except InvalidRequest as error:
            problems.append(Problem(line, str(error)))
    if not (entries or problems):
        raise ToolError(f"{path} has a header but no organizations.")
    return Sheet(names, list(entries.values()), problems, skipped)


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ToolError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ToolError(f"{path} is a workbook. Save its sheet as CSV.")
    try:
        return decode(raw)
    except ValueError as error:
        if b"\0" in raw:  # damaged UTF-16, which no code page explains
            raise ToolError(f"{path}: {error}.") from None
        # It is in an older encoding. That matters only in an id, and is reported there.
        return decode(re.sub(rb"[\x80-\xff]", "\ufffd".encode(), raw.removeprefix(b"\xef\xbb\xbf")))


def _find_header(text: str, path: Path, named: Mapping[str, str | None]) -> _Header:
    """The first of the lines that look most like a header."""
    lines = text.split("\n", _HEADER_WITHIN_LINES)[:_HEADER_WITHIN_LINES]
    candidates = [
        _Header(number, delimiter, cells)
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
        if len(cells := _trimmed(next(csv.reader([line[:10_000]], delimiter=delimiter), []))) > 1
    ]

    def likeness(candidate: _Header) -> tuple[int, int]:
        filled = sum(map(bool, candidate.cells))
        return columns.likeness_to_a_header(candidate.cells, named), filled

    header = max(candidates, key=likeness, default=None)
    if header is None or any(cell.startswith("cus_") for cell in header.cells):
        raise ToolError(
            f"{path} has no header. Add one, such as organization_id,stripe_customer_id."
        )
    return header


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on; a quoted cell may span several."""
    # Strict, or a stray quote would silently swallow the lines after it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, _trimmed(cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ToolError(f"{path}:{line}: this is not CSV ({error}). Check its quotes.") from None


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


def _ids(cells: list[str], width: int, places: tuple[int, int]) -> list[str]:
    if len(cells) <= max(places) or any(cells[width:]):
        raise InvalidRequest(f"it has {len(cells)} cells, and the header has {width}")
    ids = (found[1] if (found := _AS_TEXT.fullmatch(cells[n])) else cells[n] for n in places)
    return ["" if id.lower() in _NULLS else id for id in ids]


def _entry(line: int, organization_id: str, customer_id: str) -> Entry:
    if not organization_id:
        raise InvalidRequest("organization_id: is empty")
    if "\ufffd" in organization_id:
        raise InvalidRequest("organization_id: is in an unknown encoding; save the file as UTF-8")
    if not customer_id and _TOTAL.fullmatch(organization_id):
        raise InvalidRequest("it looks like a row of totals; take it out")
    if _ROUNDED.fullmatch(organization_id):
        raise InvalidRequest(
            f"organization_id: a spreadsheet has rounded it to {organization_id}; "
            "export it again with that column formatted as text"
        )
    request = {"organization_id": organization_id, "stripe_customer_id": customer_id or None}
    parse_request(Registration, request)
    return Entry(line, organization_id, customer_id or None)


def _merge(entry: Entry, entries: dict[str, Entry], owners: dict[str, Entry]) -> None:
    _, organization_id, customer_id = entry
    earlier = entries.setdefault(organization_id, entry)
    if customer_id is None:
        return
    if (other := earlier.customer_id) not in (None, customer_id):
        raise InvalidRequest(f"line {earlier.line} gives {organization_id!r} the customer {other}")
    owner = owners.setdefault(customer_id, entry)
    if (first := owner.organization_id) != organization_id:
        if earlier is entry:
            del entries[organization_id]
        raise InvalidRequest(f"line {owner.line} gives {customer_id} to {first!r}")
    entries[organization_id] = owner
