"""Complimentary access."""

from entitlements.storage.database import Database, Row
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def of(db: Database, organization_id: str) -> list[Row]:
    """Expired ones too; `running` tells them apart."""
    return db.rows(SQL["of"], id=organization_id)
