"""Puts a change into the outbox, in the transaction that makes it. Does nothing without a bus."""

from entitlements.core.access import access
from entitlements.core.answers import EntitlementChanged, RunningGrant, State
from entitlements.core.audit import REMOVED, AuditEntry
from entitlements.core.entitlement import Entitlement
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
    now = grants.of(runtime.db, organization_id)
    is_gone = audit.action == REMOVED
    change = EntitlementChanged(
        organization_id=organization_id,
        sequence=audit_id,
        action=audit.action,
        before=_state(
            runtime, audit.payload["before"], now if earlier_grants is None else earlier_grants
        ),
        after=None if is_gone else _state(runtime, audit.payload["after"], now),
    )
    outbox.add(runtime.db, audit_id, change.model_dump_json())


def _state(runtime: Runtime, row: Entitlement, granted: list[Row]) -> State:
    running = [RunningGrant.model_validate(grant) for grant in granted if grant["running"]]
    allowed = access(row.plan, row.status, [grant.plan for grant in running], runtime.catalog)
    return State(**row.model_dump(), **allowed, grants=running)
