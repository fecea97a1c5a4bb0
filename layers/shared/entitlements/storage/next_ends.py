"""When each organization's next grace, pause or adjustment ends."""

import json
from collections.abc import Iterator

from entitlements.core.catalog import AccessRules
from entitlements.core.ends import NextEnd
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def save(db: Database, id: str, end: NextEnd, audited_until: float, audit_id: int | None) -> None:
    rules = None if end.rules is None else json.dumps(end.rules)
    db.rows(SQL["save"], id=id, due_at=end.at, until=audited_until, audit_id=audit_id, rules=rules)


def delete(db: Database, organization_id: str) -> None:
    db.rows(SQL["delete"], id=organization_id)


def make_outdated_due(db: Database, rules: AccessRules, now: float) -> None:
    """Make each end due now that was computed with other [access] settings, to compute it again."""
    db.rows(SQL["make_outdated_due"], rules=json.dumps(rules), now=now)


def due(db: Database, now: float) -> Iterator[str]:
    """Yield each organization that has a due end once, the longest due first."""
    after = {"due_at": "-infinity", "organization_id": ""}
    while rows := db.read(SQL["due"], now=now, **after):
        yield from (row["organization_id"] for row in rows)
        after = rows[-1]


def overdue_seconds(db: Database, now: float) -> int:
    return int(db.value(SQL["overdue_seconds"], now=now))
