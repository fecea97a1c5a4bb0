"""What a gate should allow, given the row, the running grants and the catalog."""

from collections.abc import Sequence
from typing import Any, Literal, assert_never

from entitlements.core.catalog import FREE, Catalog

Status = Literal["trialing", "active", "past_due", "canceled", "incomplete"]


def has_active_access(status: Status) -> bool:
    match status:
        case "trialing" | "active" | "past_due":  # Stripe is still retrying a past-due payment
            return True
        case "canceled" | "incomplete":
            return False
        case _:
            assert_never(status)


def access(plan: str, status: Status, granted: Sequence[str], catalog: Catalog) -> dict[str, Any]:
    active = has_active_access(status)
    effective_plan = max((plan if active else FREE, *granted), key=catalog.rank)
    return {
        "has_active_access": active,
        "effective_plan": effective_plan,
        "features": list(catalog.plans[effective_plan].features),
        "limits": dict(catalog.plans[effective_plan].limits),
    }
