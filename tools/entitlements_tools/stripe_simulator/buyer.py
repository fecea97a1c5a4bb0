"""What a buyer does on the hosted pages. Each step returns the events that Stripe would send."""

from entitlements_tools.errors import ToolError
from entitlements_tools.stripe_simulator import invoices, objects, payments, schedules
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import apply_discounts
from entitlements_tools.stripe_simulator.objects import Json, items_of, seconds_of
from entitlements_tools.stripe_simulator.payment_methods import CARD
from entitlements_tools.stripe_simulator.routes.portal import why_it_cannot_change
from entitlements_tools.stripe_simulator.updates import aligned_to_anchor, resets_anchor


def pay(stripe: SimulatedStripe, session_id: str, method: str = CARD) -> list[Json]:
    """Pay a Checkout session successfully.

    `method` is saved on the subscription, where it decides whether later payments succeed.
    """
    with stripe.lock:
        session, cart = stripe.sessions[session_id], stripe.carts[session_id]
        if session["status"] != "open":
            raise ToolError(f"This session is {session['status']}, so it cannot be paid.")
        if session["mode"] == "payment":
            return payments.complete(stripe, session_id)
        at, id = stripe.tick(), objects.new_id("sub")
        recurring = [each for each in cart["items"] if each["price"]["recurring"]]
        new = objects.started_subscription(
            id, session["customer"], recurring, at, cart["trial_days"]
        )
        items, trial_end = items_of(new), new["trial_end"]
        new |= {"currency": cart["currency"], "managed_payments": {"enabled": cart["is_managed"]}}
        new["discounts"] = apply_discounts(stripe, cart["params"].get("discounts"), at)
        new["trial_settings"] = cart["params"].get("subscription_data", {}).get("trial_settings")
        is_optional = cart["params"].get("payment_method_collection") == "if_required"
        lines = [] if trial_end else invoices.whole_periods(items, cart["currency"])
        new |= {
            "default_payment_method": None if trial_end and is_optional else method,
            "latest_invoice": invoices.issue(stripe, new, lines, "create", True)["id"],
        }
        statuses = ["trialing"] if trial_end else ["incomplete", "active"]
        events = [stripe.put(new | {"status": status}, at) for status in statuses]
        stripe.sessions[session_id] = session | {
            "status": "complete",
            "payment_status": "no_payment_required" if trial_end else "paid",
            "subscription": new["id"],
            "url": None,
        }
        return [
            *events,
            objects.event("checkout.session.completed", stripe.sessions[session_id], at),
        ]


def change(
    stripe: SimulatedStripe,
    subscription_id: str,
    price: Json,
    quantity: int | None,
    discounts: list[Json] | None = None,
) -> list[Json]:
    """Change the subscription's only item in the portal.

    The portal's settings decide whether the change is invoiced now, later, or scheduled.
    """
    before, settings = _changeable(stripe, subscription_id), stripe.portal or {}
    (item,), at = items_of(before), stripe.time_of(before)
    if (price["id"], quantity) == (item["price"]["id"], item["quantity"]):
        return []
    if before["status"] != "trialing" and _waits_for_period_end(settings, item, price, quantity):
        return schedule_change(stripe, subscription_id, price, quantity)

    after = invoices.without_pending_update(stripe, before)
    if discounts:
        after = after | {"discounts": apply_discounts(stripe, discounts, at)}
    new = item | {"price": price, "quantity": quantity}
    is_trialing = before["status"] == "trialing"
    if is_trialing and settings.get("trial_update_behavior") == "continue_trial":
        return [stripe.put(objects.with_items(after, [new]), stripe.tick())]
    starts_a_period = is_trialing or resets_anchor(before, [new])
    if starts_a_period:
        new = invoices.in_new_period(new, at)
        after = after | {"billing_cycle_anchor": at}
    else:
        new = aligned_to_anchor(new, before, at)
    currency, start = before["currency"], min(at, item["current_period_end"])
    lines = [invoices.line(new, currency, at if starts_a_period else start)]
    if is_trialing:
        after |= {"status": "active", "trial_end": at}
    else:
        lines.append(invoices.line(item, currency, start, is_credit=True))
    if starts_a_period or settings.get("proration_behavior") == "always_invoice":
        lines += invoices.pending_lines(stripe, before["customer"])
        # The payment always succeeds, because a customer on the page could try another card.
        after |= {"latest_invoice": invoices.issue(stripe, after, lines, "update", True)["id"]}
    elif settings.get("proration_behavior") == "create_prorations":
        for each in lines:
            invoices.add_item(stripe, before["customer"], each["amount"], currency)
    return [stripe.put(objects.with_items(after, [new]), stripe.tick())]


def schedule_change(
    stripe: SimulatedStripe, subscription_id: str, price: Json, quantity: int | None = None
) -> list[Json]:
    """Schedule a change for the period's end, as the portal can do for a downgrade."""
    current = _changeable(stripe, subscription_id)
    schedule = schedules.attach(stripe, current)
    (first,) = schedule["phases"]
    (item,), end = first["items"], first["end_date"]
    later = {
        "start_date": end,
        "end_date": end + seconds_of(price),
        "items": [item | {"price": price, "quantity": quantity or item["quantity"]}],
    }
    if seconds_of(price) != seconds_of(item["price"]):
        later["billing_cycle_anchor"] = "phase_start"
    schedule["phases"].append(first | later)
    return [stripe.put(current | {"schedule": schedule["id"]}, stripe.tick())]


def use_method(stripe: SimulatedStripe, subscription_id: str, method: str) -> list[Json]:
    current = _unless_ended(stripe, subscription_id)
    changed = current | {"default_payment_method": method}
    return [stripe.put(changed, stripe.tick())] if changed != current else []


def cancel(stripe: SimulatedStripe, subscription_id: str, *, at_once: bool) -> list[Json]:
    current = _unless_ended(stripe, subscription_id)
    if current.get("schedule"):
        raise ToolError("The portal cannot cancel a subscription that has a schedule.")
    period_end = items_of(current)[0]["current_period_end"]
    changed = current | ({"status": "canceled"} if at_once else {"cancel_at": period_end})
    return [stripe.put(changed, stripe.tick())] if changed != current else []


def _waits_for_period_end(settings: Json, item: Json, price: Json, quantity: int | None) -> bool:
    old, new = seconds_of(item["price"]), seconds_of(price)
    old_amount = (item["price"]["unit_amount"] or 0) * item["quantity"]
    is_met = {
        "shortening_interval": new < old,
        "decreasing_item_amount": (price["unit_amount"] or 0) * (quantity or 0) < old_amount,
    }
    conditions = settings.get("schedule_at_period_end", {}).get("conditions", ())
    return any(is_met[each["type"]] for each in conditions)


def _changeable(stripe: SimulatedStripe, subscription_id: str) -> Json:
    subscription = _unless_ended(stripe, subscription_id)
    if why_not := why_it_cannot_change(subscription):
        raise ToolError(why_not)
    if subscription["status"] == "paused":
        raise ToolError("The simulator does not know how the portal changes a paused subscription.")
    return subscription


def _unless_ended(stripe: SimulatedStripe, subscription_id: str) -> Json:
    if objects.has_ended(stripe.subscriptions[subscription_id]):
        raise ToolError("This subscription has ended.")
    return stripe.subscriptions[subscription_id]
