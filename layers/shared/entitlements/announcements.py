"""Queues a change event in the transaction that makes the change, if there is an event bus."""

from dataclasses import replace
from datetime import datetime

from entitlements.core.account import Account, Context
from entitlements.core.audit import REMOVED, AuditEntry
from entitlements.core.changes import change_event
from entitlements.core.resolution import Adjustment
from entitlements.runtime import Runtime
from entitlements.storage import accounts, outbox
from entitlements.storage.connection import Row


def announce(
    runtime: Runtime,
    organization_id: str,
    audit_id: int,
    audit: AuditEntry,
    earlier_grants: list[Row] | None = None,
    *,
    before: Account | None = None,
    now: float | None = None,
) -> None:
    """Queue the change event. The caller holds the row's lock and has made the change.

    `before` is the account as it was. Without it, the earlier state is worked out from the audit
    entry and from `earlier_grants`, which only programs written against version 0.1.0 pass.
    """
    if not runtime.settings.event_bus:
        return
    account = accounts.of_organization(runtime.db, organization_id)
    before = before or _as_it_was(account, audit, earlier_grants)
    after = None if audit.action == REMOVED else account
    now = runtime.clock() if now is None else now
    event = change_event(audit_id, audit.action, before, after, runtime.catalog, now)
    outbox.add(runtime.db, audit_id, event.model_dump_json())


def _as_it_was(account: Account, audit: AuditEntry, grants: list[Row] | None) -> Account:
    account = replace(account, entitlement=audit.payload["before"])
    if grants is None or account.context is None:
        return account
    adjustments = [each for each in account.adjustments if each.kind != "grant"]
    for grant in grants:
        expires_at = grant["expires_at"] and datetime.fromisoformat(grant["expires_at"]).timestamp()
        adjustments.append(Adjustment("grant", grant["plan"], None, expires_at))
    return replace(account, context=Context(adjustments, None, None))
