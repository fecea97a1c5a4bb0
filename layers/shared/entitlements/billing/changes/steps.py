"""The requests that Stripe gets for a change, a cancellation and their undoing.

A function whose name ends in `_step` returns the next request for a subscription as it is now, or
None once nothing is left to do. So a call that has crashed can simply be repeated.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from entitlements.billing.changes.rules import removed, starts_a_period
from entitlements.billing.orders import Wanted
from entitlements.billing.price_list import length_of
from entitlements.billing.reasons import Reason
from entitlements.billing.running import MARK, Running, quote_of

Json = dict[str, Any]

SCHEDULES = "/v1/subscription_schedules"
# Stripe unsets whatever a phase leaves out, so these are copied from the schedule's first phase.
PHASE_SETTINGS = (
    *("application_fee_percent", "automatic_tax", "billing_thresholds", "collection_method"),
    *("currency", "default_payment_method", "default_tax_rates", "description"),
    *("invoice_settings", "metadata", "on_behalf_of", "transfer_data"),
)
# These come from the subscription, because a new schedule lacks its items' metadata.
ITEM_SETTINGS = ("billing_thresholds", "metadata", "tax_rates")
_READ_ONLY = ("disabled_reason",)


class Step(NamedTuple):
    method: str
    path: str
    params: Json | None = None
    if_refused: Reason | None = None  # the reason to give if Stripe refuses it twice


# ---- A change that applies now


def update_for(running: Running, wanted: Wanted) -> Json:
    """Return the parameters that give the subscription the wanted items."""
    gone = [{"id": each.id, "deleted": True} for each in removed(running, wanted)]
    # Name each item's id, or Stripe would add another item, and its quantity, or a new price would
    # reset that. Name the price even if it stays. If the customer switched plans in the portal just
    # now, the new seats would otherwise be charged at that plan's price.
    items = [
        {"price": each.price_id, "quantity": each.quantity} | ({"id": each.id} if each.id else {})
        for each in wanted.items
        if each not in running.items
    ]
    update: Json = {"items": gone or items}
    if running.is_trialing:
        return without_present_prices(running, update) | {"proration_behavior": "none"}
    update["proration_behavior"] = "always_invoice"
    if not gone:
        update["payment_behavior"] = "pending_if_incomplete"
    if starts_a_period(running, wanted):  # Stripe takes no proration date beside this
        return update | {"billing_cycle_anchor": {"type": "now"}}
    return update | {"proration_date": max(running.now, running.period_start)}


def without_present_prices(running: Running, update: Json) -> Json:
    """Return the update without its unchanged prices.

    This is the fallback for when Stripe refuses such a price because its product is archived.
    """
    present = {(each.id, each.price_id) for each in running.items}
    items = [
        without(each, "price") if (each.get("id"), each.get("price")) in present else each
        for each in update["items"]
    ]
    return update | {"items": items}


def without(params: Mapping[str, Any], name: str) -> Json:
    return {key: value for key, value in params.items() if key != name}


def clearing_step(running: Running) -> Step | None:
    """Discard an earlier change.

    A pending update could still be paid, and a schedule could overwrite the next change.
    """
    return voiding_step(running) or (_release(running) if running.schedule_id else None)


def voiding_step(running: Running) -> Step | None:
    """Void a pending update's invoice. Stripe refuses that while its payment is processing."""
    path = f"/v1/invoices/{running.latest_invoice}/void"
    return Step("post", path, if_refused="payment_pending") if running.has_pending_update else None


def releasing_step(running: Running) -> Step | None:
    """Release a schedule that has no phase left, because it would block the portal."""
    return _release(running) if running.has_a_finished_schedule else None


def _release(running: Running) -> Step:
    return Step("post", f"{SCHEDULES}/{running.schedule_id}/release")


# ---- A change that waits for the period's end


def phase_for(running: Running, wanted: Wanted) -> Json:
    """Return the phase that follows this period. `scheduling_step` adds the settings to keep."""
    count, unit = length_of(wanted.interval)
    phase: Json = {
        "items": [{"id": e.id, "price": e.price_id, "quantity": e.quantity} for e in wanted.items],
        "duration": {"interval": unit, "interval_count": count},
        "proration_behavior": "none",
    }
    # Without a new anchor, a price with another interval would start without an invoice.
    return phase | (
        {"billing_cycle_anchor": "phase_start"} if starts_a_period(running, wanted) else {}
    )


