"""A customer's subscriptions and its organization's row, as the write path loads and saves them."""

from pydantic import TypeAdapter
from pydantic_core import to_json

from entitlements.core.audit import AuditEntry
from entitlements.core.records import Account, Record
from entitlements.errors import EntitlementNotFound
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


_ACCOUNT = TypeAdapter(Account)


def claim_and_open(db: Database, customer_id: str, event_id: str) -> Account | None:
    """Claim the event, then lock and load the customer. None if it was claimed before."""
    found = db.call(SQL["open"], customer_id=customer_id, event_id=event_id)
    return None if found is None else _ACCOUNT.validate_json(found)


def open_customer(db: Database, customer_id: str) -> Account:
    return _ACCOUNT.validate_json(str(db.call(SQL["open"], customer_id=customer_id, event_id=None)))


def open_organization(db: Database, organization_id: str) -> Account:
    found = db.value(SQL["open_organization"], organization_id=organization_id)
    if found is None:
        raise EntitlementNotFound.of(organization_id)
    return _ACCOUNT.validate_json(found)


def peek(db: Database, customer_ids: set[str]) -> dict[str, Account]:
    rows = db.rows(SQL["peek"], customer_ids=list(customer_ids))
    return {row["customer_id"]: _ACCOUNT.validate_json(row["account"]) for row in rows}


def save(
    db: Database,
    record: Record,
    organization_id: str | None,
    audit: AuditEntry | None,
    *,
    then_commit: bool,
) -> int | None:
    """None if the guard refused the record. Otherwise the audit row's id, or 0 without one."""
    saved = db.call(
        SQL["save"],
        then_commit=then_commit,
        record=_json(record),
        organization_id=organization_id,
        audit=_json(audit),
    )
    return None if saved is None else int(saved)


def save_entitlement(db: Database, account: Account, audit: AuditEntry | None) -> int | None:
    audit_id: int | None = db.value(
        SQL["save_entitlement"],
        organization_id=account.organization_id,
        event_time=max((record.last_event_at for record in account.records), default=None),
        audit=_json(audit),
    )
    return audit_id


def append_audit(db: Database, organization_id: str, audit: AuditEntry) -> int:
    return int(db.value(SQL["append_audit"], organization_id=organization_id, audit=_json(audit)))


def before_checkout(db: Database, customer_id: str, event_id: str) -> tuple[bool, str | None]:
    """Whether the event was processed, and the customer's organization."""
    (row,) = db.rows(SQL["before_checkout"], customer_id=customer_id, event_id=event_id)
    return row["processed"], row["organization_id"]


def _json(value: Record | AuditEntry | None) -> str | None:
    return None if value is None else to_json(value).decode()
