"""The part of the sweep that audits the ends which no other change has audited."""

from itertools import islice

from entitlements import ends
from entitlements.core.ends import ACTION, passed_ends
from entitlements.errors import EntitlementNotFound
from entitlements.operations.budget import Budget
from entitlements.operations.problems import Problem, take_turns
from entitlements.runtime import Runtime
from entitlements.storage import next_ends, organizations

# The imported names among these were defined here in version 0.1.0, and are public.
__all__ = ["ACTION", "announce_ends"]

ENDS_PER_TURN = 100


def announce_ends(runtime: Runtime, budget: Budget, problems: list[Problem]) -> int:
    """Audit and announce the ends that are due, and return their number."""
    counts, now = [], runtime.clock()

    def turn(organization_id: str) -> bool:
        counts.append(_audit_some(runtime, organization_id))
        return counts[-1] == ENDS_PER_TURN

    next_ends.make_outdated_due(runtime.db, runtime.catalog.access, now)
    take_turns(runtime, next_ends.due(runtime.db, now), turn, budget, problems)
    return sum(counts)


def _audit_some(runtime: Runtime, organization_id: str) -> int:
    with runtime.db.transaction():
        try:
            account = organizations.open_account(runtime.db, organization_id)
        except EntitlementNotFound:  # it was removed just now
            return 0
        now = ends.time_for(runtime, account)
        some = list(islice(passed_ends(account, runtime.catalog, now), ENDS_PER_TURN))
        ends.audit_ends(runtime, account, some)
        audited_until = some[-1].at if len(some) == ENDS_PER_TURN else now
        ends.store_next_end(runtime, organization_id, audited_until)
    return len(some)
