"""One-time payments, their refunds and their disputes. Each step returns Stripe's events."""

from entitlements_tools.errors import ToolError
from entitlements_tools.stripe_simulator import invoices, objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, new_id

_CLOSED = ("won", "lost", "prevented", "warning_closed")


def open_session(stripe: SimulatedStripe, customer_id: str | None, items: list[Json]) -> str:
    """Open a payment session as an application would without our billing, and return its id.

    Each item has a price and a quantity.
    """
    id, currency = new_id("cs"), items[0]["price"]["currency"]
    if customer_id:
        stripe.add_customer(customer_id)
    stripe.carts[id] = {"items": items, "currency": currency, "params": {}}
    stripe.sessions[id] = {
        "id": id,
        "object": "checkout.session",
        "created": stripe.now(),
        "currency": currency,
        "customer": customer_id,
        "metadata": {},
        "mode": "payment",
        "payment_intent": None,
        "payment_status": "unpaid",
        "status": "open",
        "subscription": None,
    }
    return id


def complete(stripe: SimulatedStripe, session_id: str, *, is_delayed: bool = False) -> list[Json]:
    """Complete the session as its buyer would.

    A delayed payment, such as a bank debit, stays pending until `finish_delayed_payment` is called.
    """
    session, cart = stripe.sessions[session_id], stripe.carts[session_id]
    total = invoices.cart_total(cart)
    done = {"status": "complete", "url": None, "amount_total": total}
    if total:
        payment = charge(stripe, session["customer"], total, cart["currency"], is_delayed)
        done |= {
            "payment_intent": payment["id"],
            "payment_status": "unpaid" if is_delayed else "paid",
        }
    else:
        done["payment_status"] = "no_payment_required"
    stripe.sessions[session_id] = session | done
    return _record_event(stripe, "checkout.session.completed", stripe.sessions[session_id])


def charge(
    stripe: SimulatedStripe, customer_id: str | None, amount: int, currency: str, is_delayed: bool
) -> Json:
    """Create a PaymentIntent with its charge, and return the PaymentIntent."""
    id, charge_id = new_id("pi"), new_id("ch")
    shared = {
        "amount": amount,
        "created": stripe.tick(),
        "currency": currency,
        "customer": customer_id,
    }
    stripe.charges[charge_id] = shared | {
        "id": charge_id,
        "object": "charge",
        "amount_captured": amount,
        "amount_refunded": 0,
        "disputed": False,
        "payment_intent": id,
    }
    stripe.payment_intents[id] = shared | {
        "id": id,
        "object": "payment_intent",
        "latest_charge": charge_id,
        "status": "processing" if is_delayed else "succeeded",
    }
    return stripe.payment_intents[id]


def finish_delayed_payment(
    stripe: SimulatedStripe, session_id: str, *, succeeds: bool
) -> list[Json]:
    """Let a delayed payment succeed or fail.

    After a failure the session stays `unpaid`, just as it was while the payment was pending.
    """
    session = stripe.sessions[session_id]
    payment = stripe.payment_intents[session["payment_intent"]]
    if payment["status"] != "processing":
        raise ToolError("This payment is not pending.")
    payment["status"] = "succeeded" if succeeds else "requires_payment_method"
    session["payment_status"] = "paid" if succeeds else "unpaid"
    ending = "succeeded" if succeeds else "failed"
    return _record_event(stripe, f"checkout.session.async_payment_{ending}", session)


def refund(stripe: SimulatedStripe, payment_id: str, amount: int | None = None) -> list[Json]:
    """Refund `amount`, or all that is left. The new refund is the last of `stripe.refunds`."""
    paid, left = _paid_charge(stripe, payment_id), refundable(stripe, payment_id)
    if not 0 < (amount or left) <= left:
        raise ToolError("That much of this payment cannot be refunded.")
    id = new_id("re")
    stripe.refunds[id] = _for_charge(paid, id, "refund") | {
        "amount": amount or left,
        "status": "succeeded",
    }
    paid["amount_refunded"] = min(paid["amount_refunded"] + (amount or left), paid["amount"])
    return _record_event(stripe, "charge.refunded", paid) + _record_event(
        stripe, "refund.updated", stripe.refunds[id]
    )


def refundable(stripe: SimulatedStripe, payment_id: str) -> int:
    """Return the amount that can still be refunded, which is 0 while a dispute holds the money."""
    disputes = [each["status"] for each in of_payment(stripe.disputes, payment_id)]
    if any(each != "won" and not each.startswith("warning_") for each in disputes):
        return 0
    refunds = [
        each for each in of_payment(stripe.refunds, payment_id) if each["status"] != "failed"
    ]
    return int(_paid_charge(stripe, payment_id)["amount"] - sum(each["amount"] for each in refunds))


def fail_refund(stripe: SimulatedStripe, refund_id: str) -> list[Json]:
    """Let a refund fail.

    We do not know whether Stripe then lowers the charge's `amount_refunded`, so it stays as it is.
    """
    failed = stripe.refunds[refund_id]
    failed["status"] = "failed"
    return _record_event(stripe, "refund.failed", failed) + _record_event(
        stripe, "refund.updated", failed
    )


def dispute(stripe: SimulatedStripe, payment_id: str, status: str = "needs_response") -> list[Json]:
    """Open a dispute about the payment. It becomes the last of `stripe.disputes`."""
    paid, id = _paid_charge(stripe, payment_id), new_id("du")
    paid["disputed"] = True
    stripe.disputes[id] = _for_charge(paid, id, "dispute") | {"status": status}
    return _record_event(stripe, "charge.dispute.created", stripe.disputes[id])


def move_dispute(stripe: SimulatedStripe, dispute_id: str, status: str) -> list[Json]:
    stripe.disputes[dispute_id]["status"] = status
    kind = "closed" if status in _CLOSED else "updated"
    return _record_event(stripe, f"charge.dispute.{kind}", stripe.disputes[dispute_id])


def of_payment(stored: dict[str, Json], payment_id: str) -> list[Json]:
    """Return those refunds or disputes in `stored` that belong to the payment, oldest first."""
    return [each for each in list(stored.values()) if each["payment_intent"] == payment_id]


def _paid_charge(stripe: SimulatedStripe, payment_id: str) -> Json:
    payment = stripe.payment_intents.get(payment_id)
    if payment is None or payment["status"] != "succeeded":
        raise ToolError("There is no payment that has succeeded.")
    return stripe.charges[payment["latest_charge"]]


def _for_charge(paid: Json, id: str, kind: str) -> Json:
    shared = {name: paid[name] for name in ("amount", "currency", "payment_intent")}
    return shared | {"id": id, "object": kind, "charge": paid["id"]}


def _record_event(stripe: SimulatedStripe, type: str, about: Json) -> list[Json]:
    event = objects.event(type, dict(about), stripe.now())
    stripe.events.append(event)
    return [event]
