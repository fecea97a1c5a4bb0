"""What the row says about access."""

from collections.abc import Sequence
from typing import Any, Literal, assert_never

from entitlements.core.catalog import FREE, Catalog
from entitlements.core.resolution import Adjustment, Paid, Purchase, resolve

Status = Literal["trialing", "active", "past_due", "canceled", "incomplete"]


def has_active_access(status: Status) -> bool:
    match status:
        case "trialing" | "active" | "past_due":  # Stripe is still retrying a past-due payment
            return True
        case "canceled" | "incomplete":
            return False
        case _:
            assert_never(status)


def paid_by(
    plan: str,
    status: Status,
    subscription_id: str | None,
    seats: int,
    paid_for: Sequence[Purchase] | None = None,
) -> Paid:
    """Return what a row pays for.

    `paid_for` is stored only when the other columns cannot express it, as with an add-on.
    """
    is_active = has_active_access(status)
    if paid_for is None:
        shows_a_plan = subscription_id is not None or plan != FREE
        paid_for = (
            [Purchase(subscription_id or "", is_active, {plan: seats})] if shows_a_plan else []
        )
    # An ended subscription is taken out of the row. So if the row still names one with the status
    # `canceled`, Stripe's own status is `unpaid`.
    payment_failed = subscription_id is not None and status in ("past_due", "canceled")
    return Paid(paid_for, subscription_id, is_active, payment_failed)


def access(plan: str, status: Status, granted: Sequence[str], catalog: Catalog) -> dict[str, Any]:
    """Return the access that one seat of a plan gives, with grants that do not expire.

    This is kept for programs written against version 0.1.0.
    """
    grants = [Adjustment("grant", name) for name in granted]
    allowed = resolve(paid_by(plan, status, None, 1), grants, catalog, 0)
    return {
        name: allowed[name]
        for name in ("has_active_access", "effective_plan", "features", "limits")
    }
