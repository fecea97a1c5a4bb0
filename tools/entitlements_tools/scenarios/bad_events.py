"""Scenarios that try to break the service with repeated, late, forged or shuffled events."""

import json
import random
from datetime import datetime

from entitlements_tools.errors import ToolError
from entitlements_tools.local_stack.gateway import sign
from entitlements_tools.scenarios.customer import Customer
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.objects import items_of, with_item

UNKNOWN_LOOKUP_KEY = "price_that_no_plan_has"


def redeliver(customer: Customer) -> str:
    if customer.last_event is None:
        raise ToolError("No event has been sent for this organization since the stack started.")
    customer.send(customer.last_event)
    return "Stripe sent the last event again."


def older(customer: Customer) -> str:
    stored = customer.explain()["subscriptions"]
    if not stored:
        raise customer.lacks("subscription")
    latest = max(stored, key=lambda each: each["last_event_at"])
    at = int(datetime.fromisoformat(latest["last_event_at"]).timestamp()) - 60
    old = with_item(customer.in_simulator(latest["id"]), quantity=99) | {"status": "unpaid"}
    customer.send(objects.event("customer.subscription.updated", old, at))
    return "An event dated 60 s before last_event_at came late, claiming unpaid and 99 seats."


def unknown_price(customer: Customer) -> str:
    current = customer.plan_subscription()
    moved = with_item(current, price=objects.price(UNKNOWN_LOOKUP_KEY))
    customer.send(objects.subscription_event(current, moved, customer.stripe.tick()))
    if customer.sent[-1].status == 200:
        return "The event names a price that no plan has. It gives no access, so it needs none."
    return (
        "The event names a price that no plan has. Nothing is guessed: it is kept for replay, "
        f"which works once the catalog has {UNKNOWN_LOOKUP_KEY} or a newer event has come."
    )


def bad_signature(customer: Customer) -> str:
    customer_id, at = customer.explain()["stripe_customer_id"] or "", customer.stripe.tick()
    forged = objects.subscription(objects.new_id("sub"), customer_id, "active", at, [])
    body = json.dumps(objects.subscription_event(None, forged, at))
    reply = customer.stack.post(body, sign(body, "whsec_forged"))
    customer.sent.append(customer.log.record(body, reply))
    return "Someone sent an event signed with the wrong secret. It never reached the database."


def burst(customer: Customer) -> str:
    current, at = customer.plan_subscription(), customer.stripe.tick()
    seats = items_of(current)[0]["quantity"]
    steps = [with_item(current, quantity=seats + more) for more in (3, 1, 4, 2)]
    events = [customer.stripe.put(step, at) for step in steps]
    customer.send(*random.sample(events + events[:2], k=len(events) + 2))
    customer.stack.admin("sweep")
    return (
        "Four seat changes in one second came shuffled, two of them twice. Each was weighed by "
        f"its content, then the sweep confirmed Stripe's last word: {seats + 2} seats."
    )
