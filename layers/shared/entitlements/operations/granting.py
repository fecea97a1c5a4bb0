"""Complimentary access. It lies beside the row and never changes it."""

from typing import Any

from entitlements.announcements import announce
from entitlements.core.admin_requests import Grant, Revoke
from entitlements.core.audit import AuditEntry, audit_payload
from entitlements.core.entitlement import Entitlement
from entitlements.errors import InvalidRequest
from entitlements.runtime import Runtime
from entitlements.storage import accounts, grants, organizations
from entitlements.storage.connection import Row

_ACTIONS = {"grant": "billing.grant.created", "revoke": "billing.grant.revoked"}


def grant(runtime: Runtime, request: Grant) -> dict[str, Any]:
    """Granting the same plan again replaces that grant."""
    db, organization_id = runtime.db, request.organization_id
    if request.plan not in runtime.catalog.plans:
        raise InvalidRequest(f"plan: should be one of {', '.join(runtime.catalog.plans)}")
    with db.transaction():
        row = organizations.lock_row(db, organization_id)
        earlier = grants.of(db, organization_id)
        if not grants.put(
            db, organization_id, request.plan, request.expires_at, request.reason, request.actor
        ):
            raise InvalidRequest("expires_at: is in the past")
        (made,) = (each for each in grants.of(db, organization_id) if each["plan"] == request.plan)
        _audit(runtime, request, row, made, earlier)
    return {"grant": made}


def revoke(runtime: Runtime, request: Revoke) -> dict[str, Any]:
    """Without a plan, all of the organization's grants. Revoking nothing is no error."""
    db, organization_id = runtime.db, request.organization_id
    with db.transaction():
        row = organizations.lock_row(db, organization_id)
        chosen = [e for e in grants.of(db, organization_id) if request.plan in (None, e["plan"])]
        revoked: list[Row] = [each | {"running": False} for each in chosen]
        for each in revoked:
            earlier = grants.of(db, organization_id)
            grants.delete(db, organization_id, each["plan"])
            _audit(runtime, request, row, each, earlier)
    return {"revoked": revoked}


def _audit(
    runtime: Runtime, request: Grant | Revoke, row: Entitlement, changed: Row, earlier: list[Row]
) -> None:
    payload = audit_payload(row, row, request.action) | {"grant": changed, "reason": request.reason}
    entry = AuditEntry(
        _ACTIONS[request.action], "grant", changed["plan"], payload, actor_user_id=request.actor
    )
    audit_id = accounts.append_audit(runtime.db, request.organization_id, entry)
    announce(runtime, request.organization_id, audit_id, entry, earlier)
