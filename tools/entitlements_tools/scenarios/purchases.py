"""Scenarios that make, refund or dispute a one-time purchase.

Each takes the name of an entry under [one_time] in the catalog. Without a name, `buy` takes the
first entry that has a price, and the others take the latest purchase that they can apply to.
"""

from entitlements.core.catalog import Entry
from entitlements_tools.errors import ToolError
from entitlements_tools.scenarios.customer import Customer
from entitlements_tools.stripe_simulator import payments
from entitlements_tools.stripe_simulator.account import prices_of
from entitlements_tools.stripe_simulator.objects import Json


def buy(customer: Customer, name: str | None) -> str:
    stripe, catalog = customer.stripe, customer.stack.catalog
    names = [entry.name for entry, each in catalog.one_time_entries() if each.has_prices]
    name = name or next(iter(names), None)
    if name not in names:
        advice = f"Choose from: {', '.join(names)}." if names else "Add an entry there."
        raise ToolError(f"The catalog has no such price under [one_time]. {advice}")
    in_simulator = [
        each
        for each in stripe.prices
        if not each["recurring"]
        and catalog.one_time_entry_for(each["id"], each["lookup_key"], each["product"])
        == Entry("one_time", name)
    ]
    prices = in_simulator or prices_of(catalog.one_time[name].sold_as, is_once=True)
    item = {"price": max(prices, key=lambda each: each["active"]), "quantity": 1}
    customer.stack.register(customer.organization_id)
    session_id = payments.open_session(stripe, customer.ensure_id(), [item])
    customer.send(*payments.complete(stripe, session_id))
    return f"The customer paid once for {name}. The event is a hint, so its session was fetched."


def refund(customer: Customer, name: str | None) -> str:
    purchase = _latest_purchase(customer, name, "paid")
    customer.send(*payments.refund(customer.stripe, purchase["payment_intent"]))
    return f"The purchase of {purchase['name']} was refunded in full, which ends it."


def dispute(customer: Customer, name: str | None) -> str:
    purchase = _latest_purchase(customer, name, "paid")
    customer.send(*payments.dispute(customer.stripe, purchase["payment_intent"]))
    return f"The customer disputed the payment for {purchase['name']}, so it stops counting."


def win_dispute(customer: Customer, name: str | None) -> str:
    purchase = _latest_purchase(customer, name, "disputed")
    *_, latest = payments.of_payment(customer.stripe.disputes, purchase["payment_intent"])
    customer.send(*payments.move_dispute(customer.stripe, latest["id"], "won"))
    return f"You won the dispute, so {purchase['name']} counts again, less what was spent."


def _latest_purchase(customer: Customer, name: str | None, status: str) -> Json:
    found: list[Json] = [
        each
        for each in customer.explain()["purchases"]
        if each["status"] == status
        and name in (None, each["name"])
        and each["payment_intent"] in customer.stripe.payment_intents
    ]
    if not found:
        raise ToolError(f"{customer.organization_id} has no such purchase that is {status}.")
    return max(found, key=lambda each: each["paid_at"])
