"""Generate what might happen to one customer in Stripe.

Most steps share their second with another, because that makes their order hard to work out.
"""

from dataclasses import dataclass, replace
from random import Random
from typing import Literal, assert_never

from entitlements_tools.stripe_simulator.objects import MONTH

START = 1_790_000_000
PLANS = ("pro", "team")
UNKNOWN_PLAN = "gold"  # no catalog has its price

_Change = Literal["status", "seats", "plan", "cancel", "renew", "undo", "none"]
_ChangeWithAddons = Literal["payment", "pause", "renew", "seats", "add-on", "end"]
# A change that is listed twice is twice as likely.
_CHANGES: tuple[_Change, ...] = (
    "status",
    "status",
    "seats",
    "plan",
    "cancel",
    "renew",
    "undo",
    "none",
)
_CHANGES_WITH_ADDONS: tuple[_ChangeWithAddons, ...] = (
    *("payment", "payment", "payment", "payment"),
    *("pause", "pause", "renew", "renew", "seats", "add-on", "end"),
)
_NEXT_STATUSES = {
    "incomplete": ("active", "active", "active", "trialing", "incomplete_expired"),
    "trialing": ("active", "past_due", "paused", "canceled"),
    "active": ("past_due", "past_due", "trialing", "canceled"),
    "past_due": ("active", "active", "unpaid", "canceled"),
    "unpaid": ("active", "active", "canceled"),
    "paused": ("active", "active", "canceled"),
}


@dataclass(frozen=True)
class State:
    """One subscription at one moment."""

    id: str
    created: int
    status: str
    plan: str | None  # None for a subscription of add-ons alone
    seats: int
    period_end: int
    cancel_at: int | None = None
    cancel_flag: bool = False  # Stripe's `cancel_at_period_end`
    storage: int = 0  # the quantity of an add-on
    support: bool = False  # whether it has a second add-on
    is_paused: bool = False  # whether its payment collection is paused


@dataclass(frozen=True)
class Step:
    at: int
    state: State
    is_checkout: bool = False  # a checkout event, which changes nothing itself


def final_states_of(steps: list[Step]) -> list[State]:
    """Return the last state of each subscription."""
    return list({step.state.id: step.state for step in steps}.values())


def generate(random: Random, name: str, *, unknown_prices: bool = False) -> list[Step]:
    """Return up to fifteen changes to up to three subscriptions, in the order that they happen."""
    same_second = random.choice((0.6, 0.6, 0.9, 0.0))

    def with_price(state: State) -> State:
        is_unknown = unknown_prices and random.random() < 0.15
        return replace(state, plan=UNKNOWN_PLAN) if is_unknown else state

    pasts: list[list[State]] = []
    awaiting_checkout: set[str] = set()
    steps: list[Step] = []
    now = START

    def advance() -> int:
        nonlocal now
        if random.random() >= same_second:
            now += random.choice((1, 1, 2, 60, 86_400))
        return now

    for _ in range(random.randint(1, 15)):
        running = [past for past in pasts if past[-1].status in _NEXT_STATUSES]
        if len(pasts) < 3 and (not running or random.random() > 0.88):
            state = with_price(_first_state(random, f"sub_{name}_{'bca'[len(pasts)]}", advance()))
            pasts.append([state])
            if random.random() < 0.6:
                awaiting_checkout.add(state.id)
        elif running:
            past = random.choice(running)
            state = with_price(_next_state(random, past))
            past.append(state)
            advance()
        else:
            break
        steps.append(Step(now, state))
        if state.id in awaiting_checkout and state.status in ("active", "trialing"):
            awaiting_checkout.remove(state.id)
            steps.append(Step(advance(), state, is_checkout=True))
    return steps


def _first_state(random: Random, id: str, now: int) -> State:
    status = random.choice(("incomplete", "trialing", "active"))
    return State(id, now, status, random.choice(PLANS), random.randint(1, 3), now + MONTH)


def _next_state(random: Random, past: list[State]) -> State:
    state = past[-1]
    change = random.choice(_CHANGES)
    if state.status == "incomplete":
        change = "status"
    match change:
        case "status":
            return replace(state, status=random.choice(_NEXT_STATUSES[state.status]))
        case "seats":
            return replace(state, seats=random.randint(1, 4))
        case "plan":
            return replace(state, plan=PLANS[state.plan == PLANS[0]])
        case "cancel":
            if state.cancel_at:
                return replace(state, cancel_at=None, cancel_flag=False)
            # Classic billing mode sets the flag. Flexible mode sets only a date, maybe earlier.
            early, flag = random.choice(((0, True), (0, False), (3600, False)))
            return replace(state, cancel_at=state.period_end - early, cancel_flag=flag)
        case "renew":
            return state if state.cancel_at else replace(state, period_end=state.period_end + MONTH)
        case "undo":  # back to an earlier state: A -> B -> A, or A -> B -> C -> A
            return random.choice([each for each in past[-3:] if each.status != "incomplete"])
        case "none":  # a change to a field that the service does not read
            return state
        case _:
            assert_never(change)


def generate_with_addons(random: Random, name: str) -> list[Step]:
    """Return months of add-ons, pauses and failed payments for up to three subscriptions."""
    latest: dict[str, State] = {}
    steps: list[Step] = []
    now, same_second = START, random.choice((0.0, 0.3, 0.6))
    for _ in range(random.randint(2, 16)):
        if random.random() >= same_second:
            now += random.choice((1, 3600, 3 * 86_400, 9 * 86_400))
        running = [state for state in latest.values() if state.status != "canceled"]
        if len(latest) < 3 and (not running or random.random() > 0.85):
            id, plan = f"sub_{name}_{'bca'[len(latest)]}", random.choice((*PLANS, None))
            seats, storage = random.randint(1, 4), random.randint(0 if plan else 1, 2)
            state = State(id, now, "active", plan, seats, now + MONTH, storage=storage)
        elif running:
            state = _next_state_with_addons(random, random.choice(running))
        else:
            break
        latest[state.id] = state
        steps.append(Step(now, state))
    return steps


def _next_state_with_addons(random: Random, state: State) -> State:
    change = random.choice(_CHANGES_WITH_ADDONS)
    match change:
        case "payment":
            return replace(state, status="past_due" if state.status == "active" else "active")
        case "pause":
            return replace(state, is_paused=not state.is_paused)
        case "renew":
            return replace(state, period_end=state.period_end + MONTH)
        case "seats":
            return replace(state, seats=random.randint(1, 4))
        case "add-on":
            return replace(state, storage=random.randint(1, 3), support=random.random() < 0.5)
        case "end":
            return replace(state, status=random.choice(("canceled", "unpaid")))
        case _:
            assert_never(change)
