"""Plays scenarios one at a time, and says what came of each."""

import threading
from pathlib import Path
from typing import NamedTuple

from entitlements_tools.errors import ToolError
from entitlements_tools.local.deliveries import Deliveries, Delivery
from entitlements_tools.local.scenarios import SCENARIO_NAMES, SCENARIOS, Customer
from entitlements_tools.local.stack import Stack

MEANINGS = {
    "applied": "The row changed, with one audit row.",
    "unchanged": "The event is newer but changes nothing, so only last_event_at may move.",
    "duplicate": "Its id was already claimed, so nothing changed.",
    "stale_ordering": "A newer state is stored, so the row did not move.",
}


class Report(NamedTuple):
    story: str
    deliveries: list[Delivery]


class Director:
    def __init__(self, stack: Stack, state_file: Path | None = None) -> None:
        self.deliveries = Deliveries()
        self._stack = stack
        self._state_file = state_file
        self._customers: dict[str, Customer] = {}
        self._lock = threading.Lock()  # each scenario starts from the state that the last one left

    def play(self, scenario: str, organization_id: str, plan: str | None = None) -> Report:
        if scenario not in SCENARIO_NAMES:
            raise ToolError(f"Unknown scenario. Choose from: {', '.join(SCENARIO_NAMES)}.")
        with self._lock:
            customer = self._customers.setdefault(
                organization_id, Customer(self._stack, self.deliveries, organization_id)
            )
            sent: list[Delivery] = []
            customer.sent = sent
            try:
                is_checkout = scenario == "checkout"
                story = customer.checkout(plan) if is_checkout else SCENARIOS[scenario](customer)
            finally:
                if self._state_file:
                    self._stack.stripe.save(self._state_file)
        if len(sent) == 1 and sent[0].outcome in MEANINGS:
            story += f" {MEANINGS[sent[0].outcome]}"
        return Report(story, sent)
