"""Creating organizations and linking their Stripe customers."""

from entitlements.core.links import check_link
from entitlements.core.requests import Registration
from entitlements.runtime import Runtime
from entitlements.storage import accounts, organizations
from entitlements.writer import Cause, derive_row


def register(runtime: Runtime, request: Registration) -> None:
    """Idempotent. Whatever is already known about the customer applies in the same transaction."""
    db, organization_id = runtime.db, request.organization_id
    with db.transaction():
        organizations.lock(db, organization_id, request.stripe_customer_id)
        organizations.create(db, organization_id)
        if customer_id := request.stripe_customer_id:
            check_link(request, organizations.links(db, [organization_id], [customer_id]))
            organizations.link(db, organization_id, customer_id)
        _follow_link(runtime, organization_id, "register")


def settle_link(runtime: Runtime, organization_id: str) -> None:
    """For a link that was made in plain SQL."""
    with runtime.db.transaction():
        organizations.lock(runtime.db, organization_id)
        _follow_link(runtime, organization_id, "sweep")


def _follow_link(runtime: Runtime, organization_id: str, cause: Cause) -> None:
    if not organizations.settle_link(runtime.db, organization_id):
        return
    if account := accounts.open_organization(runtime.db, organization_id):
        derive_row(runtime, account, cause)
