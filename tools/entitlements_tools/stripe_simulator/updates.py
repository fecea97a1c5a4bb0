"""What an update through the API does to a subscription, and what Stripe refuses about one."""

from collections.abc import Sequence
from typing import NamedTuple

from entitlements_tools.stripe_simulator import invoices, objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, items_of, period_lengths, seconds_of
from entitlements_tools.stripe_simulator.payment_methods import method_to_charge, type_of
from entitlements_tools.stripe_simulator.protocol import Refusal, Unconfirmed, missing
from entitlements_tools.stripe_simulator.routes.checkout import check_currency, line_item

PENDING_SECONDS = 23 * 3600
_EMPTY_ITEM_SETTINGS: Json = {"discounts": [], "metadata": {}, "tax_rates": []}


class Effect(NamedTuple):
    """What an update would do, before anything is stored or charged."""

    subscription: Json
    lines: list[Json]  # the lines of the invoice that is issued at once
    for_later: Sequence[Json] = ()  # prorations that become pending invoice items


def update(stripe: SimulatedStripe, before: Json, params: Json) -> list[Json]:
    """Apply the update, issue any invoice for it, and return the events."""
    if settings := params.keys() & {"default_payment_method", "discounts"}:
        if before.get("schedule"):
            raise Unconfirmed("whether a new card or coupon survives a schedule's next phase")
        raise Refusal(400, "The simulator does not change this.", param=settings.pop())
    waits_for_payment = params.get("payment_behavior") == "pending_if_incomplete"
    if waits_for_payment:
        _check_pending_update(stripe, before, params)
    elif before.get("pending_update") and "items" in params:
        raise Unconfirmed("what another kind of change does to a pending update")
    after, lines, for_later = effect_of(stripe, before, params)
    if lines and not waits_for_payment:
        # Stripe adds pending invoice items, except to the invoice of a pending update.
        lines += invoices.pending_lines(stripe, before["customer"])
    if invoices.draft(stripe, after, lines, "update")["amount_due"] and not method_to_charge(
        stripe, before
    ):
        raise Refusal(400, "This customer has no payment method.", "resource_missing")

    cleared = invoices.without_pending_update(stripe, before) if waits_for_payment else before
    after |= {"pending_update": cleared.get("pending_update")}
    for each in for_later:
        invoices.add_item(stripe, before["customer"], each["amount"], each["currency"])
    if lines:
        invoice = invoices.issue(stripe, after, lines, "update")
        if invoice["status"] == "open" and waits_for_payment:
            after = cleared | {"pending_update": _pending_update(stripe, before, after)}
        elif invoice["status"] == "open":
            after |= {"status": "past_due"}
        after |= {"latest_invoice": invoice["id"]}
    is_the_same = all(before.get(name) == value for name, value in after.items())
    return [] if is_the_same else [stripe.put(after, stripe.tick())]


def effect_of(stripe: SimulatedStripe, before: Json, params: Json) -> Effect:
    if before["status"] in ("canceled", "incomplete", "incomplete_expired"):
        raise Refusal(400, f"A subscription that is {before['status']} takes no changes.")
    old, currency = items_of(before), before["currency"]
    at = params.get("proration_date", stripe.time_of(before))
    asks_for_a_period = params.get("billing_cycle_anchor", {}).get("type") == "now"
    if "proration_date" in params:
        if asks_for_a_period:
            raise Refusal(400, "It cannot go with a new billing cycle.", param="proration_date")
        if not all(e["current_period_start"] <= at <= e["current_period_end"] for e in old):
            raise Refusal(400, "It must be within the current period.", param="proration_date")

    new = _updated_items(stripe, before, params.get("items", []))
    after = before | _cancellation(before, params)
    if before["status"] == "trialing":
        if asks_for_a_period:
            raise Refusal(400, "The trial would end after it.", param="billing_cycle_anchor")
        return Effect(objects.with_items(after, new), [])

    starts_a_period = asks_for_a_period or resets_anchor(before, new)
    if starts_a_period:
        new = [invoices.in_new_period(each, at) for each in new]
        after["billing_cycle_anchor"] = at
    else:
        new = [aligned_to_anchor(each, before, at) for each in new]
    credits = [invoices.line(e, currency, at, is_credit=True) for e in old if e not in new]
    charges = [invoices.line(each, currency, at) for each in new if each not in old]
    behavior = params.get("proration_behavior", "create_prorations")
    if behavior == "create_prorations" and not starts_a_period:
        return Effect(objects.with_items(after, new), [], credits + charges)
    if behavior == "none":
        credits, charges = [], charges if starts_a_period else []
    return Effect(objects.with_items(after, new), credits + charges)


