"""What a gate should allow, given the row, the running grants and the catalog."""

from collections.abc import Sequence
from typing import Any

from entitlements.core.catalog import FREE, Catalog
from entitlements.core.entitlement import Status, has_active_access


def access(plan: str, status: Status, granted: Sequence[str], catalog: Catalog) -> dict[str, Any]:
    active = has_active_access(status)
    effective_plan = max((plan if active else FREE, *granted), key=catalog.rank)
    return {
        "has_active_access": active,
        "effective_plan": effective_plan,
        "features": catalog.plans[effective_plan].features,
        "limits": catalog.plans[effective_plan].limits,
    }
