"""Compute the row that Stripe's final state should give. This shares no code with the service."""

import time
from dataclasses import replace
from itertools import pairwise, product
from typing import Any

from entitlements_tools.histories.generate import PLANS, UNKNOWN_PLAN, State

NEW_ROW: dict[str, Any] = {
    "plan": "free",
    "status": "active",
    "subscription_id": None,
    "current_period_end": None,
    "cancel_at_period_end": False,
    "cancel_at": None,
    "seats": 1,
}
_ENDED = ("canceled", "incomplete_expired")
_GIVES_ACCESS = ("trialing", "active", "past_due")


def expected_row(final_states: list[State]) -> dict[str, Any]:
    running = [s for s in final_states if s.status not in _ENDED]
    if not running:
        return NEW_ROW | {"status": "canceled"}
    running = [s for s in running if s.status in _GIVES_ACCESS] or running
    running = [s for s in running if s.plan == "team"] or running
    best = sorted(running, key=lambda s: (s.created, s.id))[-1]
    return {
        "plan": best.plan,
        "status": {"unpaid": "canceled", "paused": "incomplete"}.get(best.status, best.status),
        "subscription_id": best.id,
        "current_period_end": iso(best.period_end),
        "cancel_at_period_end": best.cancel_flag or best.cancel_at == best.period_end,
        "cancel_at": best.cancel_at and iso(best.cancel_at),
        "seats": best.seats,
    }


def acceptable_rows(final_states: list[State]) -> list[dict[str, Any]]:
    """Return every row that counts as right.

    A subscription that is on an unknown price and gives no access keeps the last plan that the
    service saw. That depends on the order of delivery, so either plan is accepted.
    """
    choices = [
        [replace(state, plan=plan) for plan in PLANS]
        if state.plan == UNKNOWN_PLAN and state.status not in _GIVES_ACCESS
        else [state]
        for state in final_states
    ]
    return [expected_row(list(states)) for states in product(*choices)]


def has_unknown_price(final_states: list[State]) -> bool:
    return any(s.plan == UNKNOWN_PLAN and s.status not in _ENDED for s in final_states)


def gives_access_away(row: dict[str, Any], final_states: list[State]) -> bool:
    """Return whether the row gives access through a subscription that has none in Stripe."""
    shown = [state for state in final_states if state.id == row["subscription_id"]]
    return row["status"] in _GIVES_ACCESS and any(s.status not in _GIVES_ACCESS for s in shown)


def columns(row: dict[str, Any]) -> dict[str, Any]:
    return {name: row[name] for name in NEW_ROW}


def chain_is_unbroken(payloads: list[dict[str, Any]], row: dict[str, Any]) -> bool:
    """Return whether the audit rows lead from a new organization's row to this one.

    Each must start from the state in which the last one ended, and must change something.
    """
    links = [{"after": NEW_ROW}, *payloads, {"before": columns(row)}]
    return all(first["after"] == second["before"] for first, second in pairwise(links)) and all(
        payload["before"] != payload["after"] for payload in payloads
    )


def iso(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))
