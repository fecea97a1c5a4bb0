"""What a subscription's new state changes: the row, its audit row and its change event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from entitlements.core.access import paid_by
from entitlements.core.account import Account, Projected, Record, projected
from entitlements.core.answers import EntitlementChanged, RunningGrant, State
from entitlements.core.audit import AuditEntry, Cause, audit_action, audit_payload
from entitlements.core.catalog import Catalog
from entitlements.core.choice import choose
from entitlements.core.entitlement import without_subscription
from entitlements.core.resolution import Purchase, iso, resolve
from entitlements.errors import ProjectionError

_FIELDS_THAT_THE_ROW_LACKS = ("addons", "past_due_since", "collection_paused")
_NEVER_SUBSCRIBED = without_subscription("active")


@dataclass(frozen=True)
class RowChange:
    """A change of the row, whose new columns are the audit entry's `after`.

    `paid_for` can change without an audit entry.
    """

    paid_for: list[Purchase] | None = None
    audit: AuditEntry | None = None


@dataclass(frozen=True)
class Change:
    """Everything that one event writes, in one transaction."""

    record: Record
    organization_id: str | None
    row: RowChange = RowChange()
    event: EntitlementChanged | None = None
    error: ProjectionError | None = None  # the write fails with this, unless the record is stale
    needs_context: bool = False  # it must be decided again, on an account that was read in full
    needs_lock: bool = False  # it must be decided and written while the account is locked


def decide(
    account: Account,
    record: Record,
    catalog: Catalog,
    cause: Cause,
    event_id: str | None,
    now: float,
    announced: bool,
) -> Change:
    """Decide what storing `record` changes.

    With `announced`, the result has a change event, and the account must have its context.
    """
    offered, organization_id = projected(record, catalog), account.organization_id
    if organization_id is None:  # the record is stored, and applies once the customer is linked
        return Change(offered.record, None)
    if offered.error:
        return Change(offered.record, organization_id, error=offered.error)
    try:
        subscriptions = account.with_this(offered, catalog)
        after = derive(account, subscriptions, catalog)
        audit = audit_of(account, after, subscriptions, catalog, cause, event_id, now)
        may_change_a_granted_plans_seats = audit is None and account.paid_for != after.paid_for
        if account.context is None and may_change_a_granted_plans_seats:
            return Change(offered.record, organization_id, needs_context=True)
        event = None
        if audit and announced:
            # The database fills in the sequence, which is the id of the audit row.
            event = change_event(0, audit.action, account, after, catalog, now)
    except ProjectionError as error:
        return Change(offered.record, organization_id, error=error)
    row = RowChange(after.paid_for, audit)
    return Change(offered.record, organization_id, row, event, needs_lock=_needs_lock(after))


def derive(account: Account, subscriptions: Sequence[Projected], catalog: Catalog) -> Account:
    """Return the account with the row and the purchases that these subscriptions give.

    A subscription that never had a plan is left out. If one has a plan that this catalog lacks,
    this raises instead. During a deploy, a function with the newer catalog may have sold that plan,
    and leaving it out would lock out a paying customer.
    """
    shown = account.entitlement and account.entitlement.subscription_id
    for each in subscriptions:
        if each.error and (each.record.subscription.id == shown or _has_lost_plan(each, catalog)):
            raise each.error
    subscriptions = [_with_last_known_seats(each, account) for each in subscriptions]
    row = choose(subscriptions, catalog, any_ended=account.any_ended)
    # A subscription without access gives nothing, and is kept only if the row shows it.
    purchases = [
        each.purchase
        for each in subscriptions
        if each.purchase
        and (each.purchase.plans or each.purchase.addons)
        and (each.purchase.is_active or each.purchase.subscription_id == row.subscription_id)
    ]
    purchases.sort(key=lambda each: each.subscription_id)
    row_is_enough = (
        purchases == paid_by(row.plan, row.status, row.subscription_id, row.seats).purchases
    )
    return account.with_row(row, None if row_is_enough else purchases)


def audit_of(
    before: Account,
    after: Account,
    subscriptions: Sequence[Projected],
    catalog: Catalog,
    cause: Cause,
    event_id: str | None,
    now: float,
) -> AuditEntry | None:
    """Return the audit entry, or None if neither the row nor the answer has changed."""
    was, row = before.entitlement, after.entitlement
    assert was
    assert row
    changed = _changed_answer_fields(before, after, catalog, now)
    offered_id = subscriptions[-1].record.subscription.id if subscriptions else None
    if was.differs_from(row):
        stored = before.record(row.subscription_id) if row.subscription_id else None
        was_paused = bool(stored and stored.had_access and stored.subscription.status == "paused")
        action = audit_action(was, row, was_paused=was_paused)
        subject_id = row.subscription_id or was.subscription_id or offered_id
    elif changed:
        action = "billing.addons.updated" if "addons" in changed else "billing.terms.updated"
        subject_id = _changed_purchase(before, after) or row.subscription_id or offered_id
    else:
        return None
    return AuditEntry(
        action=action,
        subject_type="subscription" if subject_id else "organization",
        subject_id=subject_id or str(before.organization_id),
        event_id=event_id,
        payload=audit_payload(was, row, cause) | ({"changes": changed} if changed else {}),
    )


def change_event(
    sequence: int, action: str, before: Account, after: Account | None, catalog: Catalog, now: float
) -> EntitlementChanged:
    return EntitlementChanged(
        organization_id=str(before.organization_id),
        sequence=sequence,
        action=action,
        before=state_of(before, catalog, now),
        after=state_of(after, catalog, now) if after else None,
    )


def answer_of(account: Account, catalog: Catalog, now: float) -> dict[str, Any]:
    return resolve(account.paid, account.adjustments, catalog, now)


def state_of(
    account: Account, catalog: Catalog, now: float, answer: dict[str, Any] | None = None
) -> State:
    """Return the account's state for a change event.

    A caller that already has the answer for `now` passes it, so that it is not resolved twice.
    """
    assert account.entitlement
    row = account.entitlement.model_dump()
    grants = [
        RunningGrant.model_validate(
            {"plan": catalog.current_name(each.name), "expires_at": iso(each.expires_at)}
        )
        for each in account.adjustments
        if each.kind == "grant" and each.runs(now)
    ]
    fields = row | {"plan": catalog.current_name(row["plan"]), "grants": grants}
    return State.model_validate(fields | (answer or answer_of(account, catalog, now)))


def differences(before: dict[str, Any], after: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {"before": before[name], "after": value}
        for name, value in after.items()
        if before[name] != value
    }


def _with_last_known_seats(each: Projected, account: Account) -> Projected:
    """Keep the earlier seats of a subscription that has moved to an unknown price.

    It still gives its last known plan, and the unknown price's quantity must not count for that.
    """
    purchase, entitlement = each.purchase, each.entitlement
    if not (purchase and purchase.is_active and entitlement and each.record.has_left_its_price):
        return each
    earlier = account.paid.purchases if account.entitlement else ()
    known = [p.plans for p in earlier if p.subscription_id == purchase.subscription_id]
    seats = max(known[0].values(), default=1) if known else 1
    return replace(
        each,
        entitlement=entitlement.model_copy(update={"seats": seats}),
        purchase=replace(purchase, plans={entitlement.plan: seats}),
    )


def _needs_lock(after: Account) -> bool:
    """Whether the change needs a transaction that locks first.

    The write in one statement cannot audit an end that has passed. It also would not notice that
    another event has just stored an ended subscription, which makes a free row `canceled`.
    """
    row = after.entitlement
    depends_on_ended_plans = row is not None and not row.differs_from(_NEVER_SUBSCRIBED)
    return after.ends_audited is not None or after.has_a_clock or depends_on_ended_plans


def _has_lost_plan(each: Projected, catalog: Catalog) -> bool:
    entries = [found.entry for found in each.record.other_matches.values()]
    plans = [entry.name for entry in entries if entry.section == "plans"]
    plans += [each.record.match.plan] if each.record.match else []
    return not all(map(catalog.has_plan, plans))


def _changed_answer_fields(
    before: Account, after: Account, catalog: Catalog, now: float
) -> dict[str, dict[str, Any]]:
    """Return the changes of the answer that the row's own columns do not show."""
    if not (before.paid_for or after.paid_for):
        return {}
    # Compare without adjustments first, so that an add-on that is bought during a hold is audited.
    found = differences(*(resolve(each.paid, [], catalog, now) for each in (before, after)))
    if before.paid_for is None and found.keys() == {"past_due_since"} and _is_past_due(before):
        return {}  # an early 0.1.0 did not store the date, and it has not changed
    if before.entitlement != after.entitlement:
        return {name: found[name] for name in _FIELDS_THAT_THE_ROW_LACKS if name in found}
    return found or differences(*(answer_of(each, catalog, now) for each in (before, after)))


def _changed_purchase(before: Account, after: Account) -> str | None:
    old, new = before.paid.purchases, after.paid.purchases
    changed = (each for each in (*new, *old) if each not in old or each not in new)
    return next((each.subscription_id for each in changed), None)


def _is_past_due(account: Account) -> bool:
    return account.entitlement is not None and account.entitlement.status == "past_due"
