"""Things that happen to a customer, played in the simulator and sent through the webhook."""

import json
import random
from collections.abc import Callable
from datetime import datetime

from entitlements_tools.errors import ToolError
from entitlements_tools.local.deliveries import Deliveries, Delivery
from entitlements_tools.local.gateway import sign
from entitlements_tools.local.stack import Stack
from entitlements_tools.simulator import objects
from entitlements_tools.simulator.objects import MONTH, Json, with_item

UNKNOWN_LOOKUP_KEY = "price_that_no_plan_has"
TRIAL_SECONDS = 14 * objects.DAY


class Customer:
    """One organization's customer. Each scenario returns its story; `sent` has what it sent."""

    def __init__(self, stack: Stack, log: Deliveries, organization_id: str) -> None:
        self._stack, self._stripe, self._log = stack, stack.stripe, log
        self._organization_id = organization_id
        self.last_event: Json | None = None
        self.sent: list[Delivery] = []

    def checkout(self, plan: str | None) -> str:
        plan, has_another = self._start(plan, "active")
        return (
            f"The customer bought {plan}. The session holds only ids, so Stripe was asked once."
            + (" With several subscriptions, the row shows the best." if has_another else "")
        )

    def trial(self, plan: str | None) -> str:
        plan, _ = self._start(plan, "trialing")
        return f"The customer started a trial of {plan}, which gives all that the plan gives."

    def change_plan(self, plan: str | None) -> str:
        current, shown = self._current(), self._facts()["entitlement"]["plan"]
        others = [each for each in self._stack.plans_for_sale() if each != shown]
        if plan == shown or not others:
            raise ToolError(f"{self._organization_id} is on {shown}. Choose another plan.")
        plan = plan or others[0]
        self._change(with_item(current, price=self._price(plan)))
        return f"The customer changed from {shown} to {plan}."

    def update(self) -> str:
        """Moves the period on, and flips the status and the cancellation."""
        current = self._current()
        start = current["items"]["data"][0]["current_period_end"]
        renewed = with_item(current, current_period_start=start, current_period_end=start + MONTH)
        if current["status"] == "active":
            self._change(renewed | {"status": "past_due", "cancel_at": start + MONTH})
            what = "its payment is late, and it is set to end with that period"
        else:
            self._change(renewed | {"status": "active", "cancel_at": None})
            what = "it is paid for, and it will renew"
        return f"A new period began; {what}. The event holds all this, so Stripe was not asked."

    def payment_fails(self) -> str:
        self._change(self._current() | {"status": "past_due"})
        return "A payment failed. Access stays while Stripe retries it."

    def unpaid(self) -> str:
        self._change(self._current() | {"status": "unpaid"})
        return "Stripe gave up on the payment. The row keeps the plan's name, but gives no access."

    def recover(self) -> str:
        self._change(self._current() | {"status": "active"})
        return "The payment went through, and the subscription is active."

    def change_seats(self) -> str:
        current = self._current()
        seats = current["items"]["data"][0]["quantity"] + 1
        self._change(with_item(current, quantity=seats))
        return f"The customer added a seat, which makes {seats}."

    def cancel_at_period_end(self) -> str:
        current = self._current()
        self._change(current | {"cancel_at": current["items"]["data"][0]["current_period_end"]})
        return "The customer cancelled in the portal. Nothing changes until the period ends."

    def delete(self) -> str:
        self._change(self._current() | {"status": "canceled"})
        return "The subscription ended. Nothing can revive it."

    def redeliver(self) -> str:
        if self.last_event is None:
            raise ToolError("No event has been sent for this organization since the stack started.")
        self._send(self.last_event)
        return "Stripe sent the last event again."

    def older(self) -> str:
        facts = self._facts()
        if not facts["subscriptions"]:
            raise self._nothing_bought()
        latest = max(facts["subscriptions"], key=lambda each: each["last_event_at"])
        at = int(datetime.fromisoformat(latest["last_event_at"]).timestamp()) - 60
        old = with_item(self._simulated(latest["id"]), quantity=99) | {"status": "unpaid"}
        self._send(objects.event("customer.subscription.updated", old, at))
        return "An event dated 60 s before last_event_at came late, claiming unpaid and 99 seats."

    def unknown_price(self) -> str:
        current = self._current()
        moved = with_item(current, price=objects.price(UNKNOWN_LOOKUP_KEY))
        self._send(objects.subscription_event(current, moved, self._stripe.tick()))
        if self.sent[-1].status == 200:
            return "The event names a price that no plan has. It gives no access, so it needs none."
        return (
            "The event names a price that no plan has. Nothing is guessed: it is kept for replay, "
            f"which works once the catalog has {UNKNOWN_LOOKUP_KEY} or a newer event has come."
        )

    def bad_signature(self) -> str:
        customer_id, at = self._customer_id(), self._stripe.tick()
        forged = objects.subscription(objects.new_id("sub"), customer_id, "active", at, [])
        body = json.dumps(objects.subscription_event(None, forged, at))
        self.sent.append(self._log.note(body, self._stack.post(body, sign(body, "whsec_forged"))))
        return "Someone sent an event signed with the wrong secret. It never reached the database."

    def burst(self) -> str:
        current, at = self._current(), self._stripe.tick()
        seats = current["items"]["data"][0]["quantity"]
        steps = [with_item(current, quantity=seats + more) for more in (3, 1, 4, 2)]
        events = [self._stripe.put(step, at) for step in steps]
        for event in random.sample(events + events[:2], k=len(events) + 2):
            self._send(event)
        self._stack.admin("sweep")
        return (
            "Four seat changes in one second came shuffled, two of them twice. Each was weighed by "
            f"its content, then the sweep confirmed Stripe's last word: {seats + 2} seats."
        )

    def _facts(self) -> Json:
        facts: Json = self._stack.admin("explain", organization_id=self._organization_id)
        return facts

    def _customer_id(self) -> str:
        customer_id: str | None = self._facts()["stripe_customer_id"]
        if customer_id is None:
            customer_id = objects.new_id("cus")
            self._stack.register(self._organization_id, customer_id)
        elif not (self._stack.database_is_embedded or objects.is_simulated(customer_id)):
            raise ToolError(
                f"{customer_id} in DATABASE_URL may be real, so nothing is made up for it."
            )
        return customer_id

    def _price(self, plan: str) -> Json:
        for_sale = self._stack.plans_for_sale()
        if plan not in for_sale:
            raise ToolError(f"Plan {plan!r} has no price. Choose from: {', '.join(for_sale)}.")
        return for_sale[plan]

    def _start(self, plan: str | None, status: str) -> tuple[str, bool]:
        """Returns the plan, and whether another subscription was running."""
        plan = plan or next(iter(self._stack.plans_for_sale()), "")
        price = self._price(plan)
        self._stack.register(self._organization_id)
        running = [each["plan"] for each in self._facts()["subscriptions"] if each["plan"]]
        if plan in running:
            raise ToolError(f"{self._organization_id} already has a {plan} subscription.")
        at = self._stripe.tick()
        trial_end = at + TRIAL_SECONDS if status == "trialing" else None
        items = [objects.item(price, 1, trial_end or at + MONTH)]
        new = objects.subscription(objects.new_id("sub"), self._customer_id(), status, at, items)
        new |= {"billing_cycle_anchor": trial_end or at, "trial_end": trial_end}
        self._stripe.put(new, at)
        self._send(objects.checkout_event(new, at))
        return plan, bool(running)

    def _current(self) -> Json:
        subscription_id = self._facts()["entitlement"]["subscription_id"]
        if subscription_id is None:
            raise self._nothing_bought()
        return self._simulated(subscription_id)

    def _simulated(self, subscription_id: str) -> Json:
        if subscription_id not in self._stripe.subscriptions:
            raise ToolError(f"{subscription_id} is not the simulator's, so it cannot change it.")
        return self._stripe.subscriptions[subscription_id]

    def _nothing_bought(self) -> ToolError:
        return ToolError(f"{self._organization_id} has no subscription. Start with a checkout.")

    def _change(self, subscription: Json) -> None:
        self._send(self._stripe.put(subscription, self._stripe.tick()))

    def _send(self, event: Json) -> None:
        self.last_event = event
        self.sent.append(self._log.note(json.dumps(event), self._stack.deliver(event)))


SCENARIOS: dict[str, Callable[[Customer], str]] = {
    "update": Customer.update,
    "payment-fails": Customer.payment_fails,
    "unpaid": Customer.unpaid,
    "recover": Customer.recover,
    "seats": Customer.change_seats,
    "cancel-at-period-end": Customer.cancel_at_period_end,
    "cancel": Customer.delete,
    "redeliver": Customer.redeliver,
    "older": Customer.older,
    "unknown-price": Customer.unknown_price,
    "bad-signature": Customer.bad_signature,
    "burst": Customer.burst,
}
WITH_A_PLAN: dict[str, Callable[[Customer, str | None], str]] = {
    "checkout": Customer.checkout,
    "trial": Customer.trial,
    "change-plan": Customer.change_plan,
}
SCENARIO_NAMES = (*WITH_A_PLAN, *SCENARIOS)
