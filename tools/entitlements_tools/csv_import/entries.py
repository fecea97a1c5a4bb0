"""The organizations of a file, each once. They are kept on disk, as there may be many millions."""

import json
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from entitlements.errors import InvalidRequest

_SCHEMA = """
    PRAGMA cache_size = -200000;  -- in KiB, which holds a million organizations
    CREATE TABLE entries (line INTEGER, organization_id TEXT UNIQUE, customer_id TEXT UNIQUE);
"""


class Entry(NamedTuple):
    line: int
    organization_id: str
    customer_id: str | None


class Entries:
    """A file's organizations, in the order in which they first appear."""

    def __init__(self) -> None:
        # An empty name gives a temporary file, which SQLite deletes however the process ends.
        self._db = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._db.close)
        self._db.executescript(_SCHEMA)
        self.contradicted: set[int] = set()  # the lines that a later one disagrees with

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM entries").fetchone()[0])

    def __iter__(self) -> Iterator[Entry]:
        yield from map(Entry._make, self._db.execute("SELECT * FROM entries ORDER BY rowid"))

    def add(self, entry: Entry) -> None:
        """Add the entry, merging a repeat. Raise if it contradicts an earlier line."""
        _, id, customer_id = entry
        is_new = self._db.execute("INSERT OR IGNORE INTO entries VALUES (?, ?, ?)", entry).rowcount
        if is_new or customer_id is None:
            return
        earlier = self._find("SELECT * FROM entries WHERE organization_id = ?", id)
        if earlier and earlier.customer_id == customer_id:
            return
        if earlier and (other := earlier.customer_id):
            self.contradicted.add(earlier.line)
            raise InvalidRequest(f"line {earlier.line} gives {id!r} the customer {other}")
        if owner := self._find("SELECT * FROM entries WHERE customer_id = ?", customer_id):
            self.contradicted.add(owner.line)
            first = owner.organization_id
            raise InvalidRequest(f"line {owner.line} gives {customer_id} to {first!r}")
        self._db.execute(
            "UPDATE entries SET line = ?, customer_id = ? WHERE organization_id = ?",
            (entry.line, customer_id, id),
        )

    def remove_lines(self, lines: Iterable[int]) -> None:
        query = "DELETE FROM entries WHERE line IN (SELECT value FROM json_each(?))"
        self._db.execute(query, (json.dumps(list(lines)),))

    def remove_non_ascii(self) -> list[int]:
        """Remove the organizations whose ids are not ASCII, and return their lines."""
        non_ascii = "FROM entries WHERE organization_id GLOB '*[^ -~]*'"
        lines = [line for (line,) in self._db.execute(f"SELECT line {non_ascii}")]
        self._db.execute(f"DELETE {non_ascii}")
        return lines

    def _find(self, query: str, id: str) -> Entry | None:
        row = self._db.execute(query, (id,)).fetchone()
        return Entry._make(row) if row else None
