"""*Ends* are the moments when a grace, a pause or an adjustment runs out, with no event."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

from entitlements.core.account import Account
from entitlements.core.answers import State
from entitlements.core.audit import AuditEntry, audit_payload
from entitlements.core.catalog import AccessRules, Catalog
from entitlements.core.changes import answer_of, differences, state_of
from entitlements.core.resolution import answers_from, end_times, iso

ACTION = "billing.term.ended"


class End(NamedTuple):
    """A moment at which time alone has changed the answer."""

    at: float
    audit: AuditEntry
    before: State
    after: State


class NextEnd(NamedTuple):
    at: float | None  # None if nothing ends under the present [access] settings
    rules: AccessRules | None  # the [access] settings, if the time depends on them


def passed_ends(account: Account, catalog: Catalog, now: float) -> Iterator[End]:
    """Yield the ends that have passed and are not audited yet, oldest first."""
    row, audited = account.entitlement, account.ends_audited
    if row is None or audited is None:
        return
    # Start from the answer under the [access] settings of the last audit. Suppose that someone lost
    # access after a grace of 7 days, and that the grace is raised to 30 on their 40th day. Starting
    # from today's settings would audit a second end, dated on the 30th day.
    then, catalog_then = audited.until, copy(catalog)
    catalog_then.access = audited.rules or catalog.access
    # A change of [access] has moved the ends of these into the past.
    cut_short = [
        each.ends_at(catalog.access) or then
        for each in account.paid.purchases
        if each.counts(catalog_then.access, then) and not each.counts(catalog.access, then)
    ]
    before = answer_of(account, catalog_then, then)
    state = state_of(account, catalog_then, then, before)
    for at, after in answers_from(account.paid, account.adjustments, catalog, then):
        if at > now:
            return
        if at == then and not cut_short:
            continue
        found, next_state = differences(before, after), state_of(account, catalog, at, after)
        if found.keys() - {"valid_until"}:
            details = {"changes": found, "ended_at": iso(max(cut_short) if at == then else at)}
            payload = audit_payload(row, row, "time") | details
            audit = AuditEntry(ACTION, "organization", str(account.organization_id), payload)
            yield End(at, audit, state, next_state)
        before, state = after, next_state


def next_end(account: Account, rules: AccessRules, now: float) -> NextEnd | None:
    """Return the next end, or None if time cannot change this answer under any catalog."""
    at = min(end_times(account.paid, account.adjustments, rules, after=now), default=None)
    if account.has_a_clock:
        return NextEnd(at, rules)
    return None if at is None else NextEnd(at, None)
