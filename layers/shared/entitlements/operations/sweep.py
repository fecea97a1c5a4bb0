"""The sweep: the small jobs, called chores, that run every minute."""

from functools import partial
from typing import Any

from entitlements.operations import nightly
from entitlements.operations.budget import Budget
from entitlements.operations.confirm import confirm_ties
from entitlements.operations.passing_time import announce_ends
from entitlements.operations.problems import Problem, noting_failure, take_turns
from entitlements.operations.publish import publish
from entitlements.operations.reconcile_purchases import finish_moves
from entitlements.registration import apply_link, refresh
from entitlements.runtime import Runtime
from entitlements.storage import (
    failures,
    next_ends,
    organizations,
    payments,
    reconcile_run,
    retention,
    subscriptions,
)
from entitlements.stripe_runtime import StripeRuntime
from entitlements.usage import upkeep

SWEEP_SECONDS = 45  # done before the next one starts


def sweep(runtime: StripeRuntime, budget: Budget) -> dict[str, Any]:
    """Run each chore. One that fails is reported, and the others still run."""
    db, budget = runtime.db, budget.at_most(SWEEP_SECONDS)
    problems: list[Problem] = []
    published, links_applied, ended, pruned = 0, 0, 0, {}
    ties: dict[str, Any] = {"confirmed": [], "problems": []}

    # Chores that need no call to Stripe come first, each with a fifth of the time at most.
    share = SWEEP_SECONDS / 5
    with noting_failure(runtime, problems, chore="links"):
        links = organizations.pending_links(db)
        links_applied = take_turns(
            runtime, links, partial(apply_link, runtime), budget.at_most(share), problems
        )
        finish_moves(runtime, "sweep", budget.at_most(share), problems)
    with noting_failure(runtime, problems, chore="refresh"):
        refresh_rows(runtime, budget.at_most(share), problems)
    with noting_failure(runtime, problems, chore="ends"):
        ended = announce_ends(runtime, budget.at_most(share), problems)
    with noting_failure(runtime, problems, chore="publish"):
        published = publish(runtime, budget.at_most(share))
    with noting_failure(runtime, problems, chore="confirm"):
        ties = confirm_ties(runtime, budget)
    with noting_failure(runtime, problems, chore="prune"):
        failures.forget_processed(db)
        payments.forget_ended(db)
        for_events = budget.at_most(share)
        pruned = retention.prune(db, lambda: for_events.is_spent)
        for_usage = budget.at_most(share)
        upkeep.prune(db, lambda: for_usage.is_spent)

    unconfirmed, unconfirmed_age = subscriptions.unconfirmed_backlog(db)
    runtime.metrics.emit(
        TiesConfirmed=len(ties["confirmed"]),
        UnconfirmedSeconds=unconfirmed_age,
        FailedEventSeconds=failures.backlog(db)[1],
        PaymentFailed=len(payments.listing(db)),
        UnreconciledSeconds=reconcile_run.age(db),
        UnsettledEndSeconds=next_ends.overdue_seconds(db, runtime.clock()),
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
        "links_settled": links_applied,
        "ended": ended,
        "published": published,
        "pruned": pruned,
    }


def refresh_rows(runtime: Runtime, budget: Budget, problems: list[Problem]) -> None:
    """Bring up to date the rows that an early 0.1.0 wrote, which lack add-ons and clocks."""
    ids = organizations.to_refresh(runtime.db)
    take_turns(runtime, ids, partial(refresh, runtime), budget, problems)
