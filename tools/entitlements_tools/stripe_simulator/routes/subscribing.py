"""The simulator's routes for subscribing and paying without a browser."""

from flask import Blueprint
from stripe import params as sdk

from entitlements_tools.stripe_simulator import invoices, objects, payment_methods
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import (
    apply_discounts,
    find_tax_rates,
    item_settings,
)
from entitlements_tools.stripe_simulator.objects import Json, embedded, items_of, new_id
from entitlements_tools.stripe_simulator.payment_methods import method_to_charge, pays_unattended
from entitlements_tools.stripe_simulator.protocol import Refusal, missing, takes
from entitlements_tools.stripe_simulator.routes.changes import apply_and_publish
from entitlements_tools.stripe_simulator.routes.checkout import check_currency, line_item
from entitlements_tools.stripe_simulator.routes.customers import find_customer


def subscribing_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    @api.post("/v1/payment_methods/<name>/attach")
    @takes(sdk.PaymentMethodAttachParams, required="customer")
    def attach(params: Json, name: str) -> Json:
        """Return a new payment method. Its id ends with the test card's, to behave the same."""
        if name not in payment_methods.CHOICES:
            raise missing("payment method", name)
        find_customer(stripe, params["customer"], "customer")
        id = new_id("pm") + name.removeprefix("pm")
        return {"id": id, "object": "payment_method", "type": payment_methods.type_of(id)} | params

    @api.post("/v1/subscriptions")
    @takes(
        sdk.SubscriptionCreateParams,
        "trial_period_days default_tax_rates description discounts metadata "
        "items.discounts items.metadata items.tax_rates",
        required="customer items.price items.quantity",
    )
    def create_subscription(params: Json) -> Json:
        id = new_id("sub")
        apply_and_publish(
            stripe, lambda: [stripe.put(_start_subscription(stripe, id, params), stripe.tick())]
        )
        return embedded(stripe.subscriptions[id])

    @api.post("/v1/invoices/<id>/pay")
    @takes(sdk.InvoicePayParams, "payment_method")
    def pay_invoice(params: Json, id: str) -> Json:
        if id not in stripe.invoices:
            raise missing("invoice", id)
        subscription = stripe.subscriptions[invoices.subscription_of(stripe.invoices[id])]
        if not pays_unattended(
            params.get("payment_method") or method_to_charge(stripe, subscription)
        ):
            raise Refusal(402, "The payment did not go through.", "card_declined")
        apply_and_publish(stripe, lambda: invoices.pay(stripe, id))
        return stripe.invoices[id]


def _start_subscription(stripe: SimulatedStripe, id: str, params: Json) -> Json:
    """Issue a new subscription's first invoice, and return the subscription."""
    customer = find_customer(stripe, params["customer"], "customer")
    sold = [line_item(stripe, each, "items") for each in params["items"]]
    at, days = stripe.time_of(customer), params.get("trial_period_days")
    new = objects.started_subscription(id, customer["id"], sold, at, days)
    new |= {"test_clock": customer.get("test_clock"), "schedule": None, "pending_update": None}
    new |= {
        "default_tax_rates": find_tax_rates(stripe, params.get("default_tax_rates")),
        "description": params.get("description"),
        "discounts": apply_discounts(stripe, params.get("discounts"), at),
        "metadata": params.get("metadata") or {},
    }
    for item, asked in zip(items_of(new), params["items"], strict=True):
        item |= item_settings(stripe, asked, at)
    for each in sold:
        check_currency(each["price"], new["currency"], "items")
    if not days and not method_to_charge(stripe, new):
        raise Refusal(400, "This customer has no payment method.", "resource_missing")

    lines = [] if days else invoices.whole_periods(items_of(new), new["currency"])
    invoice = invoices.issue(stripe, new, lines, "create")
    status = new["status"] if invoice["status"] == "paid" else "incomplete"
    return new | {"latest_invoice": invoice["id"], "status": status}
