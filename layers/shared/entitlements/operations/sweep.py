"""The chores of every minute."""

from typing import Any

from entitlements.operations.budget import Budget
from entitlements.operations.confirm import confirm_ties
from entitlements.registration import settle_link
from entitlements.storage import organizations, subscriptions
from entitlements.stripe_runtime import StripeRuntime

SWEEP_SECONDS = 45  # done before the next one starts


def sweep(runtime: StripeRuntime, budget: Budget) -> dict[str, Any]:
    budget = budget.at_most(SWEEP_SECONDS)
    links = organizations.pending_links(runtime.db, limit=1000)
    for organization_id in links:
        settle_link(runtime, organization_id)
    ties = confirm_ties(runtime, budget)

    unconfirmed, unconfirmed_age = subscriptions.unconfirmed_backlog(runtime.db)
    runtime.metrics.emit(TiesConfirmed=len(ties["confirmed"]), UnconfirmedSeconds=unconfirmed_age)
    return {**ties, "unconfirmed": unconfirmed, "links_settled": len(links)}
