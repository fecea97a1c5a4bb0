"""Asks Stripe about each subscription whose state is a guess."""

from typing import Any

from entitlements.errors import (
    ConfigurationError,
    ProjectionError,
    StripeError,
    StripeUnavailable,
)
from entitlements.operations.budget import Budget
from entitlements.storage import subscriptions
from entitlements.stripe_runtime import StripeRuntime
from entitlements.writer import apply_fetched

MOST_OUTAGES = 3  # then it is Stripe that is failing, not one subscription


def confirm_ties(runtime: StripeRuntime, budget: Budget) -> dict[str, Any]:
    """One that fails stays unconfirmed for the next sweep, and does not hold up the others."""
    confirmed, problems, outages = [], [], 0
    for subscription_id in subscriptions.unconfirmed(runtime.db):
        try:
            if _confirm(runtime, subscription_id):
                confirmed.append(subscription_id)
        except (StripeError, ProjectionError, ConfigurationError) as error:
            runtime.report(error, subscription_id=subscription_id)
            problems.append({"subscription_id": subscription_id, **error.as_json()})
            outages += isinstance(error, StripeUnavailable | ConfigurationError)
        if budget.is_spent or outages == MOST_OUTAGES:
            break
    return {"confirmed": confirmed, "problems": problems}


def _confirm(runtime: StripeRuntime, subscription_id: str) -> bool:
    revision = subscriptions.latest_revision(runtime.db)
    subscription, at = runtime.stripe.subscription(subscription_id)
    return apply_fetched(runtime, subscription, at, revision, "sweep").outcome != "stale_ordering"
