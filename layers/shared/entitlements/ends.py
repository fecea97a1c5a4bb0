"""Audits each end of a grace, a pause or an adjustment once, before any later change."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from entitlements.core.account import Account
from entitlements.core.answers import EntitlementChanged
from entitlements.core.ends import ACTION, End, next_end, passed_ends
from entitlements.runtime import Runtime
from entitlements.storage import accounts, next_ends, outbox


@contextmanager
def auditing_passed_ends(runtime: Runtime, account: Account) -> Iterator[float]:
    """Audit the ends that have passed, yield the time of the change, and store the next end.

    Every change of a locked account is wrapped in this.
    """
    now = time_for(runtime, account)
    audit_ends(runtime, account, passed_ends(account, runtime.catalog, now))
    yield now
    if account.organization_id:
        store_next_end(runtime, account.organization_id, now)


def time_for(runtime: Runtime, account: Account) -> float:
    """Return the time of a change in Unix seconds, rounded to the microsecond as in Postgres.

    It is never before the last audit of ends, which a function with a faster clock may have made.
    """
    audited = account.ends_audited
    return max(round(runtime.clock(), 6), audited.until if audited else 0)


def audit_ends(runtime: Runtime, account: Account, ends: Iterable[End]) -> None:
    id = str(account.organization_id)
    for _, audit, before, after in ends:
        audit_id = accounts.append_audit(runtime.db, id, audit)
        if runtime.settings.event_bus:
            event = EntitlementChanged(
                organization_id=id, sequence=audit_id, action=ACTION, before=before, after=after
            )
            outbox.add(runtime.db, audit_id, event.model_dump_json())


def store_next_end(runtime: Runtime, id: str, now: float) -> None:
    account = accounts.of_organization(runtime.db, id)
    assert account.context
    if upcoming := next_end(account, runtime.catalog.access, now):
        next_ends.save(runtime.db, id, upcoming, now, account.context.audit_id)
    elif account.ends_audited:
        next_ends.delete(runtime.db, id)
