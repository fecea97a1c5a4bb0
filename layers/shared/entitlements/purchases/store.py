"""One-time purchases in Postgres. A pack's rows in `credits` are written with it."""

import json
from typing import Any

from entitlements.purchases.rules import OneTimePurchase
from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

Spent = dict[str, int]  # of a pack's credits, by quota


def has_any(db: Database) -> bool:
    return bool(_read(db, "any"))


def is_processed(db: Database, event_id: str) -> bool:
    return bool(_read(db, "is_processed", event_id=event_id))


def revision(db: Database, session_id: str) -> int:
    return int(_read(db, "revision", session_id=session_id))


def of_session(db: Database, session_id: str) -> list[OneTimePurchase]:
    return _select(db, "of_session", session_id=session_id)


def of_organization(db: Database, organization_id: str, limit: int) -> list[OneTimePurchase]:
    """List the organization's purchases: plans first, and then the newest."""
    return _select(db, "of_organization", organization_id=organization_id, limit=limit)


def plans_of_customer(db: Database, customer_id: str) -> list[OneTimePurchase]:
    return _select(db, "plans_of_customer", customer_id=customer_id)


def ownerless(db: Database, limit: int) -> list[OneTimePurchase]:
    return _select(db, "ownerless", limit=limit)


def any_counts(db: Database, customer_id: str) -> bool:
    """Whether a purchase of this customer counts, or will once its payment has settled."""
    return bool(_read(db, "any_counts", customer_id=customer_id))


def owners_who_subscribe(db: Database) -> list[Row]:
    """List the organizations that own a plan, and whose subscription will renew."""
    return db.read(SQL["owners_who_subscribe"])


def lock(db: Database, customer_id: str, session_id: str, event_id: str | None) -> bool:
    """Claim the event, and lock the customer and the rows. False if it was claimed before."""
    (row,) = db.rows(SQL["lock_customer"], customer_id=customer_id, event_id=event_id)
    if row["is_locked"]:
        db.rows(SQL["lock_rows"], customer_id=customer_id, session_id=session_id)
    return bool(row["is_locked"])


def lock_credits(db: Database, session_ids: list[str]) -> None:
    db.rows(SQL["lock_credits"], session_ids=session_ids)


def save(db: Database, purchase: OneTimePurchase, revision: int) -> Spent:
    values = purchase._asdict() | {"credits": json.dumps(purchase.credits), "revision": revision}
    return _spent(purchase, db.rows(SQL["save"], **values))


def to_move(db: Database, organization_id: str, customer_id: str | None) -> list[OneTimePurchase]:
    """List the purchases that the organization loses or gains by having this customer."""
    return _select(db, "to_move", organization_id=organization_id, customer_id=customer_id)


def move(db: Database, purchase: OneTimePurchase) -> Spent:
    """Store the purchase's new organization, and return what has been spent of it."""
    return _spent(purchase, db.rows(SQL["move"], **purchase._asdict()))


def moving(db: Database) -> list[str]:
    return [row["organization_id"] for row in db.read(SQL["moving"])]


def end_move(db: Database, organization_id: str, customer_id: str | None) -> None:
    db.rows(SQL["end_move"], organization_id=organization_id, customer_id=customer_id)


def pending_sessions(db: Database, after: str, limit: int) -> list[str]:
    return [row["session_id"] for row in db.read(SQL["pending"], after=after, limit=limit)]


def checked_until(db: Database, catalog: str) -> int | None:
    until: int | None = db.value(SQL["checked_until"], catalog=catalog)
    return until


def note_checked(db: Database, until: int, catalog: str) -> None:
    db.rows(SQL["note_checked"], until=until, catalog=catalog)


def _read(db: Database, query: str, **params: Any) -> Any:
    (row,) = db.read(SQL[query], **params)
    return next(iter(row.values()))


def _select(db: Database, query: str, **params: Any) -> list[OneTimePurchase]:
    return [OneTimePurchase(**row) for row in db.read(f"{SQL['select']} {SQL[query]}", **params)]


def _spent(purchase: OneTimePurchase, rows: list[Row]) -> Spent:
    return dict.fromkeys(purchase.credits, 0) | {row["name"]: row["spent"] for row in rows}
