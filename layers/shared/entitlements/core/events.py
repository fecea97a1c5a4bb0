"""From the body of a webhook to an event that the handlers can trust."""

import builtins
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError
from pydantic_core import from_json

from entitlements.core.model import Model, Shape, validated
from entitlements.core.shapes import (
    CheckoutSession,
    CustomersObject,
    EventTime,
    Flag,
    Subscription,
    Token,
)
from entitlements.errors import InvalidPayload


class _Envelope(Model):
    id: Token
    type: Token
    created: EventTime
    livemode: Flag


@dataclass(frozen=True)
class Event:
    id: str
    type: str
    created: int
    livemode: bool
    data: Any  # unchecked until a handler asks for it: other event types hold other objects

    def customer_id(self) -> str | None:
        return self._object(CustomersObject).customer

    def session(self) -> CheckoutSession:
        return self._object(CheckoutSession)

    def subscription(self) -> Subscription:
        return self._object(Subscription)

    def state_left(self) -> str | None:
        """The content that this update replaced. Only a hint, so a malformed one is no error."""
        previous = self.data.get("previous_attributes")
        if not isinstance(previous, dict):
            return None
        try:
            return Subscription.model_validate(self.data["object"] | previous).content()
        except ValidationError:
            return None

    def _object(self, shape: builtins.type[Shape]) -> Shape:
        found = self.data.get("object") if isinstance(self.data, dict) else None
        return validated(
            shape, found, InvalidPayload, f"The data.object of {self.id} is malformed. "
        )


def parse_event(body: str) -> Event:
    document = _load(body)
    if isinstance(document, dict) and document.get("object") == "v2.core.event":
        raise InvalidPayload(
            "This is a thin event, which carries no subscription. "
            "Send events from a snapshot destination instead."
        )
    envelope = validated(_Envelope, document, InvalidPayload, "The event is malformed. ")
    return Event(
        envelope.id, envelope.type, envelope.created, envelope.livemode, document.get("data")
    )


def _load(body: str) -> Any:
    with suppress(ValueError):
        return from_json(body)
    # That is the quicker parser, but it refuses things that may stand in a field that we never
    # read: a lone surrogate, or an integer of thousands of digits.
    try:
        return json.loads(body, parse_int=lambda n: int(n) if len(n) < 100 else float(n))
    except json.JSONDecodeError as error:
        raise InvalidPayload(f"The body is not JSON. {error}") from None
    except RecursionError:
        raise InvalidPayload("The body is nested too deeply to be a Stripe event.") from None
