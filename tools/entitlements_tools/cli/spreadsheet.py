"""Organization and customer ids from a CSV file, as spreadsheets save and people type them."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from entitlements.core.requests import Registration, parse_request
from entitlements.core.text import decode
from entitlements.errors import InvalidRequest
from entitlements_tools.errors import ToolError

# Header names without case, spaces or punctuation. The first that a file has is used.
_ORGANIZATION = ("organizationid", "organisationid", "orgid", "organization", "organisation", "org")
_CUSTOMER = ("stripecustomerid", "customerid", "stripecustomer", "stripeid", "customer")
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 30

_PADDING = " \t\u00a0\u200b\u200e\u200f\u3000\ufeff\x1a"
_AS_TEXT = re.compile(r'="(.*)"')  # how exports stop a spreadsheet from reading an id as a number
_TOTAL = re.compile(r"(grand |sub)?totals?:?", re.IGNORECASE)
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)


class Entry(NamedTuple):
    line: int
    registration: Registration


class Problem(NamedTuple):
    line: int
    message: str


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    organization: int
    customer: int


def read_organizations(path: Path) -> tuple[list[Entry], list[Problem]]:
    """Each organization once, and each line that is bad or contradicts an earlier one."""
    text = _text(path)
    header = _find_header(text, path)
    entries: dict[str, Entry] = {}
    owners: dict[str, Entry] = {}
    problems = []
    for line, cells in _rows(text, header.delimiter, path):
        if line <= header.line or cells == header.cells or not any(cells):
            continue
        try:
            entry = Entry(line, _registration(cells, header))
            _merge(entry, entries, owners)
        except InvalidRequest as error:
            problems.append(Problem(line, str(error)))
    if not (entries or problems):
        raise ToolError(f"{path} has a header but no organizations.")
    return list(entries.values()), problems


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
        # Some code page. That is harmless in other columns; an id with such a byte is reported.
        return decode(re.sub(rb"[\x80-\xff]", "\ufffd".encode(), raw.removeprefix(b"\xef\xbb\xbf")))


def _find_header(text: str, path: Path) -> _Header:
    for number, line in enumerate(text.split("\n")[:_HEADER_WITHIN_LINES], 1):
        for delimiter in _DELIMITERS:
            cells = _trimmed(next(csv.reader([line[:10_000]], delimiter=delimiter), []))
            names = [re.sub(r"[^a-z0-9]", "", cell.lower()) for cell in cells]
            found = [
                next((n for n in kind if n in names), "") for kind in (_ORGANIZATION, _CUSTOMER)
            ]
            if all(found):
                if any(names.count(name) > 1 for name in found):
                    raise ToolError(f"{path}:{number}: two columns have the same name; keep one.")
                return _Header(number, delimiter, cells, *map(names.index, found))
    raise ToolError(
        f"{path} has no header with the columns organization_id and stripe_customer_id."
    )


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


def _registration(cells: list[str], header: _Header) -> Registration:
    if len(cells) <= max(header.organization, header.customer) or any(cells[len(header.cells) :]):
        raise InvalidRequest(f"it has {len(cells)} cells, and the header has {len(header.cells)}")
    organization_id, customer_id = (
        found[1] if (found := _AS_TEXT.fullmatch(cells[column])) else cells[column]
        for column in (header.organization, header.customer)
    )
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
    return parse_request(Registration, request)


def _merge(entry: Entry, entries: dict[str, Entry], owners: dict[str, Entry]) -> None:
    organization_id = entry.registration.organization_id
    customer_id = entry.registration.stripe_customer_id
    earlier = entries.setdefault(organization_id, entry)
    if customer_id is None:
        return
    if (other := earlier.registration.stripe_customer_id) not in (None, customer_id):
        raise InvalidRequest(f"line {earlier.line} gives {organization_id!r} the customer {other}")
    owner = owners.setdefault(customer_id, entry)
    if (first := owner.registration.organization_id) != organization_id:
        if earlier is entry:
            del entries[organization_id]
        raise InvalidRequest(f"line {owner.line} gives {customer_id} to {first!r}")
    entries[organization_id] = owner
