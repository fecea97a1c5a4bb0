"""Parses the body of a webhook into an event with a validated id, type and date."""

import builtins
import json
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from entitlements.core.model import Model, Shape, UtcTime, validated
from entitlements.core.shapes import (
    CheckoutSession,
    CustomersObject,
    EventTime,
    Flag,
    PaymentsObject,
    Subscription,
    Token,
)
from entitlements.errors import InvalidPayload


class _Envelope(Model):
    id: Token
    type: Token
    created: EventTime
    livemode: Flag


class _ThinEnvelope(Model):
    id: Token
    type: Token
    created: UtcTime
    livemode: Flag


class _Related(Model):
    id: Token


@dataclass(frozen=True)
class Event:
    id: str
    type: str
    created: int
    livemode: bool
    data: Any  # validated only when a handler asks, as each event type holds another object
    is_thin: bool = False  # then `data` holds only the id of its object
    is_from_connect: bool = False  # it is about a connected account, not our own
    has_context: bool = False  # a thin event names an account, which may be a connected one

    @property
    def kind(self) -> str:
        """The event's type. A thin event gets the name of the matching snapshot event."""
        return self.type.removeprefix("v1.") if self.is_thin else self.type

    def object_id(self) -> str:
        return self._object(_Related).id

    def customer_id(self) -> str | None:
        return self._object(CustomersObject).customer

    def payment_intent(self) -> str | None:
        return self._object(PaymentsObject).payment_intent

    def session(self) -> CheckoutSession:
        return self._object(CheckoutSession)

    def subscription(self) -> Subscription:
        return self._object(Subscription)

    def state_left(self) -> str | None:
        """Return the `content()` that this update replaced, or None if the event does not say.

        It only helps to order ties, so malformed `previous_attributes` are no error.
        """
        previous = self.data.get("previous_attributes")
        if not isinstance(previous, dict):
            return None
        current = self.data["object"]
        earlier = current | previous
        pause, changed_keys = current.get("pause_collection"), previous.get("pause_collection")
        if isinstance(pause, dict) and isinstance(changed_keys, dict):
            earlier["pause_collection"] = pause | changed_keys
        try:
            return Subscription.model_validate(earlier).content()
        except ValidationError:
            return None

    def _object(self, shape: builtins.type[Shape]) -> Shape:
        found = self.data.get("object") if isinstance(self.data, dict) else None
        place = "related_object" if self.is_thin else "data.object"
        return validated(shape, found, InvalidPayload, f"The {place} of {self.id} is malformed. ")


def parse_event(body: str) -> Event:
    document = _load(body)
    is_thin = isinstance(document, dict) and document.get("object") == "v2.core.event"
    if is_thin:
        envelope, data = _thin_envelope(document), {"object": document.get("related_object")}
    else:
        envelope, data = _checked(_Envelope, document), document.get("data")
    return Event(
        envelope.id,
        envelope.type,
        envelope.created,
        envelope.livemode,
        data,
        is_thin=is_thin,
        is_from_connect=bool(document.get("account")),
        has_context=is_thin and bool(document.get("context")),
    )


def _thin_envelope(document: dict[str, Any]) -> _Envelope:
    """Convert a thin event's ISO 8601 time to whole seconds, as snapshot events have."""
    thin = _checked(_ThinEnvelope, document)
    return _checked(_Envelope, document | {"created": int(thin.created.timestamp())})


def _checked(shape: type[Shape], document: Any) -> Shape:
    return validated(shape, document, InvalidPayload, "The event is malformed. ")


def _load(body: str) -> Any:
    # Python refuses an integer of thousands of digits, which may be in a field that we never read.
    try:
        return json.loads(body, parse_int=lambda n: int(n) if len(n) < 100 else float(n))
    except json.JSONDecodeError as error:
        raise InvalidPayload(f"The body is not JSON. {error}") from None
    except RecursionError:
        raise InvalidPayload("The body is nested too deeply to be a Stripe event.") from None
