"""The customer that a scenario acts on: finding its subscriptions, and sending its events."""

import json

from entitlements_tools.errors import ToolError
from entitlements_tools.local_stack.deliveries import Deliveries, Delivery
from entitlements_tools.local_stack.stack import Stack
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.objects import Json


class Customer:
    """One organization's customer in the simulator."""

    def __init__(self, stack: Stack, log: Deliveries, organization_id: str) -> None:
        self.stack, self.stripe, self.log = stack, stack.stripe, log
        self.organization_id = organization_id
        self.last_event: Json | None = None
        self.sent: list[Delivery] = []  # the deliveries of the scenario that is playing

    def explain(self) -> Json:
        """Return what the service has stored, as `entitlements explain` reports it."""
        facts: Json = self.stack.admin("explain", organization_id=self.organization_id)
        return facts

    def ensure_id(self) -> str:
        """Return the customer's id. If the organization has none, make one up and link it."""
        customer_id: str | None = self.explain()["stripe_customer_id"]
        if customer_id is None:
            customer_id = objects.new_id("cus")
            self.stack.register(self.organization_id, customer_id)
        elif not (self.stack.database_is_embedded or objects.is_simulated(customer_id)):
            raise ToolError(
                f"{customer_id} in DATABASE_URL may be real, so nothing is made up for it."
            )
        return customer_id

    def has_a_subscription(self) -> bool:
        return main_subscription_in(self.explain()) is not None

    def main_subscription(self) -> Json:
        """Return the subscription that gives the plan, or else one that has only add-ons."""
        stored = main_subscription_in(self.explain())
        if stored is None:
            raise self.lacks("subscription")
        return self.in_simulator(stored["id"])

    def unpaused_subscription(self) -> Json:
        """Return the main subscription, for a scenario that needs its period to be running."""
        subscription = self.main_subscription()
        if subscription["status"] == "paused":
            raise ToolError(f"{subscription['id']} is paused. Resume it with recover first.")
        return subscription

    def plan_subscription(self) -> Json:
        """Return the subscription that gives the plan. One with only add-ons does not count."""
        subscription_id = self.explain()["entitlement"]["subscription_id"]
        if subscription_id is None:
            raise self.lacks("plan" if self.has_a_subscription() else "subscription")
        return self.in_simulator(subscription_id)

    def in_simulator(self, subscription_id: str) -> Json:
        if subscription_id not in self.stripe.subscriptions:
            raise ToolError(f"{subscription_id} is not the simulator's, so it cannot change it.")
        return self.stripe.subscriptions[subscription_id]

    def lacks(self, what: str) -> ToolError:
        return ToolError(f"{self.organization_id} has no {what}. Start with a checkout.")

    def change(self, subscription: Json) -> None:
        """Store the subscription's new state in the simulator, and send the event for that."""
        self.send(self.stripe.put(subscription, self.stripe.tick()))

    def send(self, *events: Json) -> None:
        for event in events:
            self.last_event = event
            self.sent.append(self.log.record(json.dumps(event), self.stack.deliver(event)))


def main_subscription_in(facts: Json) -> Json | None:
    """Return `explain`'s entry for the subscription in the row, or else for one with add-ons."""
    stored = facts["subscriptions"]
    candidates = [each for each in stored if each["won"]] + [e for e in stored if e["addons"]]
    return next(iter(candidates), None)
