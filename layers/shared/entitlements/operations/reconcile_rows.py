"""Checks a row against the stored subscriptions, without asking Stripe."""

from entitlements.core.account import Account, projected
from entitlements.core.drift import Changes, row_drift
from entitlements.errors import EntitlementNotFound
from entitlements.runtime import Runtime
from entitlements.storage import organizations
from entitlements.writer import derive_row


def check_row(runtime: Runtime, organization_id: str, *, dry_run: bool) -> Changes:
    """Return how the row differs. Unless this is a dry run, the row is corrected."""
    db = runtime.db
    with db.transaction():
        try:
            account = organizations.open_account(db, organization_id)
        except EntitlementNotFound:
            if organization_id not in organizations.links(db, [organization_id], []):
                return {}  # it was removed just now
            raise EntitlementNotFound(
                f"The row of organization {organization_id!r} was deleted in SQL. Insert its id "
                "into plan_entitlements again, then reconcile it."
            ) from None
        changes = _differences(runtime, account)
        if changes and not dry_run:
            derive_row(runtime, account, "reconcile")
    return changes


def _differences(runtime: Runtime, account: Account) -> Changes:
    subscriptions = [projected(record, runtime.catalog) for record in account.records]
    return row_drift(account, subscriptions, runtime.catalog)
