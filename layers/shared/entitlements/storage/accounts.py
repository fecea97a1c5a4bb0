"""A customer's subscriptions and its organization's row, as the write path loads and saves them."""

from typing import Any, Literal, NamedTuple

from pydantic import TypeAdapter
from pydantic_core import to_json

from entitlements.core.account import Account
from entitlements.core.audit import AuditEntry
from entitlements.core.changes import Change, RowChange
from entitlements.core.shapes import Subscription
from entitlements.errors import EntitlementNotFound
from entitlements.storage.connection import Frequent, Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)
_READ, _READ_IN_FULL, _COMMIT = (Frequent(SQL[n]) for n in ("read", "read_in_full", "commit"))

Written = Literal["saved", "stale", "duplicate"]

_ACCOUNT = TypeAdapter(Account)


class BeforeFetch(NamedTuple):
    processed: bool
    organization_id: str | None
    revision: int | None  # of the stored subscription, if there is one


def read(db: Database, subscription: Subscription, *, in_full: bool) -> Account:
    """Read the account that this subscription belongs to, without a lock."""
    ids = {"customer_id": subscription.customer, "subscription_id": subscription.id}
    (row,) = db.read(_READ_IN_FULL if in_full else _READ, **ids)
    return parse(row["account"])


def read_many(
    db: Database, subscriptions: list[Subscription], *, in_full: bool = False
) -> dict[str, str]:
    """Read each subscription's account as JSON. The caller parses each, as one may be damaged."""
    rows = db.read(
        SQL["read_many"],
        customer_ids=[each.customer for each in subscriptions],
        subscription_ids=[each.id for each in subscriptions],
        in_full=in_full,
    )
    return {row["subscription_id"]: row["account"] for row in rows}


def parse(text: str) -> Account:
    return _ACCOUNT.validate_json(text)


def commit(db: Database, account: Account, change: Change, event_id: str | None) -> Written:
    """Claim, lock and write in one statement. Raises WriteConflict if `account` is out of date."""
    running = [each.revision or 0 for each in account.records if not each.subscription.has_ended]
    written: Written = db.value(
        _COMMIT,
        customer_id=change.record.subscription.customer,
        event_id=event_id,
        row_version=account.row_version,
        revisions=sorted(running),
        audit_id=(account.context.audit_id or 0) if account.context else None,
        **_parts(change),
    )
    return written


def lock(db: Database, customer_id: str, event_id: str | None) -> bool:
    """Claim the event, and lock the customer and its row. False if the event was claimed before."""
    (row,) = db.rows(SQL["lock"], customer_id=customer_id, event_id=event_id)
    if row["is_locked"]:
        db.rows(SQL["lock_linked_row"], customer_id=customer_id)
    return bool(row["is_locked"])


def write(db: Database, change: Change) -> Written:
    """Write a change. The caller's transaction has called `lock`, and then read the account."""
    written: Written = db.value(SQL["write"], **_parts(change))
    return written


def of_organization(db: Database, organization_id: str) -> Account:
    """Read the account with all of its subscriptions, ended ones too, and its context."""
    found = db.value(SQL["of_organization"], organization_id=organization_id)
    if found is None:
        raise EntitlementNotFound.of(organization_id)
    return parse(found)


def open_organization(db: Database, organization_id: str) -> Account:
    """Lock the row, then read. The caller holds the locks of the organization and its customer."""
    db.rows(SQL["lock_row"], organization_id=organization_id)
    return of_organization(db, organization_id)


def save_row(db: Database, account: Account, change: RowChange) -> int | None:
    """Write the row, and return the id of its audit row if there is one."""
    audit_id: int | None = db.value(
        SQL["save_row"],
        organization_id=account.organization_id,
        event_time=max((record.last_event_at for record in account.records), default=None),
        change=_json(change),
    )
    return audit_id


def append_audit(db: Database, organization_id: str, audit: AuditEntry) -> int:
    return int(db.value(SQL["append_audit"], organization_id=organization_id, audit=_json(audit)))


def audit_tail(db: Database, organization_id: str, limit: int) -> list[Row]:
    """Return the latest audit rows, newest first."""
    return db.rows(SQL["audit_tail"], id=organization_id, limit=limit)


def before_fetch(
    db: Database, event_id: str, subscription_id: str, customer_id: str | None
) -> BeforeFetch:
    ids = {"event_id": event_id, "subscription_id": subscription_id, "customer_id": customer_id}
    (row,) = db.read(SQL["before_fetch"], **ids)
    return BeforeFetch(**row)


def _parts(change: Change) -> dict[str, str | None]:
    return {
        "organization_id": change.organization_id,
        "record": _json(change.record),
        "row": _json(change.row),
        "event": _json(change.event),
    }


def _json(value: Any) -> str | None:
    return None if value is None else to_json(value).decode()
