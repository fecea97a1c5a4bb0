"""A stand-in for your own table of users."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path


class People:
    def __init__(self, path: Path) -> None:
        self._path = path
        with self._transaction() as db:
            db.execute("CREATE TABLE IF NOT EXISTS people (name TEXT PRIMARY KEY, state TEXT)")

    def states(self) -> dict[str, str]:
        with self._transaction() as db:
            return dict(db.execute("SELECT name, state FROM people"))

    def invite(self, name: str) -> None:
        with self._transaction() as db:
            db.execute("INSERT OR IGNORE INTO people VALUES (?, 'invited')", [name])

    def accept(self, name: str) -> None:
        with self._transaction() as db:
            db.execute("REPLACE INTO people VALUES (?, 'member')", [name])

    @contextmanager
    def removing(self, name: str) -> Iterator[None]:
        """Delete the person, but roll that back if the block raises, so that it can be retried."""
        with self._transaction() as db:
            db.execute("DELETE FROM people WHERE name = ?", [name])
            yield

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self._path)) as db, db:
            yield db
