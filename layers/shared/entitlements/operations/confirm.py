"""Asks Stripe about each subscription whose state is a guess."""

from typing import Any

from entitlements.errors import ConfigurationError, StripeRefusedKey, StripeUnavailable
from entitlements.operations.budget import Budget
from entitlements.operations.problems import Problem, noting_failure
from entitlements.storage import subscriptions
from entitlements.stripe_runtime import StripeRuntime
from entitlements.writer import apply_fetched

MOST_OUTAGES = 3  # after so many, Stripe itself is failing, so the loop stops


def confirm_ties(runtime: StripeRuntime, budget: Budget) -> dict[str, Any]:
    """Fetch and store each unconfirmed subscription.

    One that fails is retried less and less often, and holds up no other.
    """
    confirmed: list[str] = []
    problems: list[Problem] = []
    outages = 0
    for subscription_id in subscriptions.unconfirmed(runtime.db):
        with noting_failure(runtime, problems, subscription_id=subscription_id):
            try:
                if _confirm(runtime, subscription_id):
                    confirmed.append(subscription_id)
            except (StripeRefusedKey, ConfigurationError, StripeUnavailable) as error:
                outages += not isinstance(error, StripeUnavailable) or error.is_general
                raise
        if budget.is_spent or outages == MOST_OUTAGES:
            break

    for problem in problems:
        # If nothing worked, Stripe or the key may be at fault, so the next sweep retries at once.
        may_be_general = not confirmed and (outages or problem["error"] == StripeUnavailable.code)
        subscriptions.postpone(
            runtime.db, problem["subscription_id"], problem["message"], at_once=not may_be_general
        )
    return {"confirmed": confirmed, "problems": problems}


def _confirm(runtime: StripeRuntime, subscription_id: str) -> bool:
    revision = subscriptions.latest_revision(runtime.db)
    subscription, at = runtime.stripe.subscription(subscription_id)
    return apply_fetched(runtime, subscription, at, revision, "sweep").outcome != "stale_ordering"
