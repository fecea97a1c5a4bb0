"""The chores of every minute."""

from typing import Any

from entitlements.operations import nightly
from entitlements.operations.budget import Budget
from entitlements.operations.confirm import confirm_ties
from entitlements.operations.publish import publish
from entitlements.registration import settle_link
from entitlements.storage import failures, organizations, retention, subscriptions
from entitlements.stripe_runtime import StripeRuntime

SWEEP_SECONDS = 45  # done before the next one starts


def sweep(runtime: StripeRuntime, budget: Budget) -> dict[str, Any]:
    db, budget = runtime.db, budget.at_most(SWEEP_SECONDS)
    published = publish(runtime, budget.at_most(SWEEP_SECONDS / 2))  # first: Stripe may be slow
    links = organizations.pending_links(db, limit=1000)
    for organization_id in links:
        settle_link(runtime, organization_id)
    ties = confirm_ties(runtime, budget)
    failures.forget_processed(db)
    pruned = retention.prune(db)

    unconfirmed, unconfirmed_age = subscriptions.unconfirmed_backlog(db)
    runtime.metrics.emit(
        TiesConfirmed=len(ties["confirmed"]),
        UnconfirmedSeconds=unconfirmed_age,
        FailedEventSeconds=failures.backlog(db)[1],
    )
    nightly.carry_on(runtime, budget)
    return {
        **ties,
        "unconfirmed": unconfirmed,
        "links_settled": len(links),
        "published": published,
        "pruned": pruned,
    }