def _updated_items(stripe: SimulatedStripe, subscription: Json, asked: list[Json]) -> list[Json]:
    items = {each["id"]: each for each in items_of(subscription)}
    first = items_of(subscription)[0]
    for each in asked:
        id = each.get("id")
        if id is not None and id not in items:
            raise missing("subscription item", id, "items")
        if each.get("deleted"):
            del items[id]
        elif "price" in each:
            # A new price resets the quantity to 1, unless the request gives one.
            sold = line_item(stripe, {"quantity": 1} | each, "items")
            try:
                check_currency(sold["price"], subscription["currency"], "items")
            except Refusal:
                raise Unconfirmed("the error for a price in another currency") from None
            id = id or objects.new_id("si")
            items[id] = items.get(id, first | _EMPTY_ITEM_SETTINGS) | sold | {"id": id}
        elif (stripe.price(items[id]["price"]["id"]) or items[id]["price"])["active"]:
            items[id] = items[id] | {"quantity": each["quantity"]}
        else:
            raise Unconfirmed("a new quantity on an archived price")
    if len({each["price"]["id"] for each in items.values()}) < len(items) or not items:
        raise Refusal(400, "A subscription needs items, each with its own price.", param="items")
    return list(items.values())


def _cancellation(subscription: Json, params: Json) -> Json:
    """Return the subscription's cancellation fields that these parameters change."""
    given = params.keys() & {"cancel_at", "cancel_at_period_end"}
    if not given:
        return {}
    if len(given) > 1:
        raise Refusal(400, "Give only one of cancel_at and cancel_at_period_end.")
    if subscription.get("schedule"):
        raise Refusal(400, "The subscription's schedule decides when it is cancelled.")
    ends = [each["current_period_end"] for each in items_of(subscription)]
    if is_set := params.get("cancel_at_period_end"):
        return {"cancel_at": min(ends), "cancel_at_period_end": is_set}
    if "cancel_at" not in params:  # clearing the flag does not undo a `cancel_at` date
        was_set = subscription["cancel_at_period_end"]
        return {"cancel_at": None, "cancel_at_period_end": False} if was_set else {}
    named = {"min_period_end": min(ends), "max_period_end": max(ends), "": None}
    at = named.get(params["cancel_at"], params["cancel_at"])
    return {"cancel_at": at and int(at), "cancel_at_period_end": False}


def _check_pending_update(stripe: SimulatedStripe, subscription: Json, params: Json) -> None:
    method = method_to_charge(stripe, subscription)
    for applies, words in (
        ("cancel_at" in params, "cancel_at"),
        (subscription["collection_method"] == "send_invoice", "send_invoice"),
        (method and type_of(method) == "us_bank_account", "a bank debit"),
        ((subscription.get("managed_payments") or {}).get("enabled"), "Managed Payments"),
    ):
        if applies:
            raise Refusal(
                400, f"A pending update cannot go with {words}.", param="payment_behavior"
            )
    if any("deleted" in each for each in params.get("items", [])):
        raise Unconfirmed("removing an item in a pending update")


def _pending_update(stripe: SimulatedStripe, before: Json, after: Json) -> Json:
    anchor = after.get("billing_cycle_anchor")
    return {
        "billing_cycle_anchor": None if anchor == before.get("billing_cycle_anchor") else anchor,
        "expires_at": stripe.time_of(before) + PENDING_SECONDS,
        "subscription_items": items_of(after),
    }


def resets_anchor(subscription: Json, new_items: list[Json]) -> bool:
    """Whether the items change the interval in classic mode. Flexible mode keeps the anchor."""
    is_classic = subscription.get("billing_mode", {}).get("type") == "classic"
    return is_classic and period_lengths(new_items) != period_lengths(items_of(subscription))


def aligned_to_anchor(item: Json, subscription: Json, at: int) -> Json:
    """If the item has a new interval, give it the period that counts from the billing anchor."""
    if seconds_of(item["price"]) in period_lengths(items_of(subscription)):
        return item
    anchor, length = subscription["billing_cycle_anchor"], seconds_of(item["price"])
    return invoices.in_new_period(item, anchor + (at - anchor) // length * length)
