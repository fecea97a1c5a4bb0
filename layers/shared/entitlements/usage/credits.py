"""What operators do with credits: give them, revoke them and look at them."""

from typing import Any

from entitlements.announcements import announce
from entitlements.core.account import Account
from entitlements.core.admin_requests import Credit, RevokeCredit
from entitlements.core.audit import AuditEntry, audit_payload
from entitlements.core.requests import check_name
from entitlements.ends import auditing_passed_ends
from entitlements.errors import InvalidRequest
from entitlements.runtime import Runtime
from entitlements.storage import accounts, organizations
from entitlements.storage.connection import Row
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

MOST_LISTED = 200


def give(runtime: Runtime, request: Credit) -> dict[str, Any]:
    db, organization_id = runtime.db, request.organization_id
    check_name("name", request.name, list(runtime.catalog.quotas))
    if not runtime.settings.serves_usage:
        raise InvalidRequest(
            "Nothing could spend credits, because usage is off. Deploy with it on."
        )
    with db.transaction():
        account = organizations.open_account(db, organization_id)
        if earlier := db.row(SQL["with_key"], **request.model_dump()):
            if not earlier["is_the_same"]:
                raise InvalidRequest("key: was used with another name or amount. Use a new key.")
            return {"credit": _find(runtime, organization_id, earlier["id"])}
        with auditing_passed_ends(runtime, account) as now:
            if request.expires_at and request.expires_at.timestamp() <= now:
                raise InvalidRequest("expires_at: is in the past")
            id = db.value(SQL["add"], **request.model_dump(), now=now)
            return {"credit": _audited(runtime, request, account, id, now)}


def revoke(runtime: Runtime, request: RevokeCredit) -> dict[str, Any]:
    """Revoke what is left of a credit, permanently. Revoking it again changes nothing."""
    db, organization_id = runtime.db, request.organization_id
    with db.transaction():
        account = organizations.open_account(db, organization_id)
        with auditing_passed_ends(runtime, account) as now:
            if db.value(SQL["revoke"], organization_id=organization_id, id=request.id):
                return {"credit": _audited(runtime, request, account, request.id, now)}
            return {"credit": _find(runtime, organization_id, request.id)}


def listing(runtime: Runtime, organization_id: str, id: str | None = None) -> list[Row]:
    asked = {"organization_id": organization_id, "id": id, "limit": MOST_LISTED}
    return [
        row | {"left": 0 if row["why_not"] else row["amount"] - row["spent"]}
        for row in runtime.db.read(SQL["listing"], **asked, now=runtime.clock())
    ]


def _find(runtime: Runtime, organization_id: str, id: str) -> Row:
    if found := listing(runtime, organization_id, id):
        return found[0]
    raise InvalidRequest(f"id: {organization_id!r} has no credit {id!r}. `explain` lists its own.")


def _audited(
    runtime: Runtime, request: Credit | RevokeCredit, before: Account, id: str, now: float
) -> Row:
    credit, row = _find(runtime, request.organization_id, id), before.entitlement
    assert row
    entry = AuditEntry(
        f"billing.credit.{'created' if isinstance(request, Credit) else 'revoked'}",
        "credit",
        id,
        audit_payload(row, row, request.action) | {"credit": credit, "reason": request.reason},
        actor_user_id=request.actor,
    )
    audit_id = accounts.append_audit(runtime.db, request.organization_id, entry)
    announce(runtime, request.organization_id, audit_id, entry, before=before, now=now)
    return credit
