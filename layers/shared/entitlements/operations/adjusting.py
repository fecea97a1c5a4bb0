"""The one way in which an adjustment is made or ended: with an audit row and a change event."""

from typing import Any, Literal

from entitlements.announcements import announce
from entitlements.core import admin_requests as requests
from entitlements.core.account import Account
from entitlements.core.audit import AuditEntry, audit_payload
from entitlements.core.catalog import Catalog
from entitlements.core.catalog_format import UNLIMITED
from entitlements.core.resolution import Adjustment
from entitlements.ends import auditing_passed_ends
from entitlements.errors import InvalidRequest
from entitlements.runtime import Runtime
from entitlements.storage import accounts, adjustments, organizations
from entitlements.storage.connection import Row

Making = requests.Grant | requests.Override | requests.Hold
Ending = requests.Revoke | requests.ClearOverride | requests.Unhold

_ACTIONS: dict[str, tuple[Literal["grant", "override", "hold"], str]] = {
    "grant": ("grant", "created"),
    "revoke": ("grant", "revoked"),
    "override": ("override", "created"),
    "clear_override": ("override", "cleared"),
    "hold": ("hold", "created"),
    "unhold": ("hold", "lifted"),
}


def make(runtime: Runtime, request: Making, what: Adjustment) -> Row:
    """Store and audit an adjustment. It replaces an earlier one of the same kind and name."""
    db, organization_id = runtime.db, request.organization_id
    with db.transaction():
        before = organizations.open_account(db, organization_id)
        with auditing_passed_ends(runtime, before) as now:
            if request.expires_at and request.expires_at.timestamp() <= now:
                raise InvalidRequest("expires_at: is in the past")
            for earlier in _stored(runtime, organization_id, what.kind, what.name):
                adjustments.delete(db, earlier)
            adjustments.add(
                db, organization_id, what, request.expires_at, request.reason, request.actor
            )
            (stored,) = _stored(runtime, organization_id, what.kind, what.name)
            return _audit(runtime, request, before, stored, now)


def end(runtime: Runtime, request: Ending, kind: str, name: str | None) -> list[Row]:
    """End and audit an adjustment, or without a name, all of this kind.

    Finding none is no error.
    """
    db, organization_id, ended = runtime.db, request.organization_id, []
    with db.transaction():
        before = organizations.open_account(db, organization_id)
        with auditing_passed_ends(runtime, before) as now:
            for stored in _stored(runtime, organization_id, kind, name):
                adjustments.delete(db, stored)
                ended.append(_audit(runtime, request, before, stored | {"running": False}, now))
                before = accounts.of_organization(db, organization_id)
    return ended


def described(stored: Row, catalog: Catalog) -> Row:
    """Return an adjustment in the form that callers and the audit log get."""
    kind, name, value = stored["kind"], stored["name"], stored["value"]
    shown = {key: stored[key] for key in ("expires_at", "reason", "actor", "running")}
    if kind == "grant":
        own = {"plan": catalog.current_name(name), "granted_at": stored["created_at"]}
    elif kind == "hold":
        own = {"created_at": stored["created_at"]}
    else:
        value = "unlimited" if value == UNLIMITED else value
        own = {kind: name, "value": value, "created_at": stored["created_at"]}
    return {"organization_id": stored["organization_id"], **own, **shown}


def _stored(runtime: Runtime, organization_id: str, kind: str, name: str | None) -> list[Row]:
    def current(each: str) -> str:  # a plan can have been renamed since it was granted
        return runtime.catalog.current_name(each) if kind == "grant" else each

    return [
        each
        for each in adjustments.of(runtime.db, organization_id)
        if each["kind"] == kind and (name is None or current(each["name"]) == current(name))
    ]


def _audit(
    runtime: Runtime, request: Making | Ending, before: Account, stored: Row, now: float
) -> Row:
    subject, verb = _ACTIONS[request.action]
    shown, row = described(stored, runtime.catalog), before.entitlement
    assert row
    details: dict[str, Any] = {subject: shown, "reason": request.reason}
    entry = AuditEntry(
        f"billing.{subject}.{verb}",
        subject,
        stored["name"] or request.organization_id,
        audit_payload(row, row, request.action) | details,
        actor_user_id=request.actor,
    )
    audit_id = accounts.append_audit(runtime.db, request.organization_id, entry)
    announce(runtime, request.organization_id, audit_id, entry, before=before, now=now)
    return shown
