"""Play scenarios one at a time, and report how the webhook answered their events."""

import json
import threading
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from entitlements.core.model import ClosedModel
from entitlements.core.requests import Line
from entitlements_tools.errors import WrongCommandLine
from entitlements_tools.local_stack.deliveries import Deliveries, Delivery
from entitlements_tools.local_stack.stack import Stack
from entitlements_tools.scenarios import bad_events, purchases, renewal, subscriptions
from entitlements_tools.scenarios.customer import Customer
from entitlements_tools.stripe_simulator.objects import Json

OUTCOME_MEANINGS = {
    "applied": "The change has one audit row.",
    "unchanged": "That changes nothing in the row, so only last_event_at may move.",
    "duplicate": "An event with this id was handled before, so nothing changed.",
    "stale_ordering": "A newer state is stored, so the row did not move.",
}
INTERVALS = ("month", "year")

# The scenarios by name, grouped by the options that they take. Only `addon` takes an add-on.
WITH_A_PLAN: dict[str, Callable[[Customer, str | None, str | None], str]] = {
    "checkout": subscriptions.checkout,
    "trial": subscriptions.trial,
    "change-plan": subscriptions.change_plan,
}
WITH_A_NAME: dict[str, Callable[[Customer, str | None], str]] = {
    "buy": purchases.buy,
    "refund": purchases.refund,
    "dispute": purchases.dispute,
    "win-dispute": purchases.win_dispute,
}
WITHOUT_OPTIONS: dict[str, Callable[[Customer], str]] = {
    "update": subscriptions.update,
    "renew": renewal.renew,
    "payment-fails": subscriptions.payment_fails,
    "unpaid": subscriptions.unpaid,
    "recover": subscriptions.recover,
    "seats": subscriptions.add_seat,
    "cancel-at-period-end": subscriptions.cancel_at_period_end,
    "cancel": subscriptions.cancel,
    "redeliver": bad_events.redeliver,
    "older": bad_events.older,
    "unknown-price": bad_events.unknown_price,
    "bad-signature": bad_events.bad_signature,
    "burst": bad_events.burst,
}
SCENARIO_NAMES = (*WITH_A_PLAN, "addon", *WITH_A_NAME, *WITHOUT_OPTIONS)


class Trigger(ClosedModel):
    """A request to play a scenario, from `entitlements trigger` or the inspector."""

    scenario: str
    organization_id: Line
    plan: str | None = None
    addon: str | None = None
    interval: str | None = None
    name: str | None = None


class Report(NamedTuple):
    story: str
    deliveries: list[Delivery]

    @classmethod
    def of(cls, story: str, deliveries: list[Delivery]) -> "Report":
        meaning = OUTCOME_MEANINGS.get(deliveries[0].outcome, "") if len(deliveries) == 1 else ""
        return cls(f"{story} {meaning}".strip(), deliveries)

    def as_json(self) -> dict[str, Any]:
        deliveries = [asdict(each) | {"tone": each.tone} for each in self.deliveries]
        return {"story": self.story, "deliveries": deliveries}


class Director:
    def __init__(self, stack: Stack) -> None:
        self.deliveries = Deliveries()
        self._stack = stack
        stack.stripe.courier.deliver = self._deliver
        self._customers: dict[str, Customer] = {}
        self._lock = threading.Lock()  # each scenario starts from the state that the last one left

    def play(self, asked: Trigger) -> Report:
        scenario = _validated_scenario(asked)
        with self._lock:
            customer = self._customers.setdefault(
                asked.organization_id, Customer(self._stack, self.deliveries, asked.organization_id)
            )
            customer.sent = []
            try:
                if scenario in WITH_A_PLAN:
                    story = WITH_A_PLAN[scenario](customer, asked.plan, asked.interval)
                elif scenario == "addon":
                    story = subscriptions.buy_addon(customer, asked.addon, asked.interval)
                elif scenario in WITH_A_NAME:
                    story = WITH_A_NAME[scenario](customer, asked.name)
                else:
                    story = WITHOUT_OPTIONS[scenario](customer)
                return Report.of(story, customer.sent)
            finally:
                self._stack.stripe.on_change()

    def has_sent_to(self, organization_id: str) -> bool:
        customer = self._customers.get(organization_id)
        return bool(customer and customer.last_event)

    def replay(self, event_id: str) -> Report:
        answer = self._stack.admin("replay", event_id=event_id)
        for failure in answer["failed"]:
            delivery = Delivery(event_id, "replay", None, 500, failure["error"], failure["message"])
            return Report.of(f"It still fails. {failure['message']}", [delivery])
        delivery = Delivery(event_id, "replay", None, 200, answer["succeeded"][0]["outcome"], None)
        return Report.of("The stored event was handled again, and is no longer kept.", [delivery])

    def _deliver(self, event: Json) -> None:
        self.deliveries.record(json.dumps(event), self._stack.deliver(event))


def _validated_scenario(asked: Trigger) -> str:
    """Return the name of the scenario to play.

    Raise WrongCommandLine if it is unknown, or if the request has an option that it does not take.
    `update` with a plan or an interval means `change-plan`.
    """
    is_a_change = asked.scenario == "update" and (asked.plan or asked.interval)
    scenario = "change-plan" if is_a_change else asked.scenario
    if scenario not in SCENARIO_NAMES:
        raise WrongCommandLine(f"Unknown scenario. Choose from: {', '.join(SCENARIO_NAMES)}.")
    if asked.plan and scenario not in WITH_A_PLAN:
        raise WrongCommandLine(f"Only {', '.join(WITH_A_PLAN)} and update take a plan.")
    if asked.addon and scenario != "addon":
        raise WrongCommandLine("Only the scenario addon takes an add-on.")
    if asked.name and scenario not in WITH_A_NAME:
        raise WrongCommandLine(f"Only {', '.join(WITH_A_NAME)} take a name.")
    if asked.interval and scenario in WITHOUT_OPTIONS | WITH_A_NAME:
        raise WrongCommandLine(f"Only {', '.join(WITH_A_PLAN)}, addon and update take an interval.")
    if asked.interval not in (None, *INTERVALS):
        raise WrongCommandLine(f"The interval is {' or '.join(INTERVALS)}.")
    return scenario
