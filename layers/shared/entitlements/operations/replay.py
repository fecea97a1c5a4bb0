"""Listing failed events, and handling them again from their stored bytes."""

from dataclasses import replace
from typing import Any

from entitlements.core.admin_requests import Replay
from entitlements.core.cursors import from_cursor, to_cursor
from entitlements.core.events import parse_event
from entitlements.core.model import ClosedModel
from entitlements.core.shapes import Timestamp, Token
from entitlements.errors import EntitlementsError, InvalidRequest, TruncatedItems
from entitlements.handlers import dispatch
from entitlements.operations.budget import Budget
from entitlements.storage import failures
from entitlements.stripe_runtime import StripeRuntime
from entitlements.writer import Result

MOST_PER_ANSWER = 1000


class _Place(ClosedModel):
    created: Timestamp
    id: Token


def list_failures(runtime: StripeRuntime) -> dict[str, Any]:
    count, _ = failures.backlog(runtime.db)
    return {"count": count, "failed_events": failures.listing(runtime.db)}


def replay(runtime: StripeRuntime, request: Replay, budget: Budget) -> dict[str, Any]:
    """In Stripe's order. The signature was checked when the event first came."""
    place = from_cursor(_Place, request.cursor) if request.cursor else _Place(created=0, id="!")
    succeeded: list[dict[str, Any]] = []
    failed: list[dict[str, Any]] = []
    while kept := failures.next_after(runtime.db, place.created, place.id, request.event_id):
        done = len(succeeded) + len(failed)
        if done and (budget.is_spent or done >= MOST_PER_ANSWER):
            return {"succeeded": succeeded, "failed": failed, "cursor": to_cursor(place)}
        place = _Place(created=kept["created"], id=kept["id"])
        try:
            result = _handle(runtime, kept["body"].decode())
        except EntitlementsError as error:
            runtime.report(error, event_id=place.id)
            failed.append({"event_id": place.id, **error.as_json()})
        else:
            failures.forget(runtime.db, place.id)  # even if it is now ignored, and so not claimed
            succeeded.append({"event_id": place.id, **result._asdict()})
    if request.event_id and not (succeeded or failed):
        raise InvalidRequest(f"event_id: there is no failed event {request.event_id!r}")
    return {"succeeded": succeeded, "failed": failed, "cursor": None}


def _handle(runtime: StripeRuntime, body: str) -> Result:
    event = parse_event(body)
    try:
        return dispatch(runtime, event, body, "replay")
    except TruncatedItems:
        # These are today's items. If they have changed since, a later event says so.
        whole = runtime.stripe.with_all_items(event.subscription())
        completed = replace(event, data={"object": whole.model_dump()})
        return dispatch(runtime, completed, body, "replay")
