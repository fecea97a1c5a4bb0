"""What an organization has, and whether that gives access."""

from typing import Literal, assert_never

from entitlements.core.catalog import FREE
from entitlements.core.validation import Model, UtcTime

Status = Literal["trialing", "active", "past_due", "canceled", "incomplete"]


class Entitlement(Model):
    """The columns of `plan_entitlements` that come from Stripe."""

    plan: str
    status: Status
    subscription_id: str | None = None
    current_period_end: UtcTime | None = None
    cancel_at_period_end: bool = False
    cancel_at: UtcTime | None = None
    seats: int = 1


def without_subscription(status: Literal["active", "canceled"]) -> Entitlement:
    return Entitlement(plan=FREE, status=status)


def has_active_access(status: Status) -> bool:
    match status:
        case "trialing" | "active" | "past_due":  # Stripe is still retrying a past-due payment
            return True
        case "canceled" | "incomplete":
            return False
        case _:
            assert_never(status)
