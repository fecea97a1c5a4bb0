"""Changes purchases with their audit rows and change events, and moves them with a link."""

from collections.abc import Callable, Sequence
from functools import partial

from entitlements.announcements import announce
from entitlements.core.audit import AuditEntry, Cause, audit_payload
from entitlements.ends import auditing_passed_ends
from entitlements.purchases import store
from entitlements.purchases.rules import OneTimePurchase
from entitlements.runtime import Runtime
from entitlements.storage import accounts, organizations

MOVED = "billing.purchase.moved"


def write_audited(
    runtime: Runtime,
    organization_id: str,
    changes: Sequence[tuple[OneTimePurchase, str]],
    write: Callable[[OneTimePurchase], store.Spent],
    cause: Cause,
    event_id: str | None = None,
) -> None:
    """Write each purchase, and audit it under its action. The caller has locked the row."""
    db, before = runtime.db, accounts.of_organization(runtime.db, organization_id)
    row = before.entitlement
    assert row
    with auditing_passed_ends(runtime, before) as now:
        for purchase, action in changes:
            shown = purchase.described(runtime.catalog) | {"spent": write(purchase)}
            payload = audit_payload(row, row, cause) | {"purchase": shown}
            entry = AuditEntry(action, "purchase", purchase.session_id, payload, event_id)
            audit_id = accounts.append_audit(db, organization_id, entry)
            announce(runtime, organization_id, audit_id, entry, before=before, now=now)
            if purchase.plan:
                before = accounts.of_organization(db, organization_id)


def move_purchases(
    runtime: Runtime, organization_id: str, customer_id: str | None, cause: Cause
) -> None:
    """Give the organization this customer's purchases, and take away any other customer's.

    The caller has locked its account.
    """
    db = runtime.db
    moved = [
        each._replace(organization_id=None if each.organization_id else organization_id)
        for each in store.to_move(db, organization_id, customer_id)
    ]
    if moved:
        store.lock_credits(db, [each.session_id for each in moved])
        for each in moved:
            if not each.counts:
                store.move(db, each)
        changes = [(each, MOVED) for each in moved if each.counts]
        write_audited(runtime, organization_id, changes, partial(store.move, db), cause)
    store.end_move(db, organization_id, customer_id)


def finish_move(runtime: Runtime, organization_id: str, cause: Cause) -> None:
    """Move the purchases after an earlier release changed a link, or after the move had to wait."""
    with runtime.db.transaction():
        organizations.open_account(runtime.db, organization_id)
        customer_id = organizations.linked_customer(runtime.db, organization_id)
        move_purchases(runtime, organization_id, customer_id, cause)
