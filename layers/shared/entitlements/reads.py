"""The read path: straight from the row to the answer."""

from typing import Any

from entitlements.core.access import access
from entitlements.core.catalog import Catalog
from entitlements.errors import EntitlementNotFound
from entitlements.storage import answers
from entitlements.storage.connection import Row
from entitlements.storage.database import Database


class Reader:
    """Make one per request. It remembers what it has read, so it must not outlive the request."""

    def __init__(self, db: Database, catalog: Catalog) -> None:
        self._db = db
        self._catalog = catalog
        self._seen: dict[str, Row] = {}

    def get_entitlement(self, organization_id: str) -> Row:
        """A missing row is a broken invariant, not "no access", so it raises."""
        if organization_id not in self._seen:
            row = answers.one(self._db, organization_id)
            if row is None:
                raise EntitlementNotFound.of(organization_id)
            self._remember([row])
        return self._seen[organization_id]

    def get_many(self, organization_ids: list[str]) -> dict[str, Any]:
        wanted, seen = dict.fromkeys(organization_ids), self._seen
        if unseen := [each for each in wanted if each not in seen]:
            self._remember(answers.many(self._db, unseen))
        return {
            "entitlements": {each: seen[each] for each in wanted if each in seen},
            "missing": [each for each in wanted if each not in seen],
        }

    def _remember(self, rows: list[Row]) -> None:
        allowed: dict[tuple[Any, ...], Row] = {}  # a batch has many rows, and few kinds
        for row in rows:
            kind = (row["plan"], row["status"], tuple(row.pop("granted_plans") or ()))
            if kind not in allowed:
                allowed[kind] = access(*kind, self._catalog)
            row |= allowed[kind]
            self._seen[row["organization_id"]] = row
