"""Delayed payments of a checkout that failed, kept for an operator to look at."""

from typing import NamedTuple

from entitlements.core.events import Event
from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


class Recorded(NamedTuple):
    is_duplicate: bool
    organization_id: str | None
    has_ended: bool


def record(db: Database, event: Event, subscription_id: str, customer_id: str) -> Recorded:
    db.wake()
    (row,) = db.rows(
        SQL["record"],
        event_id=event.id,
        created=event.created,
        subscription_id=subscription_id,
        customer_id=customer_id,
    )
    return Recorded(**row)


def listing(db: Database, organization_id: str | None = None) -> list[Row]:
    """List the oldest thousand whose customer is linked and whose subscription has not ended."""
    return db.read(SQL["listing"], organization_id=organization_id)


def dismiss(db: Database, event_id: str) -> bool:
    return bool(db.value(SQL["dismiss"], event_id=event_id))


def forget_ended(db: Database) -> None:
    db.rows(SQL["forget_ended"])
