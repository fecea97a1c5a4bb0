"""The scenario `renew`, which ends a subscription's period now and tells what came of that."""

from entitlements_tools.scenarios.customer import Customer
from entitlements_tools.scenarios.shop import Shop, interval_of
from entitlements_tools.stripe_simulator import invoices, renewals
from entitlements_tools.stripe_simulator.objects import Json, has_ended, items_of
from entitlements_tools.stripe_simulator.pages import money


def renew(customer: Customer) -> str:
    stripe = customer.stripe
    with stripe.lock:
        before = customer.main_subscription()
        waiting_change = renewals.waiting_change(stripe, before)
        events = renewals.end_period_now(stripe, before["id"])
        after = stripe.subscriptions[before["id"]]
    customer.send(*events)

    story = ["The period was made to end now."]
    if has_ended(after):
        story.append("The subscription was set to cancel, so it ended, and nothing was invoiced.")
        return " ".join(story)
    if before.get("pending_update"):
        story.append("The change that was never paid for expired.")
    if before["status"] == "trialing":
        story.append("The trial ended.")
    if waiting_change:
        story.append("The change that was waiting has applied.")
    story.append(f"The subscription renewed as {_items_in_words(customer, after)}.")
    story.append(_payment_in_words(stripe.invoices[after["latest_invoice"]]))
    if any(e["id"] != after["latest_invoice"] for e in invoices.open_invoices(stripe, after["id"])):
        story.append("An earlier invoice is still open.")
    return " ".join(story)


def _items_in_words(customer: Customer, subscription: Json) -> str:
    """Return, for example, "pro x 3 and support x 1 by the month"."""
    shop, items, words = Shop(customer.stack), items_of(subscription), []
    for item in items:
        entry = shop.entry_of(item["price"])
        name = entry.name if entry else item["price"]["id"]
        words.append(f"{name} x {item['quantity']}" if item.get("quantity") else name)
    return f"{' and '.join(words)} by the {interval_of(items[0]['price'])}"


def _payment_in_words(invoice: Json) -> str:
    its_invoice = f"Its invoice for {money(invoice['amount_due'], invoice['currency'])}"
    if invoice["status"] == "paid":
        return f"{its_invoice} was paid."
    if invoice["status"] == "draft":
        return f"{its_invoice} was not charged, because the subscription is unpaid."
    return f"{its_invoice} could not be charged, so it is past due."
