"""How far the nightly reconcile has come."""

from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def begin(db: Database) -> None:
    db.rows(SQL["begin"])


def lease(db: Database) -> Row | None:
    """Lease the run. Returns None if there is none, it is postponed, or another call has it."""
    return db.row(SQL["lease"])


def release(db: Database) -> None:
    db.rows(SQL["release"])


def advance(db: Database, run: Row, cursor: str) -> None:
    db.rows(SQL["advance"], started_at=run["started_at"], cursor=cursor)


def postpone(db: Database, run: Row) -> None:
    db.rows(SQL["postpone"], started_at=run["started_at"])


def end(db: Database, run: Row) -> None:
    db.rows(SQL["end"], started_at=run["started_at"])


def record_finish(db: Database) -> None:
    db.rows(SQL["record_finish"])


def age(db: Database) -> int:
    """Return the seconds since the whole account was last reconciled."""
    return int(db.value(SQL["age"]))
