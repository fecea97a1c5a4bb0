"""Invoices: their amounts, the customer's balance, and what paying or voiding one does.

Discounts and taxes are percentages. A function that changes a subscription returns the events.
"""

import math
from typing import Literal

from entitlements_tools.errors import ToolError
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import applies_at
from entitlements_tools.stripe_simulator.objects import Json, items_of, seconds_of, unit_amount
from entitlements_tools.stripe_simulator.payment_methods import method_to_charge, pays_unattended

Reason = Literal["create", "cycle", "update"]  # Stripe's `billing_reason`, without "subscription_"

_PAYABLE = ("open", "uncollectible")


def list_price(item: Json, currency: str) -> int:
    """Return what a whole period of the item costs, before discounts and tax."""
    units: int = item.get("quantity") or 0
    if package := item["price"].get("transform_quantity"):
        packages = units / package["divide_by"]
        units = math.ceil(packages) if package["round"] == "up" else math.floor(packages)
    return unit_amount(item["price"], currency) * units


def cart_total(cart: Json) -> int:
    """Return what a Checkout session's items cost together, before discounts and tax."""
    return sum(list_price(each, cart["currency"]) for each in cart["items"])


def line(item: Json, currency: str, start: int, *, is_credit: bool = False) -> Json:
    """Make the invoice line for the part of the item's period that follows `start`."""
    # The scenario `update` moves a period into the future, so `start` can come before it.
    start, end = max(start, item["current_period_start"]), item["current_period_end"]
    share = (end - start) / (end - item["current_period_start"])
    amount = round(list_price(item, currency) * share)
    details = {"subscription_item": item.get("id"), "invoice_item": None}
    return {
        "id": objects.new_id("il"),
        "object": "line_item",
        "amount": -amount if is_credit else amount,
        "currency": currency,
        "discounts": item.get("discounts") or [],
        "parent": {"type": "subscription_item_details", "subscription_item_details": details},
        "period": {"start": start, "end": end},
        "pricing": {"type": "price_details", "price_details": {"price": item["price"]["id"]}},
        "quantity": item.get("quantity"),
        "tax_rates": item.get("tax_rates") or [],
    }


def in_new_period(item: Json, start: int) -> Json:
    end = start + seconds_of(item["price"])
    return item | {"current_period_start": start, "current_period_end": end}


def whole_periods(items: list[Json], currency: str) -> list[Json]:
    return [line(each, currency, each["current_period_start"]) for each in items]


def add_item(stripe: SimulatedStripe, customer_id: str, amount: int, currency: str) -> Json:
    """Create an invoice item, which stays pending until the customer's next invoice includes it."""
    id, now = objects.new_id("ii"), stripe.time_of(stripe.customers[customer_id])
    fields = {"amount": amount, "currency": currency, "customer": customer_id, "invoice": None}
    stripe.invoice_items[id] = {"id": id, "object": "invoiceitem", "date": now, **fields}
    return stripe.invoice_items[id]


def pending_lines(stripe: SimulatedStripe, customer_id: str) -> list[Json]:
    return [
        {
            "id": objects.new_id("il"),
            "object": "line_item",
            "amount": each["amount"],
            "currency": each["currency"],
            "parent": {
                "type": "invoice_item_details",
                "invoice_item_details": {"invoice_item": id},
            },
            "period": {"start": each["date"], "end": each["date"]},
            "quantity": 1,
        }
        for id, each in list(stripe.invoice_items.items())
        if each["customer"] == customer_id and each["invoice"] is None
    ]


def draft(
    stripe: SimulatedStripe,
    subscription: Json,
    lines: list[Json],
    reason: Reason,
    at: int | None = None,
) -> Json:
    """Return a draft invoice with discounts, tax and the balance applied. Do not store it."""
    at = at or stripe.time_of(subscription)
    lines = [_with_discounts_and_tax(stripe, subscription, each, at) for each in lines]
    total = sum(
        each["amount"]
        - sum(discount["amount"] for discount in each["discount_amounts"])
        + sum(tax["amount"] for tax in each["taxes"])
        for each in lines
    )
    invoice = {
        "id": objects.new_id("in"),
        "object": "invoice",
        "amount_paid": 0,
        "billing_reason": f"subscription_{reason}",
        "created": at,
        "currency": subscription["currency"],
        "customer": subscription["customer"],
        "lines": {"object": "list", "data": lines, "has_more": False},
        "livemode": False,
        "parent": {"subscription_details": {"subscription": subscription["id"]}},
        "status": "draft",
        "total": total,
    }
    return _with_the_balance(stripe, invoice)


def store_draft(stripe: SimulatedStripe, invoice: Json) -> Json:
    """Store a draft, and mark the invoice items among its lines as no longer pending."""
    for each in invoice["lines"]["data"]:
        if id := each["parent"].get("invoice_item_details", {}).get("invoice_item"):
            stripe.invoice_items[id] |= {"invoice": invoice["id"]}
    stripe.invoices[invoice["id"]] = invoice
    return invoice


def finalize(stripe: SimulatedStripe, invoice_id: str, is_paid: bool | None = None) -> Json:
    """Apply the customer's balance to a draft, and charge the rest to the saved payment method.

    Pass `is_paid` to decide whether the charge succeeds, whatever the method is.
    """
    if stripe.invoices[invoice_id]["status"] != "draft":
        raise ToolError("This invoice has been finalized already.")
    invoice = _with_the_balance(stripe, stripe.invoices[invoice_id])
    stripe.customers[invoice["customer"]]["balance"] = invoice["ending_balance"]
    if is_paid is None:
        is_paid = pays_unattended(
            method_to_charge(stripe, stripe.subscriptions[subscription_of(invoice)])
        )
    is_paid = is_paid or not invoice["amount_due"]
    stripe.invoices[invoice_id] = _paid(invoice) if is_paid else invoice | {"status": "open"}
    return stripe.invoices[invoice_id]


