"""What a buyer does on the hosted pages. Each step returns the events that Stripe would send."""

from entitlements_tools.errors import ToolError
from entitlements_tools.simulator import objects
from entitlements_tools.simulator.account import SimulatedStripe
from entitlements_tools.simulator.objects import DAY, Json, with_item


def pay(stripe: SimulatedStripe, session_id: str) -> list[Json]:
    with stripe.lock:
        session, cart = stripe.sessions[session_id], stripe.carts[session_id]
        if session["status"] != "open":
            raise ToolError(f"This session is {session['status']}, so it cannot be paid.")
        at = stripe.tick()
        trial_end = at + cart["trial_days"] * DAY if cart["trial_days"] else None
        items = [
            objects.item(
                each["price"], each["quantity"], trial_end or _period_end(each["price"], at)
            )
            | {"id": objects.new_id("si"), "current_period_start": at}
            for each in cart["items"]
        ]
        new = objects.subscription(objects.new_id("sub"), session["customer"], "", at, items)
        new |= {"billing_cycle_anchor": trial_end or at, "trial_end": trial_end}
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
    stripe: SimulatedStripe, subscription_id: str, price: Json, quantity: int | None
) -> list[Json]:
    """Changes the first item. Another interval starts a new period."""
    current, at = _running(stripe, subscription_id), stripe.tick()
    changed = with_item(current, price=price, quantity=quantity)
    old_price = current["items"]["data"][0]["price"]
    if price["recurring"]["interval"] != old_price["recurring"]["interval"]:
        period = {"current_period_start": at, "current_period_end": _period_end(price, at)}
        changed = with_item(changed, **period) | {"billing_cycle_anchor": at}
    return [stripe.put(changed, at)] if changed != current else []


def cancel(stripe: SimulatedStripe, subscription_id: str, *, at_once: bool) -> list[Json]:
    current = _running(stripe, subscription_id)
    period_end = current["items"]["data"][0]["current_period_end"]
    changed = current | ({"status": "canceled"} if at_once else {"cancel_at": period_end})
    return [stripe.put(changed, stripe.tick())] if changed != current else []


def _running(stripe: SimulatedStripe, subscription_id: str) -> Json:
    if objects.has_ended(stripe.subscriptions[subscription_id]):
        raise ToolError("This subscription has ended.")
    return stripe.subscriptions[subscription_id]


def _period_end(price: Json, start: int) -> int:
    return start + (365 * DAY if price["recurring"]["interval"] == "year" else objects.MONTH)
