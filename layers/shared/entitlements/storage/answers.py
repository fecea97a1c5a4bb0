"""Rows as the read side needs them."""

from pydantic_core import to_json

from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def one(db: Database, organization_id: str) -> Row | None:
    return db.row(SQL["one"], id=organization_id)


def many(db: Database, organization_ids: list[str]) -> list[Row]:
    return db.rows(SQL["many"], ids=to_json(organization_ids).decode())
