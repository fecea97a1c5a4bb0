"""Complimentary access."""

from datetime import datetime

from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def of(db: Database, organization_id: str) -> list[Row]:
    """Expired ones too; `running` tells them apart."""
    return db.rows(SQL["of"], id=organization_id)


def put(
    db: Database,
    organization_id: str,
    plan: str,
    expires_at: datetime | None,
    reason: str,
    actor: str,
) -> bool:
    """False if its expiry has passed."""
    fields = {"plan": plan, "expires_at": expires_at, "reason": reason, "actor": actor}
    return bool(db.value(SQL["put"], id=organization_id, **fields))


def delete(db: Database, organization_id: str, plan: str) -> None:
    db.rows(SQL["delete"], id=organization_id, plan=plan)
