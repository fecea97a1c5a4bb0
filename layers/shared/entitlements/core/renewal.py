"""Whether Stripe will go on charging for a subscription.

This serves to warn of a customer who pays but has no organization, or is about to lose it.
"""

from collections.abc import Mapping
from typing import Any

from entitlements.core.resolution import iso
from entitlements.core.shapes import Subscription

CANCEL_ADVICE = "Before removing an organization, call billing's `cancel(org, now=True)`."


def renewal_of(subscription: Subscription) -> dict[str, Any]:
    """Describe how the subscription goes on.

    `renews` says whether another period will begin, which can happen even with a `cancel_at`.
    """
    ends = filter(None, map(subscription.period_end, subscription.items.data))
    period_end, cancel_at = min(ends, default=None), subscription.cancel_at
    if subscription.cancel_at_period_end:
        cancel_at, is_last_period = cancel_at or period_end, True
    else:
        is_last_period = bool(cancel_at and period_end and cancel_at <= period_end)
    return {
        "id": subscription.id,
        "stripe_status": subscription.status,
        "cancel_at": iso(cancel_at),
        "renews": not (subscription.has_ended or is_last_period),
    }


def renewal_in_words(renewal: Mapping[str, Any]) -> str:
    """Describe a renewal, as in "is active and set to end on 2027-01-31"."""
    state, cancel_at = f"is {renewal['stripe_status']}", renewal["cancel_at"]
    if not renewal["renews"]:
        return f"{state} and set to end " + (f"on {cancel_at[:10]}" if cancel_at else "this period")
    if cancel_at:
        return f"{state} and renews until it ends on {cancel_at[:10]}"
    return f"{state} and not set to end"
