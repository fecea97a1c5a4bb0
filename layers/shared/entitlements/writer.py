"""The one way in which a row changes: lock the customer, save what is new, derive, audit."""

from typing import Literal, NamedTuple

from entitlements.announcements import announce
from entitlements.core.audit import AuditEntry, Cause, audit_action, audit_payload
from entitlements.core.choice import choose
from entitlements.core.events import Event
from entitlements.core.records import (
    Account,
    Projected,
    Record,
    after_event,
    after_fetch,
    projected,
)
from entitlements.core.shapes import Subscription
from entitlements.core.ties import Sighting
from entitlements.errors import UnknownCustomer
from entitlements.runtime import Runtime
from entitlements.storage import accounts, organizations

Outcome = Literal["applied", "unchanged", "duplicate", "stale_ordering", "unlinked", "ignored"]


class Result(NamedTuple):
    outcome: Outcome
    organization_id: str | None = None


def apply_event(
    runtime: Runtime, event: Event, sighting: Sighting, cause: Cause, *, needs_link: bool = False
) -> Result:
    """The claim, the change and its audit row commit together, or none of them does."""
    subscription = sighting.subscription
    with runtime.db.transaction():
        account = accounts.claim_and_open(runtime.db, subscription.customer, event.id)
        if account is None:
            return Result("duplicate", organizations.owner_of(runtime.db, subscription.customer))
        if needs_link and account.organization_id is None:
            raise UnknownCustomer.of(subscription.customer)
        stored = account.record(subscription.id)
        record = after_event(stored, sighting, event.created, runtime.catalog)
        outcome = _save(runtime, account, record, cause, event.id)
    if outcome == "unchanged" and _lost_a_tie(subscription, record):
        outcome = "stale_ordering"
    return Result(outcome, account.organization_id)


def apply_fetched(
    runtime: Runtime, subscription: Subscription, at: int | None, revision: int, cause: Cause
) -> Result:
    """Take Stripe's word, unless the record was written after `revision`, read before the fetch."""
    with runtime.db.transaction():
        account = accounts.open_customer(runtime.db, subscription.customer)
        stored = account.record(subscription.id)
        if stored and stored.written_after(revision):
            return Result("stale_ordering", account.organization_id)
        record = after_fetch(stored, subscription, at, runtime.catalog)
        return Result(_save(runtime, account, record, cause), account.organization_id)


def derive_row(runtime: Runtime, account: Account, cause: Cause) -> None:
    """For a change of link. The caller's transaction has opened `account`."""
    subscriptions = [projected(record, runtime.catalog) for record in account.records]
    for each in subscriptions:
        if each.error:  # it came while nobody owned the customer, so nothing has reported it yet
            runtime.report(each.error, organization_id=account.organization_id)
    audit = _audit(runtime, account, subscriptions, cause)
    audit_id = accounts.save_entitlement(runtime.db, account, audit)
    if account.organization_id and audit and audit_id:
        announce(runtime, account.organization_id, audit_id, audit)


def _save(
    runtime: Runtime, account: Account, record: Record, cause: Cause, event_id: str | None = None
) -> Outcome:
    offered = projected(record, runtime.catalog)
    audit = _audit(runtime, account, account.with_this(offered, runtime.catalog), cause, event_id)
    is_last = not (offered.error or runtime.settings.event_bus)  # nothing can follow the write
    audit_id = accounts.save(
        runtime.db, offered.record, account.organization_id, audit, then_commit=is_last
    )

    if account.organization_id is None:
        return "unlinked"
    if audit_id is None:
        return "stale_ordering"
    if offered.error:  # raised only now, because a stale event is just stale
        offered.error.organization_id = account.organization_id
        raise offered.error
    if not (audit and audit_id):
        return "unchanged"
    announce(runtime, account.organization_id, audit_id, audit)
    return "applied"


def _audit(
    runtime: Runtime,
    account: Account,
    subscriptions: list[Projected],
    cause: Cause,
    event_id: str | None = None,
) -> AuditEntry | None:
    """The change that these subscriptions make to the row, if any."""
    before = account.entitlement
    after = choose(subscriptions, runtime.catalog)
    if before is None or before == after:
        return None
    subject_id = after.subscription_id or before.subscription_id
    if subject_id is None and subscriptions:
        subject_id = subscriptions[-1].record.subscription.id
    return AuditEntry(
        action=audit_action(before, after),
        subject_type="subscription" if subject_id else "organization",
        subject_id=subject_id or str(account.organization_id),
        event_id=event_id,
        payload=audit_payload(before, after, cause),
    )


def _lost_a_tie(offered: Subscription, record: Record) -> bool:
    winner = record.subscription
    return winner is not offered and winner.content() != offered.content()
