"""Creating organizations, linking their Stripe customers, and removing them."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from entitlements.announcements import announce
from entitlements.core.audit import REMOVED, AuditEntry, Cause, audit_payload
from entitlements.core.entitlement import without_subscription
from entitlements.core.links import check_link
from entitlements.core.renewal import renewal_of
from entitlements.core.requests import Registration
from entitlements.errors import CustomerConflict
from entitlements.purchases.writing import move_purchases
from entitlements.runtime import Runtime
from entitlements.storage import accounts, organizations
from entitlements.writer import derive_row


def register(runtime: Runtime, request: Registration) -> None:
    """Create the organization and link its customer.

    It is safe to repeat. The customer's stored subscriptions and purchases apply in the same
    transaction.
    """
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
    """Register a list of organizations.

    Nothing is written if a conflict can be seen beforehand, in the list or with what is stored.
    """
    links = _links_of(runtime, requests)
    owners = {customer_id: id for id, customer_id in links.items()}

    relinks: list[dict[str, str | None]] = []

    def rehearse(request: Registration) -> None:
        id, customer_id = request.organization_id, request.stripe_customer_id
        concerned = (id, owners.get(customer_id, id))
        check_link(request, {each: links.get(each) for each in concerned})
        if customer_id and links.get(id) not in (None, customer_id):
            relinks.append({"organization_id": id, "before": links[id], "after": customer_id})
        if customer_id:
            links[id], owners[customer_id] = customer_id, id

    left = _not_yet_done(requests, links)
    conflicts = _conflicts(dict(enumerate(requests)), rehearse)
    if conflicts or dry_run:
        return {"registered": 0, "conflicts": conflicts} | ({"relinks": relinks} if relinks else {})
    if left:
        with_subscriptions = _register_simple(runtime, requests)
        left = _not_yet_done(requests, _links_of(runtime, requests), with_subscriptions)
    conflicts = _conflicts(left, lambda request: register(runtime, request))
    return {"registered": len(requests) - len(conflicts), "conflicts": conflicts}


def remove(
    runtime: Runtime, organization_id: str, *, forget_subscriptions: bool = False
) -> dict[str, Any]:
    """Delete the organization and its data. Its audit rows stay.

    Its customer's subscriptions and purchases stay too, in case another organization gets the
    customer. Nothing is cancelled in Stripe, so the answer names the running subscriptions.
    """
    db = runtime.db
    with db.transaction():
        account = organizations.open_account(db, organization_id)
        # Reset the row first. If the id is registered again, its audit rows go on from there.
        derive_row(runtime, replace(account, records=[]), "remove")
        move_purchases(runtime, organization_id, None, "remove")
        new = without_subscription("active")
        entry = AuditEntry(
            REMOVED, "organization", organization_id, audit_payload(new, new, "remove")
        )
        announce(runtime, organization_id, accounts.append_audit(db, organization_id, entry), entry)
        organizations.delete(db, organization_id, with_subscriptions=forget_subscriptions)
    stored = sorted((record.subscription for record in account.records), key=lambda each: each.id)
    running = [renewal_of(each) for each in stored if not each.has_ended]
    return {"removed": organization_id, "running_subscriptions": running}


def apply_link(runtime: Runtime, organization_id: str) -> None:
    """Derive the row again after its link was changed in plain SQL."""
    with runtime.db.transaction():
        organizations.lock(runtime.db, organization_id)
        follow_link(runtime, organization_id, "sweep")


def settle_link(runtime: Runtime, organization_id: str) -> None:
    """Call `apply_link`. This name is kept for programs written against version 0.1.0."""
    apply_link(runtime, organization_id)


def refresh(runtime: Runtime, organization_id: str) -> None:
    """Derive the row again from the stored subscriptions."""
    with runtime.db.transaction():
        derive_row(runtime, organizations.open_account(runtime.db, organization_id), "sweep")


def follow_link(runtime: Runtime, organization_id: str, cause: Cause) -> None:
    """After a change of link, derive the row and move the purchases. The caller holds the locks."""
    if organizations.take_link_change(runtime.db, organization_id):
        derive_row(runtime, accounts.open_organization(runtime.db, organization_id), cause)
        customer_id = organizations.linked_customer(runtime.db, organization_id)
        move_purchases(runtime, organization_id, customer_id, cause)


def _links_of(runtime: Runtime, requests: list[Registration]) -> dict[str, str | None]:
    ids = [request.organization_id for request in requests]
    customer_ids = [each.stripe_customer_id for each in requests if each.stripe_customer_id]
    return organizations.links(runtime.db, ids, customer_ids)


def _repeated(requests: list[Registration]) -> set[str]:
    """Return the organizations that are listed twice. The order of their requests matters."""
    counts = Counter(request.organization_id for request in requests)
    return {id for id, count in counts.items() if count > 1}


def _register_simple(runtime: Runtime, requests: list[Registration]) -> list[str]:
    """Register most of an import in a few statements. Returns the ids whose row must be derived."""
    repeated = _repeated(requests)
    reserved = {each.stripe_customer_id for each in requests if each.organization_id in repeated}
    simple = {
        each.organization_id: each.stripe_customer_id
        for each in requests
        if each.organization_id not in repeated and each.stripe_customer_id not in reserved
    }
    return organizations.register_simple(runtime.db, simple)


def _not_yet_done(
    requests: list[Registration], links: dict[str, str | None], also: Iterable[str] = ()
) -> dict[int, Registration]:
    """Return the requests that would change something, by their place in the list."""
    in_any_case = {*_repeated(requests), *also}
    return {
        index: each
        for index, each in enumerate(requests)
        if each.organization_id in in_any_case
        or each.organization_id not in links
        or each.stripe_customer_id not in (None, links[each.organization_id])
    }


def _conflicts(
    requests: dict[int, Registration], step: Callable[[Registration], None]
) -> list[dict[str, Any]]:
    found = []
    for index, request in requests.items():
        try:
            step(request)
        except CustomerConflict as error:
            found.append(
                {"index": index, "organization_id": request.organization_id, **error.as_json()}
            )
    return found
