"""The recent deliveries to the local webhook, kept in memory."""

import json
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from entitlements_tools.local_stack.gateway import Reply


@dataclass(frozen=True)
class Delivery:
    event_id: str | None
    type: str | None
    customer_id: str | None
    status: int
    outcome: str
    message: str | None
    at: str = field(default_factory=lambda: datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"))

    @property
    def tone(self) -> str:
        """Return the CSS class with which the inspector shows the outcome."""
        if self.status != 200:
            return "bad"
        return {"applied": "good", "stale_ordering": "warn"}.get(self.outcome, "")


class Deliveries:
    def __init__(self) -> None:
        self._recent: deque[Delivery] = deque(maxlen=1000)

    def record(self, body: str | bytes, reply: Reply) -> Delivery:
        event_id = kind = customer_id = None
        # Anyone can post to the webhook, so the body may not be an event, or even JSON.
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            event = json.loads(body)
            event_id, kind = _safe_text(event["id"]), _safe_text(event["type"])
            customer_id = _safe_text(event["data"]["object"]["customer"])
        message = reply.body.get("message")
        delivery = Delivery(event_id, kind, customer_id, reply.status, reply.outcome, message)
        self._recent.appendleft(delivery)
        return delivery

    def for_customer(self, customer_id: str | None) -> list[Delivery]:
        """Return the customer's deliveries, and refused ones without a customer, newest first."""
        return [
            each
            for each in list(self._recent)
            if (each.customer_id == customer_id if each.customer_id else each.status != 200)
        ]


def _safe_text(value: object) -> str | None:
    return value[:255].encode(errors="replace").decode() if isinstance(value, str) else None
