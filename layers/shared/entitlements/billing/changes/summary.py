"""What an organization pays for, for its billing page."""

from collections.abc import Mapping, Sequence
from typing import Any

from entitlements.billing.changes import store
from entitlements.billing.changes.fetching import Customer, fetch_customer
from entitlements.billing.changes.messages import Summary, billed_item, described
from entitlements.billing.changes.rules import obstacle_in_api, offers_its_pending_update
from entitlements.billing.price_list import PricesOf, interval_of, unit_amount_of
from entitlements.billing.running import Item, Running
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.billing.sync import PAUSES_FOR_A_REFILL, may_ask_stripe, too_often
from entitlements.core.resolution import iso
from entitlements.errors import StripeError

PREVIEWS = "/v1/invoices/create_preview"


def summary(runtime: BillingRuntime, organization_id: str, customer_id: str | None) -> Json:
    """Fetch the summary. While a rate limit is reached, return the last one if it is recent."""
    if customer_id and not may_ask_stripe(runtime, organization_id):
        if recent := store.recent_summary(runtime, organization_id):
            return Summary.model_validate(recent).model_dump(mode="json")
        if not may_ask_stripe(runtime, organization_id, PAUSES_FOR_A_REFILL):
            raise too_often()

    customer = fetch_customer(runtime, organization_id)
    fields = _of_the_subscription(runtime, customer) if customer.running else {}
    if customer_id:
        in_stripe = runtime.stripe.retrieve("customers", customer_id).data
        fields["balance"] = -in_stripe.get("balance", 0)
    reason = obstacle_in_api(customer.subscriber, may_charge=True)
    found = Summary(**fields, reason=reason).model_dump(mode="json")
    if customer_id:
        store.save_summary(runtime, organization_id, found)
    return found


def billed_items(
    runtime: BillingRuntime, running: Running, items: Sequence[Item], prices_of: PricesOf
) -> list[Json]:
    """Describe items that the subscription has, or would have on prices from `prices_of`."""
    present = {each["price"]["id"]: each["price"] for each in running.stripes_items.values()}

    def billed(item: Item) -> Json:
        if item.price_id in present or item.entry is None:
            return _item(runtime, running, present[item.price_id], item.quantity)
        key = item.price_id, running.currency
        price = next(each for each in prices_of(item.entry) if (each.id, each.currency) == key)
        return billed_item(item.entry, item.quantity, item.interval, price.unit_amount)

    return [billed(each) for each in items]


def _of_the_subscription(runtime: BillingRuntime, customer: Customer) -> Json:
    """Describe the first subscription. The invoice to pay can belong to any of them."""
    running = customer.running[0]

    def billed(items: Sequence[Mapping[str, Any]]) -> list[Json]:
        return [_item(runtime, running, each["price"], each.get("quantity")) for each in items]

    fields = described(running) | {
        "items": billed_items(runtime, running, running.items, lambda entry: ()),
        "next_amount": _next_amount(runtime, running) if running.renews else None,
    }
    if phase := running.next_phase:
        fields["scheduled_change"] = {
            "at": iso(phase["start_date"]),
            "items": billed(phase["items"]),
        }
    if _offers_a_pending_update(running, customer):
        pending = running.document["pending_update"].get("subscription_items") or ()
        items = dict(running.stripes_items)
        for each in pending:  # Stripe may list only what changes
            items[each["id"]] = {**items.get(each["id"], {}), **each}
        fields["pending_items"] = billed(list(items.values()))
    if invoice := _invoice_to_pay(runtime, customer):
        fields |= {
            "payment_url": invoice["hosted_invoice_url"],
            "payment_amount": invoice["amount_remaining"],
        }
    return fields


def _item(
    runtime: BillingRuntime, running: Running, price: Json | str, quantity: int | None
) -> Json:
    if isinstance(price, str) or price["currency"] != running.currency:
        id = price if isinstance(price, str) else price["id"]
        # Stripe leaves a price's other currencies out unless asked.
        price = dict(runtime.stripe.get(f"/v1/prices/{id}", expand=["currency_options"]).data)
    matched = {each.price_id: each.entry for each in running.items}
    entry = matched.get(price["id"]) or runtime.catalog.entry_for(
        price["id"], price.get("lookup_key"), price["product"]
    )
    terms = (price.get("currency_options") or {}) | {price["currency"]: price}
    amount = unit_amount_of(price, terms.get(running.currency, {}))
    return billed_item(entry, quantity, interval_of(price), amount)


def _next_amount(runtime: BillingRuntime, running: Running) -> int | None:
    """Return the next invoice's amount, or None if Stripe previews another period than that."""
    of = {"schedule": running.schedule_id} if running.next_phase else {"subscription": running.id}
    try:
        invoice = runtime.stripe.post(PREVIEWS, of)
    except StripeError as error:
        if error.status in (400, 404):
            return None
        raise
    lines = invoice["lines"]
    is_the_renewal = any(each["period"]["end"] > running.period_end for each in lines["data"])
    return int(invoice["amount_due"]) if is_the_renewal or lines["has_more"] else None


def _offers_a_pending_update(running: Running, customer: Customer) -> bool:
    on_hold = customer.subscriber.on_hold
    return running.has_pending_update and offers_its_pending_update(running, on_hold=on_hold)


def _invoice_to_pay(runtime: BillingRuntime, customer: Customer) -> Json | None:
    """Choose the newest unpaid invoice, because paying that makes the subscription active again."""
    for each in customer.running:
        if _offers_a_pending_update(each, customer):
            return dict(runtime.stripe.retrieve("invoices", str(each.latest_invoice)).data)
        for debt in customer.debts[each.id]:
            if debt["status"] != "draft":
                return debt
            if each.status == "unpaid" and not customer.subscriber.on_hold:
                return _finalized(runtime, debt)
    return None


def _finalized(runtime: BillingRuntime, draft: Json) -> Json | None:
    """Finalize a draft invoice, and return it if it can now be paid.

    Stripe leaves an unpaid subscription's invoices as drafts, which nobody can pay. Without
    `auto_advance`, finalizing one charges nothing.
    """
    path = f"/v1/invoices/{draft['id']}"
    try:
        invoice = runtime.stripe.post(f"{path}/finalize", {"auto_advance": False})
    except StripeError as error:
        if error.status not in (400, 403):
            raise
        invoice = runtime.stripe.get(path).data  # another call may have finalized it
        if invoice["status"] == "draft":
            runtime.report(error, invoice_id=draft["id"])
    return invoice if invoice["status"] == "open" else None
