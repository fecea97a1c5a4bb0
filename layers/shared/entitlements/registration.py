"""Creating organizations, linking their Stripe customers, and removing them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from entitlements.announcements import announce
from entitlements.core.audit import REMOVED, AuditEntry, Cause, audit_payload
from entitlements.core.entitlement import without_subscription
from entitlements.core.links import check_link
from entitlements.core.requests import Registration
from entitlements.errors import CustomerConflict
from entitlements.runtime import Runtime
from entitlements.storage import accounts, organizations
from entitlements.writer import derive_row


def register(runtime: Runtime, request: Registration) -> None:
    """Idempotent. Whatever is already known about the customer applies in the same transaction."""
    db, organization_id = runtime.db, request.organization_id
    with db.transaction():
        organizations.lock(db, organization_id, request.stripe_customer_id)
        organizations.create(db, organization_id)
        if customer_id := request.stripe_customer_id:
            check_link(request, organizations.links(db, [organization_id], [customer_id]))
            organizations.link(db, organization_id, customer_id)
        follow_link(runtime, organization_id, "register")


def register_many(
    runtime: Runtime, requests: list[Registration], *, dry_run: bool
) -> dict[str, Any]:
    """Writes nothing if it can see a conflict beforehand, in the list or with what is stored."""
    links = organizations.links(
        runtime.db,
        [request.organization_id for request in requests],
        [request.stripe_customer_id for request in requests if request.stripe_customer_id],
    )

    def rehearse(request: Registration) -> None:
        check_link(request, links)
        if request.stripe_customer_id:
            links[request.organization_id] = request.stripe_customer_id

    conflicts = _conflicts(requests, rehearse)
    if conflicts or dry_run:
        return {"registered": 0, "conflicts": conflicts}
    conflicts = _conflicts(requests, lambda request: register(runtime, request))
    return {"registered": len(requests) - len(conflicts), "conflicts": conflicts}


def remove(
    runtime: Runtime, organization_id: str, *, forget_subscriptions: bool = False
) -> dict[str, Any]:
    """Delete the organization and its data. Its audit rows stay.

    Its customer's subscriptions stay too, unlinked, in case another organization gets the customer.
    """
    db = runtime.db
    with db.transaction():
        account = organizations.open_account(db, organization_id)
        # Back to a new organization's row, where the audit chain would resume if the id returns.
        derive_row(runtime, replace(account, records=[]), "remove")
        new = without_subscription("active")
        entry = AuditEntry(
            REMOVED, "organization", organization_id, audit_payload(new, new, "remove")
        )
        announce(runtime, organization_id, accounts.append_audit(db, organization_id, entry), entry)
        organizations.delete(db, organization_id, with_subscriptions=forget_subscriptions)
    return {"removed": organization_id}


def settle_link(runtime: Runtime, organization_id: str) -> None:
    """Derive the row again after its link was changed in plain SQL."""
    with runtime.db.transaction():
        organizations.lock(runtime.db, organization_id)
        follow_link(runtime, organization_id, "sweep")


def refresh(runtime: Runtime, organization_id: str) -> None:
    """Derive the row again from the stored subscriptions."""
    with runtime.db.transaction():
        derive_row(runtime, organizations.open_account(runtime.db, organization_id), "sweep")


def follow_link(runtime: Runtime, organization_id: str, cause: Cause) -> None:
    """Derive the row again if its link has changed. The caller's transaction holds its locks."""
    if organizations.settle_link(runtime.db, organization_id):
        derive_row(runtime, accounts.open_organization(runtime.db, organization_id), cause)


def _conflicts(
    requests: list[Registration], step: Callable[[Registration], None]
) -> list[dict[str, Any]]:
    found = []
    for index, request in enumerate(requests):
        try:
            step(request)
        except CustomerConflict as error:
            found.append(
                {"index": index, "organization_id": request.organization_id, **error.as_json()}
            )
    return found
