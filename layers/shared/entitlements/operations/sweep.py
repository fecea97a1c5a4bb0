"""The chores of every minute."""

from typing import Any

from entitlements.operations import nightly
from entitlements.operations.budget import Budget
from entitlements.operations.confirm import confirm_ties
from entitlements.operations.problems import Problem, noting_failure
from entitlements.operations.publish import publish
from entitlements.registration import settle_link
from entitlements.storage import (
    failures,
    organizations,
    payments,
    reconcile_run,
    retention,
    subscriptions,
)
from entitlements.stripe_runtime import StripeRuntime

SWEEP_SECONDS = 45  # done before the next one starts


def sweep(runtime: StripeRuntime, budget: Budget) -> dict[str, Any]:
    """A chore that fails is reported, and the others still run."""
    db, budget = runtime.db, budget.at_most(SWEEP_SECONDS)
    problems: list[Problem] = []
    published, links_settled, pruned = 0, 0, {}
    ties: dict[str, Any] = {"confirmed": [], "problems": []}

    # Those that need no call to Stripe come first, each with a third of the time at most.
    with noting_failure(runtime, problems, chore="publish"):
        published = publish(runtime, budget.at_most(SWEEP_SECONDS / 3))
    with noting_failure(runtime, problems, chore="links"):
        links_settled = _settle_links(runtime, budget.at_most(SWEEP_SECONDS / 3), problems)
    with noting_failure(runtime, problems, chore="confirm"):
        ties = confirm_ties(runtime, budget)
    with noting_failure(runtime, problems, chore="prune"):
        failures.forget_processed(db)
        payments.forget_ended(db)
        pruned = retention.prune(db)

    unconfirmed, unconfirmed_age = subscriptions.unconfirmed_backlog(db)
    runtime.metrics.emit(
        TiesConfirmed=len(ties["confirmed"]),
        UnconfirmedSeconds=unconfirmed_age,
        FailedEventSeconds=failures.backlog(db)[1],
        PaymentFailed=len(payments.listing(db)),
        UnreconciledSeconds=reconcile_run.age(db),
        SweepFailures=len(problems),
    )
    reconciled = nightly.carry_on(runtime, budget)
    if reconciled and "error" in reconciled:  # not counted above: it has alarms of its own
        problems.append({"chore": "reconcile", **reconciled})
    return {
        "confirmed": ties["confirmed"],
        "problems": ties["problems"] + problems,
        "unconfirmed": unconfirmed,
        "postponed": subscriptions.postponed(db),
        "links_settled": links_settled,
        "published": published,
        "pruned": pruned,
    }


def _settle_links(runtime: StripeRuntime, budget: Budget, problems: list[Problem]) -> int:
    settled = 0
    for organization_id in organizations.pending_links(runtime.db):
        with noting_failure(runtime, problems, organization_id=organization_id):
            settle_link(runtime, organization_id)
            settled += 1
        if budget.is_spent:
            break
    return settled