def issue(
    stripe: SimulatedStripe,
    subscription: Json,
    lines: list[Json],
    reason: Reason,
    is_paid: bool | None = None,
) -> Json:
    """Create an invoice and finalize it at once."""
    if is_paid is None:
        is_paid = pays_unattended(method_to_charge(stripe, subscription))
    return finalize(
        stripe, store_draft(stripe, draft(stripe, subscription, lines, reason))["id"], is_paid
    )


def subscription_of(invoice: Json) -> str:
    return str(invoice["parent"]["subscription_details"]["subscription"])


def all_of(stripe: SimulatedStripe, subscription_id: str) -> list[Json]:
    return [
        each for each in list(stripe.invoices.values()) if subscription_of(each) == subscription_id
    ]


def open_invoices(stripe: SimulatedStripe, subscription_id: str) -> list[Json]:
    return [each for each in all_of(stripe, subscription_id) if each["status"] == "open"]


def with_status(stripe: SimulatedStripe, subscription: Json, status: str) -> Json:
    """Return the subscription with this status, and make its invoices agree with that.

    Becoming active pays what is owed. Becoming past due or unpaid leaves an open invoice.
    """
    debts = open_invoices(stripe, subscription["id"])
    if status == "active" and not subscription.get("pending_update"):
        stripe.invoices |= {each["id"]: _paid(each) for each in debts}
        for each in all_of(stripe, subscription["id"]):
            if each["status"] == "draft":  # a renewal while the subscription was unpaid
                finalize(stripe, each["id"], is_paid=True)
    elif status in ("past_due", "unpaid") and subscription["status"] not in ("past_due", "unpaid"):
        subscription = without_pending_update(stripe, subscription)
        lines = whole_periods(items_of(subscription), subscription["currency"])
        subscription |= {"latest_invoice": issue(stripe, subscription, lines, "cycle", False)["id"]}
    return subscription | {"status": status}


def pay(stripe: SimulatedStripe, invoice_id: str) -> list[Json]:
    """Pay the invoice, and return the events.

    Paying a subscription's newest invoice applies its pending update and makes it active. Paying an
    older one changes neither, which is Stripe's default.
    """
    invoice = _payable_invoice(stripe, invoice_id)
    stripe.invoices[invoice_id] = _paid(invoice)
    before = after = stripe.subscriptions[subscription_of(invoice)]
    if before.get("latest_invoice") != invoice_id or objects.has_ended(before):
        return []
    if pending := before.get("pending_update"):
        after = objects.with_items(before, pending["subscription_items"]) | {"pending_update": None}
        if anchor := pending["billing_cycle_anchor"]:
            after["billing_cycle_anchor"] = anchor
    if after["status"] in ("past_due", "unpaid", "incomplete"):
        after = after | {"status": "active"}
    return [stripe.put(after, stripe.tick())] if after != before else []


def void(stripe: SimulatedStripe, invoice_id: str) -> list[Json]:
    """Void the invoice, which discards the pending update that it is for."""
    before = stripe.subscriptions[subscription_of(_payable_invoice(stripe, invoice_id))]
    if invoice_id in stripe.processing:
        raise ToolError("An invoice cannot be voided while its payment is processing.")
    if before.get("pending_update") and before["latest_invoice"] == invoice_id:
        return [stripe.put(without_pending_update(stripe, before), stripe.tick())]
    _mark_void(stripe, invoice_id)
    return []


def without_pending_update(stripe: SimulatedStripe, subscription: Json) -> Json:
    if subscription.get("pending_update"):
        _mark_void(stripe, subscription["latest_invoice"])
    return subscription | {"pending_update": None}


def _mark_void(stripe: SimulatedStripe, invoice_id: str) -> None:
    invoice = stripe.invoices[invoice_id] = stripe.invoices[invoice_id] | {"status": "void"}
    used = invoice["starting_balance"] - invoice["ending_balance"]
    stripe.customers[invoice["customer"]]["balance"] += used


def _payable_invoice(stripe: SimulatedStripe, invoice_id: str) -> Json:
    invoice = stripe.invoices[invoice_id]
    if invoice["status"] not in _PAYABLE:
        raise ToolError(f"This invoice is {invoice['status']}.")
    return invoice


def _paid(invoice: Json) -> Json:
    return invoice | {"status": "paid", "amount_paid": invoice["amount_due"], "amount_remaining": 0}


def _with_the_balance(stripe: SimulatedStripe, invoice: Json) -> Json:
    balance = stripe.customers[invoice["customer"]]["balance"]  # negative in the customer's favour
    due = max(invoice["total"] + balance, 0)
    return invoice | {
        "amount_due": due,
        "amount_remaining": due,
        "starting_balance": balance,
        "ending_balance": min(invoice["total"] + balance, 0),
    }


def _with_discounts_and_tax(
    stripe: SimulatedStripe, subscription: Json, line: Json, at: int
) -> Json:
    amount, discounts = line["amount"], []
    is_for_an_item = "subscription_item_details" in line["parent"]
    for id in [*line["discounts"], *subscription["discounts"]] if is_for_an_item else ():
        discount = stripe.discounts[id]
        if applies_at(discount, at):
            off = round(amount * stripe.coupons[discount["source"]["coupon"]]["percent_off"] / 100)
            discounts.append({"amount": off, "discount": id})
            amount -= off
    rates = line.get("tax_rates") or subscription.get("default_tax_rates") or ()
    taxes = [
        {"amount": round(amount * each["percentage"] / 100), "tax_behavior": "exclusive"}
        for each in rates
    ]
    return line | {"discount_amounts": discounts, "taxes": taxes}
