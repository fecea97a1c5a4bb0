"""The scenario `renew`, which ends a subscription's period now and tells what came of that."""

from entitlements_tools.scenarios.customer import Customer
from entitlements_tools.scenarios.shop import Shop
from entitlements_tools.stripe_simulator import invoices, renewals
from entitlements_tools.stripe_simulator.objects import Json, has_ended, items_of
from entitlements_tools.stripe_simulator.pages import money


def renew(customer: Customer) -> str:
    stripe = customer.stripe
    with stripe.lock:
        before = customer.unpaused_subscription()
        waiting_change = renewals.waiting_change(stripe, before)
        events = renewals.end_period_now(stripe, before["id"])
        after = stripe.subscriptions[before["id"]]
    customer.send(*events)

    story = ["The period was made to end now."]
    if has_ended(after) or after["status"] == "paused":
        why = "was set to cancel" if before["cancel_at"] else "was a trial without a card"
        what = "ended" if has_ended(after) else "is paused"
        story.append(f"The subscription {why}, so it {what}, and nothing was invoiced.")
        return " ".join(story)
    if before.get("pending_update"):
        story.append("The change that was never paid for expired.")
    if before["status"] == "trialing":
        story.append("The trial ended.")
    if waiting_change:
        story.append("The change that was waiting has applied.")
    story.append(f"The subscription renewed as {Shop(customer.stack).in_words(items_of(after))}.")
    story.append(_payment_in_words(stripe.invoices[after["latest_invoice"]]))
    if any(e["id"] != after["latest_invoice"] for e in invoices.open_invoices(stripe, after["id"])):
        story.append(
            "An earlier invoice is still open. By Stripe's default, only the newest one decides "
            "the status."
        )
    return " ".join(story)


def _payment_in_words(invoice: Json) -> str:
    its_invoice = f"Its invoice for {money(invoice['amount_due'], invoice['currency'])}"
    if invoice["status"] == "paid":
        return f"{its_invoice} was paid."
    if invoice["status"] == "draft":
        return f"{its_invoice} was not charged, because the subscription is unpaid."
    return f"{its_invoice} could not be charged, so it is past due."
