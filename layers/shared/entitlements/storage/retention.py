"""Forgetting what is old. Audit rows are kept for good."""

from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

BATCH = 10_000  # a minute; API Gateway lets in 6,000 events in that time


def prune(db: Database) -> dict[str, int]:
    return {what: len(db.rows(query, batch=BATCH)) for what, query in SQL.items()}
