"""Puts a change into the outbox, in the transaction that makes it. Does nothing without a bus."""

from entitlements.core.answers import RunningGrant
from entitlements.core.audit import AuditEntry
from entitlements.core.changes import change_event
from entitlements.runtime import Runtime
from entitlements.storage import grants, outbox
from entitlements.storage.connection import Row


def announce(
    runtime: Runtime,
    organization_id: str,
    audit_id: int,
    audit: AuditEntry,
    earlier_grants: list[Row] | None = None,
) -> None:
    """The caller holds the row's lock, and passes `earlier_grants` if it changed them."""
    if not runtime.settings.event_bus:
        return
    after = _running(grants.of(runtime.db, organization_id))
    before = after if earlier_grants is None else _running(earlier_grants)
    event = change_event(organization_id, audit_id, audit, before, after, runtime.catalog)
    outbox.add(runtime.db, audit_id, event.model_dump_json())


def _running(granted: list[Row]) -> list[RunningGrant]:
    return [RunningGrant.model_validate(grant) for grant in granted if grant["running"]]
