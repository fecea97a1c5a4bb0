"""Audits and announces the answers that time alone has changed."""

import time

from entitlements.announcements import announce
from entitlements.core.account import Account
from entitlements.core.audit import AuditEntry, audit_payload
from entitlements.core.changes import answer_of, differences
from entitlements.operations.budget import Budget
from entitlements.operations.problems import Problem, noting_failure
from entitlements.runtime import Runtime
from entitlements.storage import accounts, answers, organizations

ACTION = "billing.term.ended"


def announce_ends(runtime: Runtime, budget: Budget, problems: list[Problem]) -> int:
    """Returns how many were audited. An end with a later audit row is not found again."""
    count = 0
    for organization_id in answers.passed_a_time(runtime.db, runtime.catalog.access):
        with noting_failure(runtime, problems, organization_id=organization_id):
            # An end that changed nothing comes up in each sweep, so look without a lock first.
            if _entry(runtime, accounts.of_organization(runtime.db, organization_id)):
                count += _announce(runtime, organization_id)
        if budget.is_spent:
            break
    return count


def _announce(runtime: Runtime, organization_id: str) -> bool:
    with runtime.db.transaction():
        account = organizations.open_account(runtime.db, organization_id)
        if entry := _entry(runtime, account):
            audit_id = accounts.append_audit(runtime.db, organization_id, entry)
            announce(runtime, organization_id, audit_id, entry, before=account)
    return entry is not None


def _entry(runtime: Runtime, account: Account) -> AuditEntry | None:
    now, row = time.time(), account.entitlement
    assert row
    assert account.context
    then = account.context.audited_at or now
    found = differences(*(answer_of(account, runtime.catalog, at) for at in (then, now)))
    if not found:
        return None
    payload = audit_payload(row, row, "time") | {"changes": found}
    return AuditEntry(ACTION, "organization", str(account.organization_id), payload)
