"""What a subscription's new state changes: the row, its audit row and its change event."""

from collections.abc import Sequence
from dataclasses import dataclass

from entitlements.core.access import access
from entitlements.core.answers import EntitlementChanged, RunningGrant, State
from entitlements.core.audit import REMOVED, AuditEntry, Cause, audit_action, audit_payload
from entitlements.core.catalog import Catalog
from entitlements.core.choice import choose
from entitlements.core.entitlement import Entitlement
from entitlements.core.records import Account, Projected, Record, projected
from entitlements.errors import ProjectionError


@dataclass(frozen=True)
class Change:
    """All that is written together. The row becomes the audit entry's `after`."""

    record: Record
    organization_id: str | None
    audit: AuditEntry | None = None
    event: EntitlementChanged | None = None
    error: ProjectionError | None = None  # why it must not be kept, unless it turns out stale


def decide(
    account: Account, record: Record, catalog: Catalog, cause: Cause, event_id: str | None = None
) -> Change:
    """What `record` changes. There is a change event if the account was read with its grants."""
    offered, organization_id = projected(record, catalog), account.organization_id
    if organization_id is None:  # it is stored as it is, for when the customer is linked
        return Change(offered.record, None)
    if offered.error:
        return Change(offered.record, organization_id, error=offered.error)
    try:
        audit = row_change(account, account.with_this(offered, catalog), catalog, cause, event_id)
    except ProjectionError as error:
        return Change(offered.record, organization_id, error=error)
    event = None
    if audit and account.grants is not None:
        # The database fills in the sequence, which is the id of the audit row.
        event = change_event(organization_id, 0, audit, account.grants, account.grants, catalog)
    return Change(offered.record, organization_id, audit, event)


def derive(account: Account, subscriptions: Sequence[Projected], catalog: Catalog) -> Entitlement:
    """The row that these subscriptions of the account call for.

    A subscription that never had a plan is left out. One that has a plan which this catalog lacks
    is not: during a deploy, a function with the newer catalog may have sold it. Then this raises.
    """
    shown = account.entitlement and account.entitlement.subscription_id
    for each in subscriptions:
        match = each.record.match
        lacks_its_plan = match is not None and match.plan not in catalog.plans
        if each.error and (lacks_its_plan or each.record.subscription.id == shown):
            raise each.error
    return choose(subscriptions, catalog)


def row_change(
    account: Account,
    subscriptions: Sequence[Projected],
    catalog: Catalog,
    cause: Cause,
    event_id: str | None = None,
) -> AuditEntry | None:
    """The audit entry for what these subscriptions change in the row, if anything."""
    before, after = account.entitlement, derive(account, subscriptions, catalog)
    if before is None or before == after:
        return None
    subject_id = after.subscription_id or before.subscription_id
    if subject_id is None and subscriptions:
        subject_id = subscriptions[-1].record.subscription.id
    stored = account.record(after.subscription_id) if after.subscription_id else None
    was_paused = bool(stored and stored.had_access and stored.subscription.status == "paused")
    return AuditEntry(
        action=audit_action(before, after, was_paused=was_paused),
        subject_type="subscription" if subject_id else "organization",
        subject_id=subject_id or str(account.organization_id),
        event_id=event_id,
        payload=audit_payload(before, after, cause),
    )


def change_event(
    organization_id: str,
    sequence: int,
    audit: AuditEntry,
    grants_before: list[RunningGrant],
    grants_after: list[RunningGrant],
    catalog: Catalog,
) -> EntitlementChanged:
    def state(row: Entitlement, grants: list[RunningGrant]) -> State:
        allowed = access(row.plan, row.status, [grant.plan for grant in grants], catalog)
        return State(**row.model_dump(), **allowed, grants=grants)

    return EntitlementChanged(
        organization_id=organization_id,
        sequence=sequence,
        action=audit.action,
        before=state(audit.payload["before"], grants_before),
        after=None if audit.action == REMOVED else state(audit.payload["after"], grants_after),
    )