def scheduling_step(
    running: Running, quote_id: str, phase: Json, discount_ends: Mapping[str, int | None]
) -> Step | None:
    """Schedule a change in two requests.

    The first makes a schedule from the subscription, and Stripe takes no other parameter in it. The
    second adds the next phase, and marks the schedule with the quote's id.
    """
    if running.waiting_quote == quote_id:
        return None
    schedule = running.schedule
    is_just_made = schedule and len(schedule["phases"]) == 1 and not quote_of(schedule)
    first = schedule["phases"][0] if schedule and is_just_made else None
    if running.has_pending_update or not first or first["end_date"] != running.period_end:
        return clearing_step(running) or Step("post", SCHEDULES, {"from_subscription": running.id})

    def with_settings(own: Json, start: int) -> Json:
        def kept(owner: Mapping[str, Any]) -> Json:
            # Name a discount by its own id, so that it continues. Its coupon would start it again.
            ids = owner.get("discounts") or ()
            lasting = [id for id in ids if (discount_ends.get(id) or start + 1) > start]
            return {"discounts": [{"discount": id} for id in lasting]} if lasting else {}

        items = [
            without(each, "id") | _settings(item, ITEM_SETTINGS) | kept(item)
            for each in own["items"]
            for item in [running.stripes_items[each["id"]]]
        ]
        return _settings(first, PHASE_SETTINGS) | kept(running.document) | own | {"items": items}

    present = {
        "start_date": first["start_date"],
        "end_date": first["end_date"],
        "items": [{"id": e.id, "price": e.price_id, "quantity": e.quantity} for e in running.items],
    }
    params = {
        "metadata": {MARK: quote_id},
        "end_behavior": "release",
        "proration_behavior": "none",
        "phases": [with_settings(present, running.now), with_settings(phase, running.period_end)],
    }
    return Step("post", f"{SCHEDULES}/{running.schedule_id}", params)


def _settings(owner: Mapping[str, Any], names: tuple[str, ...]) -> Json:
    return {name: value for name in names if (value := _as_parameter(owner.get(name)))}


def _as_parameter(value: Any) -> Any:
    """Turn a returned value into a parameter: a tax rate becomes its id, and nulls are dropped."""
    if isinstance(value, list):
        return [_as_parameter(each) for each in value]
    if not isinstance(value, Mapping):
        return value
    if value.get("object") == "tax_rate":
        return value["id"]
    given = {name: _as_parameter(each) for name, each in value.items() if name not in _READ_ONLY}
    return {name: each for name, each in given.items() if each not in (None, [], {})}


# ---- Cancelling and resuming


def cancelling_step(running: Running, *, now: bool) -> Step | None:
    """Cancel the subscription.

    An immediate cancellation does not wait for an invoice to be voided.
    """
    path = f"/v1/subscriptions/{running.id}"
    if ends_at_once(running.status, now=now):
        return _release(running) if running.schedule_id else Step("delete", path)
    if step := clearing_step(running):
        return step
    if running.cancel_at and running.cancel_at <= running.paid_until:
        return None
    if running.paid_until > running.period_end:  # the flag would mean the shortest period
        return Step("post", path, {"cancel_at": "max_period_end", "proration_behavior": "none"})
    return Step("post", path, {"cancel_at_period_end": True})


def ends_at_once(status: str, *, now: bool) -> bool:
    """Whether to cancel immediately.

    A subscription without access has no paid period to wait for.
    """
    return now or status not in ("active", "trialing", "past_due")


def resuming_step(running: Running) -> Step | None:
    path = f"/v1/subscriptions/{running.id}"
    if running.waiting_quote or (running.cancel_at and running.schedule_id):
        return _release(running)
    if running.cancel_at is None:
        return None
    if running.document.get("cancel_at_period_end"):
        return Step("post", path, {"cancel_at_period_end": False})
    return Step("post", path, {"cancel_at": "", "proration_behavior": "none"})
