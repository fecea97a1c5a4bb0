"""Organization and customer ids from a CSV file, as spreadsheets save and people type them."""

import re
import sqlite3
from collections.abc import Callable, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from entitlements.core.requests import Registration, parse_request
from entitlements.errors import InvalidRequest
from entitlements_tools.csv_import import columns
from entitlements_tools.csv_import.cells import UNKNOWN_ENCODING, customer_id_in, organization_id_in
from entitlements_tools.csv_import.csv_file import CsvFile, open_csv
from entitlements_tools.csv_import.entries import Entries, Entry
from entitlements_tools.errors import ToolError

MOST_PROBLEMS = 100_000  # reading stops there, because problems are kept in memory
_ROWS_TO_LOOK_AT = 200  # the sample from which the columns are chosen
_ROWS_PER_REPORT = 1000

_TOTAL = re.compile(r"(grand |sub)?totals?:?", re.IGNORECASE)


class Problem(NamedTuple):
    line: int
    message: str


class Sheet(NamedTuple):
    columns: dict[str, str]  # the names of the two columns that were read, by role
    entries: Entries  # each organization once
    problems: list[Problem]  # each line that is bad, or contradicts an earlier one
    skipped: int  # customers in an export of Stripe's that belong to no organization


def read_sheet(
    path: Path,
    chosen: Mapping[str, str | None],
    report: Callable[[int], None] = lambda rows: None,
) -> Sheet:
    """Read the organizations of a CSV file, and collect the problems of its lines.

    `chosen` has the column names that the user gave, for the roles "org" and "customer". `report`
    is called now and then with the number of rows that have been read.
    """
    try:
        with open_csv(path, chosen) as file:
            sheet = _read(file, chosen, report)
    except sqlite3.OperationalError as error:
        raise ToolError(
            f"Cannot keep the ids in a temporary file: {error}. Set TMPDIR to a folder with room."
        ) from None
    if not (sheet.entries or sheet.problems):
        raise ToolError(f"{path} has a header but no organizations.")
    return sheet


def _read(file: CsvFile, chosen: Mapping[str, str | None], report: Callable[[int], None]) -> Sheet:
    header, rows = file.header.cells, file.rows()
    first = list(islice(rows, _ROWS_TO_LOOK_AT))
    indexes = columns.choose(header, [cells for _, cells in first], chosen)
    names = dict(zip(("org", "customer"), (header[n] for n in indexes), strict=True))
    is_stripes_export = names["customer"].lower() == "id"

    entries, skipped = Entries(), 0
    problems: list[Problem] = []
    for count, (line, cells) in enumerate(chain(first, rows), 1):
        if len(problems) == MOST_PROBLEMS:
            problems.append(Problem(line, f"reading stopped after {MOST_PROBLEMS:,} bad lines"))
            break
        try:
            organization_id, customer_id = _ids(cells, len(header), indexes)
            if is_stripes_export and not organization_id:
                skipped += 1
            else:
                entries.add(_entry(line, organization_id, customer_id))
        except InvalidRequest as error:
            problems.append(Problem(line, str(error)))
        if count % _ROWS_PER_REPORT == 0:
            report(count)
    # The file is in a code page, whose bytes can be valid UTF-8 by chance. So even a non-ASCII id
    # that was decoded without an error may be wrong.
    if not file.is_unicode:
        problems += [Problem(line, UNKNOWN_ENCODING) for line in entries.remove_non_ascii()]
    return Sheet(names, entries, sorted(problems), skipped)


def _ids(cells: list[str], width: int, indexes: tuple[int, int]) -> tuple[str | None, str | None]:
    if len(cells) <= max(indexes) or any(cells[width:]):
        raise InvalidRequest(f"it has {len(cells)} cells, and the header has {width}")
    return organization_id_in(cells[indexes[0]]), customer_id_in(cells[indexes[1]])


def _entry(line: int, organization_id: str | None, customer_id: str | None) -> Entry:
    if not organization_id:
        raise InvalidRequest("organization_id: is empty")
    if not customer_id and _TOTAL.fullmatch(organization_id):
        raise InvalidRequest("it looks like a row of totals; take it out")
    request = {"organization_id": organization_id, "stripe_customer_id": customer_id}
    parse_request(Registration, request)
    return Entry(line, organization_id, customer_id)
