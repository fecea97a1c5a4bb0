"""Compute the answer that a history should give at a given moment.

This shares no code with the service. A *clock* is a state that ends access once it has lasted long
enough: being past due, or being paused.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from entitlements_tools.histories.generate import State, Step, final_states_of
from entitlements_tools.histories.oracle import expected_row, iso

CATALOG = """
access = { past_due_grace_days = 7, paused_collection = "end" }
[plans.free]
limits = { projects = 1, seats = 1 }
[plans.pro]
lookup_keys = ["pro_monthly"]
features = ["export"]
limits = { projects = 20 }
per_unit = { seats = 1 }
[plans.team]
lookup_keys = ["team_monthly"]
features = ["export", "sso"]
limits = { projects = "unlimited", seats = 5 }
per_unit = { seats = 2 }
[addons]
storage = { lookup_keys = ["storage_monthly"], per_unit = { projects = 10 } }
support = { lookup_keys = ["support_monthly"], features = ["phone"], limits = { seats = 1 } }
"""
GRACE = 7 * 86_400
_UNLIMITED = 9007199254740991
CLOCKS: dict[str, Callable[[State], bool]] = {
    "past_due": lambda state: state.status == "past_due",
    "pause": lambda state: state.is_paused,
}


class Adjustments(NamedTuple):
    """When each adjustment ends, or 0 for one that was never made."""

    grant_of_team: int = 0
    override_of_50_seats: int = 0
    hold: int = 0


def clock_starts(steps: list[Step], id: str, clock: str) -> list[Step]:
    """Return the step that last started this clock for the subscription, or [] if it has stopped.

    For example, if payments failed on 1 and 9 March and one succeeded on 5 March, this is the step
    of 9 March. If the clock started several times within that second, all those steps are returned,
    because their events cannot show which was last.
    """
    own, holds = [step for step in steps if step.state.id == id], CLOCKS[clock]
    entries = [b for a, b in pairwise(own) if holds(b.state) and not holds(a.state)]
    return [step for step in entries if step.at == entries[-1].at] if holds(own[-1].state) else []


def access_ends(steps: list[Step], state: State) -> list[int]:
    """Return the times at which this subscription's grace or pause takes its access away."""
    graces = [step.at + GRACE for step in clock_starts(steps, state.id, "past_due")]
    pauses = [step.state.period_end for step in clock_starts(steps, state.id, "pause")]
    return graces[-1:] + pauses[-1:]


def change_times(steps: list[Step], adjustments: Adjustments) -> list[int]:
    """Return the times at which the answer can change without an event."""
    finals = final_states_of(steps)
    return sorted(
        {at for state in finals for at in access_ends(steps, state)} | set(adjustments) - {0}
    )


def expected_answer(steps: list[Step], adjustments: Adjustments, now: int) -> dict[str, Any]:
    finals = final_states_of(steps)
    with_plan = [state for state in finals if state.plan]
    row = expected_row(with_plan) if with_plan else {"subscription_id": None, "status": "active"}
    shown = next((state for state in finals if state.id == row["subscription_id"]), None)

    def allowed(at: int) -> dict[str, Any]:
        counting = [
            state
            for state in finals
            if state.status in ("active", "past_due")
            and all(at < end for end in access_ends(steps, state))
        ]
        has_access = any(state.plan for state in counting) if shown else row["status"] == "active"
        return _allowed(counting, has_access, Adjustments(*(at < end for end in adjustments)))

    changes = [
        at for at in change_times(steps, adjustments) if at > now and allowed(at) != allowed(now)
    ]
    past_due = clock_starts(steps, shown.id, "past_due") if shown else []
    return allowed(now) | {
        "subscription_id": row["subscription_id"],
        "status": row["status"],
        "past_due_since": iso(past_due[0].at) if past_due else None,
        "collection_paused": bool(shown and shown.is_paused),
        "valid_until": iso(changes[0]) if changes else None,
    }


def _allowed(counting: list[State], has_access: bool, running: Adjustments) -> dict[str, Any]:
    if running.hold:
        counting, has_access, running = [], False, Adjustments(hold=True)
    pro, team = ([s.seats for s in counting if s.plan == plan] for plan in ("pro", "team"))
    if team or running.grant_of_team:
        plan, features = "team", ["export", "sso"]
        quantity = max([1, *team, *pro] if running.grant_of_team else team)
        projects, seats = _UNLIMITED, 5 + 2 * quantity
    elif pro:
        plan, features, projects, seats = "pro", ["export"], 20, max(pro)
    else:
        plan, features, projects, seats = "free", [], 1, 1

    storage, support = sum(s.storage for s in counting), sum(s.support for s in counting)
    return {
        "effective_plan": plan,
        "has_active_access": has_access,
        "on_hold": bool(running.hold),
        "features": features + ["phone"] * bool(support),
        "addons": {n: q for n, q in (("storage", storage), ("support", support)) if q},
        "unlimited": ["projects"] if plan == "team" else [],
        "limits": {
            "projects": projects if plan == "team" else projects + 10 * storage,
            "seats": 50 if running.override_of_50_seats else seats + bool(support),
        },
    }
