"""Scenarios that start, change or end a subscription."""

from entitlements.core.catalog import Entry
from entitlements_tools.errors import ToolError
from entitlements_tools.scenarios.customer import Customer
from entitlements_tools.scenarios.shop import Shop, interval_of, new_subscription, with_period_from
from entitlements_tools.stripe_simulator import invoices, objects, renewals, schedules
from entitlements_tools.stripe_simulator.objects import Json, items_of, with_item
from entitlements_tools.stripe_simulator.payment_methods import CARD, method_to_charge


def checkout(customer: Customer, plan: str | None, interval: str | None) -> str:
    bought, has_another = _buy_plan(customer, plan, interval, "active")
    return (
        f"The customer bought {bought}. The session holds only ids, so Stripe was asked once."
        + (" With several subscriptions, the row shows the best." if has_another else "")
    )


def trial(customer: Customer, plan: str | None, interval: str | None) -> str:
    bought, _ = _buy_plan(customer, plan, interval, "trialing")
    return f"The customer started a trial of {bought}, which gives all that the plan gives."


def change_plan(customer: Customer, plan: str | None, interval: str | None) -> str:
    """Change the plan, the interval or both. If neither is given, change to another plan."""
    current, old_plan = customer.plan_subscription(), customer.explain()["entitlement"]["plan"]
    old_interval = interval_of(items_of(current)[0]["price"])
    others = (each for each in customer.stack.plans_for_sale() if each != old_plan)
    plan = plan or (old_plan if interval else next(others, old_plan))
    if plan == old_plan and interval in (None, old_interval):
        raise ToolError(
            f"{customer.organization_id} is on {old_plan} by the {old_interval}. "
            "Choose another plan or interval."
        )
    at = customer.stripe.tick()
    changed = Shop(customer.stack).with_plan(current, plan, interval, at)
    starts_a_period, discarded = renewals.period_end(changed) != renewals.period_end(current), ""
    if starts_a_period and renewals.waiting_change(customer.stripe, current):
        changed = schedules.detach(customer.stripe, changed)
        discarded = " The change that was waiting for the old period's end is discarded."
    customer.send(customer.stripe.put(changed, at))
    new_interval = interval_of(items_of(changed)[0]["price"])
    if new_interval == old_interval:
        return f"The customer changed from {old_plan} to {plan}."
    why = "" if interval else f", as it has no price by the {old_interval}"
    return (
        f"The customer changed from {old_plan} by the {old_interval} "
        f"to {plan} by the {new_interval}{why}.{discarded}"
    )


def buy_addon(customer: Customer, name: str | None, interval: str | None) -> str:
    name = name or next(iter(customer.stack.addons_for_sale()), None)
    if name is None:
        raise ToolError("The catalog sells no add-on.")
    shop, addon = Shop(customer.stack), Entry("addons", name)
    price = shop.price(addon, interval)
    customer.stack.register(customer.organization_id)
    if not customer.has_a_subscription():
        _subscribe(customer, price, "active")
        return f"The customer bought {name} by the {interval_of(price)}, without a plan."
    current = customer.main_subscription()
    paid_by = interval_of(items_of(current)[0]["price"])
    if interval not in (None, paid_by):
        raise ToolError(
            f"{current['id']} is paid by the {paid_by}, and so are its add-ons. "
            "Leave the interval out, or change that of the plan first."
        )
    changed, quantity = shop.with_addon(current, addon)
    customer.change(changed)
    return f"The customer added {name} to the subscription, which makes {quantity}."


def update(customer: Customer) -> str:
    """Change the period, the status and the cancellation in one event.

    The subscription moves to its next period. An active one becomes past due and is set to cancel,
    and any other becomes active and is no longer set to cancel.
    """
    stripe, current = customer.stripe, customer.unpaused_subscription()
    waiting_change = renewals.waiting_change(stripe, current)
    renewed, _ = renewals.next_period(stripe, current)
    renewed = schedules.detach(stripe, renewed)  # with a schedule, it could not be set to cancel
    if current["status"] == "active":
        end = items_of(renewed)[0]["current_period_end"]
        _change_status(customer, renewed | {"cancel_at": end}, "past_due")
        what = "its payment is late, and it is set to end with that period"
    else:
        resumed = renewed | {"cancel_at": None, "cancel_at_period_end": False}
        _change_status(customer, resumed, "active")
        what = "it is paid for, and it will renew"
    applied = " The change that was waiting has applied." if waiting_change else ""
    return (
        f"A new period began; {what}.{applied} The event holds all this, so Stripe was not asked."
    )


def payment_fails(customer: Customer) -> str:
    _change_status(customer, customer.unpaused_subscription(), "past_due")
    return "A payment failed. Access stays while Stripe retries it."


def unpaid(customer: Customer) -> str:
    _change_status(customer, customer.unpaused_subscription(), "unpaid")
    return "Stripe gave up on the payment. The row keeps the plan's name, but gives no access."


def recover(customer: Customer) -> str:
    current = customer.main_subscription()
    if not method_to_charge(customer.stripe, current):  # it was a trial without a card
        current = current | {"default_payment_method": CARD}
    _change_status(customer, current, "active")
    return "The payment went through, and the subscription is active."


def add_seat(customer: Customer) -> str:
    current = customer.plan_subscription()
    seats = items_of(current)[0]["quantity"] + 1
    customer.change(with_item(current, quantity=seats))
    return f"The customer added a seat, which makes {seats}."


def cancel_at_period_end(customer: Customer) -> str:
    current = customer.unpaused_subscription()
    waiting_change = renewals.waiting_change(customer.stripe, current)
    # With a schedule, it could not be set to cancel.
    current = schedules.detach(customer.stripe, current)
    customer.change(current | {"cancel_at": items_of(current)[0]["current_period_end"]})
    discarded = " The change that was waiting is discarded." if waiting_change else ""
    return (
        f"The customer cancelled in the portal. Nothing changes until the period ends.{discarded}"
    )


def cancel(customer: Customer) -> str:
    customer.change(customer.main_subscription() | {"status": "canceled"})
    return "The subscription ended. Nothing can revive it."


def _buy_plan(
    customer: Customer, plan: str | None, interval: str | None, status: str
) -> tuple[str, bool]:
    """Subscribe. Return what was bought, in words, and whether the customer had another plan."""
    plan = plan or next(iter(customer.stack.plans_for_sale()), "")
    price = Shop(customer.stack).price(Entry("plans", plan), interval)
    customer.stack.register(customer.organization_id)
    plans = [each["plan"] for each in customer.explain()["subscriptions"] if each["plan"]]
    if plan in plans:
        raise ToolError(f"{customer.organization_id} already has a {plan} subscription.")
    _subscribe(customer, price, status)
    return f"{plan} by the {interval_of(price)}", bool(plans)


def _subscribe(customer: Customer, price: Json, status: str) -> None:
    stripe, at = customer.stripe, customer.stripe.tick()
    new = new_subscription(customer.ensure_id(), price, status, at)
    stripe.put(new, at)
    event = objects.checkout_event(new, at)
    stripe.sessions[event["data"]["object"]["id"]] = event["data"]["object"]
    customer.send(event)


def _change_status(customer: Customer, subscription: Json, status: str) -> None:
    """Set the status, and end any trial. A failed payment leaves an invoice that can be paid."""
    if items_of(subscription)[0]["current_period_end"] == subscription.get("trial_end"):
        now = customer.stripe.now()
        subscription = with_period_from(subscription, now)
        subscription |= {"trial_end": now, "billing_cycle_anchor": now}
    customer.change(invoices.with_status(customer.stripe, subscription, status))
