"""How far the nightly reconcile has come."""

from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def begin(db: Database) -> None:
    db.rows(SQL["begin"])


def lease(db: Database) -> Row | None:
    return db.row(SQL["lease"])


def pause(db: Database, cursor: str | None) -> None:
    db.rows(SQL["pause"], cursor=cursor)


def end(db: Database) -> None:
    db.rows(SQL["end"])
