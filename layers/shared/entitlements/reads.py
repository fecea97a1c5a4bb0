"""The read path: straight from the row to the answer."""

import time
from typing import Any

from entitlements.core.access import paid_by
from entitlements.core.catalog import Catalog
from entitlements.core.read_request import asks_for_catalog, parse_read_request
from entitlements.core.resolution import (
    Adjustment,
    Paid,
    Purchase,
    adjustments_in,
    as_owned,
    resolve,
)
from entitlements.core.stored import from_object
from entitlements.errors import EntitlementNotFound
from entitlements.runtime import Runtime
from entitlements.storage import answers
from entitlements.storage.connection import Row
from entitlements.storage.database import Database


class Reader:
    """Reads answers. It remembers what it has read, so make a new one for each request."""

    def __init__(self, db: Database, catalog: Catalog, *, now: float | None = None) -> None:
        """With `now`, the answers are resolved for that time, from what is stored today."""
        self._db = db
        self._catalog = catalog
        self._now = now
        self._seen: dict[str, Row] = {}

    def get_entitlement(self, organization_id: str) -> Row:
        """Return the answer. A missing row raises, because it must not be taken for "no access"."""
        if organization_id not in self._seen:
            row = answers.one(self._db, organization_id)
            if row is None:
                raise EntitlementNotFound.of(organization_id)
            self._remember([row])
        return self._seen[organization_id]

    def get_many(self, organization_ids: list[str]) -> dict[str, Any]:
        wanted, seen = dict.fromkeys(organization_ids), self._seen
        unseen = [each for each in wanted if each not in seen]
        if unseen or not wanted:  # with an empty batch, a client asks whether reads work at all
            self._remember(answers.many(self._db, unseen))
        return {
            "entitlements": {each: seen[each] for each in wanted if each in seen},
            "missing": [each for each in wanted if each not in seen],
        }

    def _remember(self, rows: list[Row]) -> None:
        now = time.time() if self._now is None else self._now
        for row in rows:
            row |= resolve(*inputs_of(row), self._catalog, now)
            del row["paid_for"], row["adjustments"], row["owned_plans"]
            row["plan"] = self._catalog.current_name(row["plan"])
            self._seen[row["organization_id"]] = row


def reader_for(runtime: Runtime) -> Reader:
    return Reader(runtime.db, runtime.catalog, now=runtime.clock())


def answer_read(runtime: Runtime, request: Any) -> Row:
    """Answer a request for one organization, a batch or the catalog."""
    if asks_for_catalog(request):
        return runtime.catalog.as_json()
    asked, reader = parse_read_request(request), reader_for(runtime)
    return reader.get_entitlement(asked) if isinstance(asked, str) else reader.get_many(asked)


def inputs_of(row: Row) -> tuple[Paid, list[Adjustment]]:
    """Return what `resolve` needs, from a row of the view entitlement_answers."""
    purchases = row["paid_for"] and [from_object(Purchase, each) for each in row["paid_for"]]
    paid = paid_by(row["plan"], row["status"], row["subscription_id"], row["seats"], purchases)
    return paid, adjustments_in(row["adjustments"] or ()) + as_owned(row.get("owned_plans") or ())
