"""Subscription schedules.

A phase replaces the subscription's settings. One that a phase leaves out, such as a discount, is
removed from the subscription.
"""

from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import (
    apply_discounts,
    find_tax_rates,
    item_settings,
)
from entitlements_tools.stripe_simulator.objects import Json, items_of, seconds_of
from entitlements_tools.stripe_simulator.protocol import Refusal, Unconfirmed
from entitlements_tools.stripe_simulator.routes.checkout import check_currency, line_item

# What a subscription has once a phase has left the setting out.
_UNSET: Json = {
    "automatic_tax": {"enabled": False},
    "default_tax_rates": [],
    "description": None,
    "discounts": [],
}


def attach(stripe: SimulatedStripe, subscription: Json) -> Json:
    """Create a schedule whose only phase is the current period, and return it.

    The phase does not copy the items' metadata.
    """
    if objects.has_ended(subscription) or subscription.get("schedule"):
        raise Refusal(400, "The subscription has ended, or has a schedule already.")
    items, id = items_of(subscription), objects.new_id("sub_sched")
    if len(objects.period_lengths(items)) > 1:
        raise Unconfirmed("a schedule for mixed intervals")
    span = {
        "start_date": items[0]["current_period_start"],
        "end_date": items[0]["current_period_end"],
    }
    sold: list[Json] = [
        {name: each.get(name) for name in ("price", "quantity", "discounts", "tax_rates")}
        | {"metadata": {}}
        for each in items
    ]
    settings = {name: subscription.get(name, unset) for name, unset in _UNSET.items()}
    stripe.schedules[id] = {
        "id": id,
        "object": "subscription_schedule",
        "created": stripe.now(),
        "current_phase": span,
        "customer": subscription["customer"],
        "end_behavior": "release",
        "metadata": {},
        "phases": [span | settings | {"currency": subscription["currency"], "items": sold}],
        "status": "active",
        "subscription": subscription["id"],
    }
    return stripe.schedules[id]


def update(stripe: SimulatedStripe, schedule: Json, params: Json) -> list[Json]:
    """Replace the schedule's phases, and return the events.

    The first phase applies at once, so the subscription loses any setting that it leaves out.
    """
    if schedule["status"] != "active":
        raise Refusal(400, f"The schedule is {schedule['status']}.")
    before, (first, *later) = stripe.subscriptions[schedule["subscription"]], params["phases"]
    span = schedule["current_phase"]
    phases = [_phase_from_params(stripe, before, first, stripe.time_of(before)) | span]
    if {name: first.get(name) for name in span} != span or _quantities(
        phases[0]["items"]
    ) != _quantities(items_of(before)):
        raise Refusal(400, "The simulator needs the first phase as it is.", param="phases")
    for each in later:
        if "duration" not in each or each.keys() & span.keys():
            raise Refusal(400, "The simulator needs a later phase's duration.", param="phases")
        start = phases[-1]["end_date"]
        end = start + seconds_of({"recurring": {"interval_count": 1} | each["duration"]})
        phases.append(
            _phase_from_params(stripe, before, each, start) | {"start_date": start, "end_date": end}
        )
    given = {name: params[name] for name in ("metadata", "end_behavior") if name in params}
    stripe.schedules[schedule["id"]] = schedule | given | {"phases": phases}
    after = in_phase(before, phases[0])
    return [stripe.put(after, stripe.tick())] if after != before else []


def schedule_of(stripe: SimulatedStripe, subscription: Json) -> Json | None:
    return stripe.schedules.get(subscription.get("schedule") or "")


def in_phase(subscription: Json, phase: Json) -> Json:
    """Return the subscription with the phase's items and settings, but still in its old period."""
    old = items_of(subscription)
    by_price = {each["price"]["id"]: each for each in old}
    items = [
        _merged(by_price.get(each["price"]["id"], old[0] | {"id": objects.new_id("si")}), each)
        for each in phase["items"]
    ]
    settings = {name: phase.get(name, unset) for name, unset in _UNSET.items()}
    return _merged(objects.with_items(subscription, items), settings)


def detach(stripe: SimulatedStripe, subscription: Json, status: str = "released") -> Json:
    """Return the subscription without its schedule."""
    if not (schedule := schedule_of(stripe, subscription)):
        return subscription
    schedule |= {"status": status, "subscription": None, "current_phase": None}
    ending = {"cancel_at": None} if schedule["end_behavior"] == "cancel" else {}
    return subscription | {"schedule": None} | ending


def _phase_from_params(stripe: SimulatedStripe, subscription: Json, asked: Json, at: int) -> Json:
    present = {each["price"]["id"]: each for each in items_of(subscription)}
    items = []
    for each in asked["items"]:
        if each["price"] in present and not present[each["price"]]["price"]["active"]:
            raise Unconfirmed("a phase with the archived price that a subscription is on")
        if each["price"] not in present and any("discount" in d for d in each.get("discounts", ())):
            raise Unconfirmed("an item's discount across a new price")
        sold = line_item(stripe, each, "phases")
        check_currency(sold["price"], subscription["currency"], "phases")
        items.append(sold | item_settings(stripe, each, at))
    return (
        _UNSET
        | asked
        | {
            "items": items,
            "discounts": apply_discounts(stripe, asked.get("discounts"), at),
            "default_tax_rates": find_tax_rates(stripe, asked.get("default_tax_rates")),
        }
    )


def _quantities(items: list[Json]) -> dict[str, int | None]:
    return {each["price"]["id"]: each.get("quantity") for each in items}


def _merged(old: Json, new: Json) -> Json:
    """Return `old` updated with `new`.

    A field that is empty in both is left alone, or an event would report a change from None to [].
    """
    return old | {name: value for name, value in new.items() if value or old.get(name)}
