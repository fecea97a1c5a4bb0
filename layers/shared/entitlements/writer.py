"""The one way in which a row changes: read the account, decide in the core, write all at once."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

from entitlements.announcements import announce
from entitlements.core.account import Account, Record, projected
from entitlements.core.audit import Cause
from entitlements.core.changes import Change, RowChange, audit_of, decide, derive
from entitlements.core.events import Event
from entitlements.core.records import Fetch, after_event, after_fetch
from entitlements.core.shapes import Subscription
from entitlements.core.ties import Sighting
from entitlements.core.unmatched import unmatched_error
from entitlements.ends import auditing_passed_ends
from entitlements.errors import UnknownCustomer
from entitlements.runtime import Runtime
from entitlements.storage import accounts, subscriptions
from entitlements.storage.database import WriteConflict

Outcome = Literal["applied", "unchanged", "duplicate", "stale_ordering", "unlinked", "ignored"]


class Result(NamedTuple):
    outcome: Outcome
    organization_id: str | None = None


def apply_event(
    runtime: Runtime,
    event: Event,
    sighting: Sighting,
    cause: Cause,
    *,
    needs_link: bool = False,
    fetch: Fetch | None = None,
) -> Result:
    """Apply an event's subscription.

    Its id, the change, the audit row and the change event commit together, or none does.
    """
    subscription = sighting.subscription

    def record_for(account: Account) -> Record:
        if needs_link and account.organization_id is None:
            raise UnknownCustomer.of(subscription.customer)
        stored = account.record(subscription.id)
        return after_event(stored, sighting, event.created, runtime.catalog, fetch)

    change, written = _write(runtime, subscription, cause, event.id, record_for)
    if written == "saved":
        report_unmatched(runtime, change.record, change.organization_id)
    outcome = _outcome(change, written)
    if outcome == "unchanged" and _was_overtaken(subscription, event, change.record):
        outcome = "stale_ordering"
    return Result(outcome, change.organization_id)


def apply_fetched(
    runtime: Runtime,
    subscription: Subscription,
    at: int | None,
    revision: int,
    cause: Cause,
    account: Account | None = None,
) -> Result:
    """Store a fetched state, unless the record has been written since `revision` was read.

    The caller reads `revision` before it fetches. A caller that has just read the account passes
    it, so that it is not read again. With an event bus, it must have been read in full.
    """

    def record_for(account: Account) -> Record:
        stored = account.record(subscription.id)
        if stored and stored.written_after(revision):
            return stored.as_stale()
        return after_fetch(stored, subscription, at, runtime.catalog)

    change, written = _write(runtime, subscription, cause, None, record_for, account)
    if written == "saved":
        report_unmatched(runtime, change.record, change.organization_id)
    outcome = "stale_ordering" if written == "stale" else _outcome(change, written)
    return Result(outcome, change.organization_id)


def derive_row(runtime: Runtime, account: Account, cause: Cause) -> None:
    """Derive the row from the stored subscriptions. The caller's transaction holds its lock."""
    candidates = [projected(record, runtime.catalog) for record in account.records]
    after = derive(account, candidates, runtime.catalog)
    for stored, each in zip(account.records, candidates, strict=True):
        if each.error:  # it was stored before the link, so it has not been reported
            runtime.report(each.error, organization_id=account.organization_id)
            continue
        report_unmatched(runtime, each.record, account.organization_id)
        if not each.record.has_matches_of(stored):
            # Store the matches. A function with an older catalog must see that the subscription has
            # a plan which it does not know.
            subscriptions.save_matches(runtime.db, each.record)
    with auditing_passed_ends(runtime, account) as now:
        audit = audit_of(account, after, candidates, runtime.catalog, cause, None, now)
        audit_id = accounts.save_row(runtime.db, account, RowChange(after.paid_for, audit))
        if account.organization_id and audit and audit_id:
            announce(runtime, account.organization_id, audit_id, audit, before=account, now=now)


def _write(
    runtime: Runtime,
    subscription: Subscription,
    cause: Cause,
    event_id: str | None,
    record_for: Callable[[Account], Record],
    account: Account | None = None,
) -> tuple[Change, accounts.Written]:
    """Read with one statement and write with another. An unusual change locks first instead."""
    db, announced = runtime.db, runtime.settings.event_bus is not None

    def change_for(account: Account, now: float) -> Change:
        record = record_for(account)
        return decide(account, record, runtime.catalog, cause, event_id, now, announced)

    account = account or accounts.read(db, subscription, in_full=announced)
    change = change_for(account, runtime.clock())
    if not (change.error or change.needs_context or change.needs_lock):
        with suppress(WriteConflict):
            return change, accounts.commit(db, account, change, event_id)

    with db.transaction():
        if not accounts.lock(db, subscription.customer, event_id):
            return change, "duplicate"
        account = accounts.read(db, subscription, in_full=True)
        with auditing_passed_ends(runtime, account) as now:
            change = change_for(account, now)
            written = accounts.write(db, change)
            # Only the database knows whether the state is stale, and a stale one is no failure.
            if change.error and written == "saved":
                change.error.organization_id = change.organization_id
                raise change.error
    return change, written


def report_unmatched(runtime: Runtime, record: Record, organization_id: str | None) -> None:
    """Report prices that the catalog lacks. For an unlinked customer, that waits for the link."""
    if organization_id and (error := unmatched_error(record, runtime.catalog)):
        runtime.report(error, organization_id=organization_id)


def _outcome(change: Change, written: accounts.Written) -> Outcome:
    if written == "duplicate":
        return "duplicate"
    if change.organization_id is None:
        return "unlinked"
    if written == "stale":
        return "stale_ordering"
    return "applied" if change.row.audit else "unchanged"


def _was_overtaken(offered: Subscription, event: Event, record: Record) -> bool:
    """Whether the record that was saved has a later date than the event, or another state."""
    lost_a_tie = record.subscription.content() != offered.content()
    return lost_a_tie or record.last_event_at > event.created
