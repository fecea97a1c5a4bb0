"""When a subscription became past due or was paused, whatever the order of its events.

A *clock* records when one of these two conditions began. That is the date of the latest event that
shows it beginning, unless a later state shows that it stopped. Without such an event, it is the
date of the first state that we stored, which can be too late but never too early.

For example, a payment fails on 1 March, recovers on the 3rd and fails again on the 5th. The
subscription is past due since the 5th. If the event of the 5th has not come yet, the recovery still
rules out the 1st.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from pydantic import ValidationError

from entitlements.core.shapes import PaymentState, Subscription
from entitlements.core.stored import MayBeLonger
from entitlements.core.ties import Sighting


class Start(NamedTuple):
    at: int
    period_end: int  # of the period that was running then


@dataclass(frozen=True)
class Clock:
    first_stored: Annotated[Start, MayBeLonger]
    entered: Annotated[Start, MayBeLonger] | None = None
    last_outside: int = 0  # the latest time at which the condition did not hold

    @property
    def start(self) -> Start:
        return self.entered or self.first_stored


@dataclass(frozen=True)
class Clocks:
    """A subscription's two clocks. Each is None while its condition does not hold."""

    past_due: Clock | None = None
    pause: Clock | None = None


NO_CLOCKS = Clocks()


def has_a_clock(subscription: Subscription) -> bool:
    return subscription.status == "past_due" or subscription.is_paused


def advanced(
    clocks: Clocks, seen: Iterable[tuple[Sighting, int]], current: Subscription, current_at: int
) -> Clocks:
    """Update the clocks with the dated states in `seen`. `current` is the state at `current_at`."""
    seen = list(seen)
    return Clocks(
        _advanced(clocks.past_due, lambda each: each.is_past_due, seen, current, current_at),
        _advanced(clocks.pause, lambda each: each.is_paused, seen, current, current_at),
    )


def _advanced(
    clock: Clock | None,
    holds_in: Callable[[PaymentState], bool],
    seen: list[tuple[Sighting, int]],
    current: Subscription,
    current_at: int,
) -> Clock | None:
    if not holds_in(current.payment_state):
        return None
    clock = clock or Clock(_start(current, current_at))
    entries, last_outside = [clock.entered] if clock.entered else [], clock.last_outside
    for sighting, at in seen:
        is_creation = sighting.source == "created"
        if not holds_in(sighting.subscription.payment_state):
            if not is_creation:  # a creation comes first, however it is dated
                last_outside = max(last_outside, at)
        elif is_creation or (
            sighting.left is not None and not holds_in(PaymentState.of(sighting.left))
        ):
            entries.append(_start(sighting.subscription, at))

    entered = max((each for each in entries if each.at >= last_outside), default=None)
    is_of_an_earlier_stretch = clock.first_stored.at < last_outside
    first_stored = _start(current, current_at) if is_of_an_earlier_stretch else clock.first_stored
    return Clock(first_stored, entered, last_outside)


def _start(subscription: Subscription, at: int) -> Start:
    """Return a clock's start.

    If the items have different periods, the latest end is used, in the customer's favour.
    """
    ends = (subscription.period_end(item) for item in subscription.items.data)
    return Start(at, max(filter(None, ends), default=at))


def step_of(changes: Any, fetched: Subscription) -> Sighting | None:
    """Return the update that a thin event's `changes` describe, or None if they are unusable.

    The fetched subscription alone is not enough. It looks the same whether it has been past due all
    along, or has recovered and failed again. Fields that the event did not change are copied from
    `fetched` to both sides of the update, so they start and stop no clock.
    """
    try:
        before, after = changes["before"], changes["after"]
        changed = [
            name for name in ("status", "pause_collection") if name in before or name in after
        ]
        left, entered = (_with(fetched, changed, side) for side in (before, after))
    except (TypeError, KeyError, AttributeError, ValidationError):
        return None
    return Sighting(subscription=entered, source="updated", left=left.content())


def _with(fetched: Subscription, changed: list[str], values: dict[str, Any]) -> Subscription:
    state = fetched.model_dump()
    for name in changed:
        value = values.get(name)
        # For a nested object, Stripe may list only the keys that changed.
        state[name] = (state[name] or {}) | value if isinstance(value, dict) else value
    return Subscription.model_validate(state)
