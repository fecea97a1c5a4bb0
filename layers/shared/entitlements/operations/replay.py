"""Listing failed events, handling them again from their stored bytes, and dismissing them."""

from dataclasses import replace
from typing import Any

from entitlements.core.admin_requests import Replay
from entitlements.core.cursors import from_cursor, to_cursor
from entitlements.core.events import parse_event
from entitlements.core.model import ClosedModel
from entitlements.core.shapes import Timestamp, Token
from entitlements.errors import InvalidRequest, TruncatedItems
from entitlements.handlers import dispatch
from entitlements.operations.budget import Budget
from entitlements.operations.problems import noting_failure
from entitlements.storage import failures, payments
from entitlements.stripe_runtime import StripeRuntime
from entitlements.telemetry import logger
from entitlements.writer import Result

MOST_PER_ANSWER = 1000


class _Position(ClosedModel):
    created: Timestamp
    id: Token


def list_failures(runtime: StripeRuntime) -> dict[str, Any]:
    count, _ = failures.backlog(runtime.db)
    return {"count": count, "failed_events": failures.listing(runtime.db)}


def dismiss(runtime: StripeRuntime, event_id: str) -> dict[str, Any]:
    """Stop reporting a failed payment, or give up on a failed event."""
    if not (payments.dismiss(runtime.db, event_id) or failures.dismiss(runtime.db, event_id)):
        raise InvalidRequest(f"event_id: there is no failed payment or failed event {event_id!r}")
    logger.warning("dismissed", event_id=event_id)
    return {"dismissed": event_id}


def replay(runtime: StripeRuntime, request: Replay, budget: Budget) -> dict[str, Any]:
    """Replay failed events in Stripe's order. Their signatures were checked when they came."""
    position = (
        from_cursor(_Position, request.cursor) if request.cursor else _Position(created=0, id="!")
    )
    succeeded: list[dict[str, Any]] = []
    failed: list[dict[str, Any]] = []
    while kept := failures.next_after(runtime.db, position.created, position.id, request.event_id):
        done = len(succeeded) + len(failed)
        if done and (budget.is_spent or done >= MOST_PER_ANSWER):
            return {"succeeded": succeeded, "failed": failed, "cursor": to_cursor(position)}
        position = _Position(created=kept["created"], id=kept["id"])
        with noting_failure(runtime, failed, event_id=position.id):
            result = _handle(runtime, kept["body"].decode())
            # Claiming an event deletes its failure, but one that is now ignored is never claimed.
            failures.forget(runtime.db, position.id)
            succeeded.append({"event_id": position.id, **result._asdict()})
    if request.event_id and not (succeeded or failed):
        raise InvalidRequest(f"event_id: there is no failed event {request.event_id!r}")
    return {"succeeded": succeeded, "failed": failed, "cursor": None}


def _handle(runtime: StripeRuntime, body: str) -> Result:
    event = parse_event(body)
    try:
        return dispatch(runtime, event, body, "replay")
    except TruncatedItems:
        # Fetch the items as they are today. If they have changed since, a later event says so.
        whole = runtime.stripe.with_all_items(event.subscription())
        completed = replace(event, data={"object": whole.model_dump()})
        return dispatch(runtime, completed, body, "replay")
