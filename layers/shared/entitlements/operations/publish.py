"""Sends the outbox to EventBridge. An event is deleted only once the bus has taken it."""

from typing import Any

from botocore.exceptions import BotoCoreError, ClientError

from entitlements.aws import aws_client
from entitlements.operations.budget import Budget
from entitlements.operations.event_bus import bus_exists
from entitlements.runtime import Runtime
from entitlements.storage import outbox
from entitlements.storage.connection import Row
from entitlements.telemetry import logger

SOURCE, DETAIL_TYPE = "stripe-entitlements", "entitlement.changed"
ENTRIES_PER_CALL = 10  # PutEvents takes no more


def publish(runtime: Runtime, budget: Budget) -> int:
    """Send the queued change events, and return how many were sent.

    The rest wait for the next sweep.
    """
    bus = runtime.settings.event_bus
    if not bus:
        return 0
    sent, after, client = 0, 0, None
    try:
        while batch := outbox.waiting(runtime.db, after, ENTRIES_PER_CALL):
            if client is None and not bus_exists(bus):
                logger.warning("EVENT_BUS_NAME names no bus, so the change events are kept")
                runtime.metrics.count("event_bus_missing")
                break
            client = client or aws_client("events")
            taken = _send(client, bus, batch)
            outbox.remove(runtime.db, taken)
            sent, after = sent + len(taken), batch[-1]["sequence"]
            if budget.is_spent:
                break
    except (BotoCoreError, ClientError) as error:
        logger.warning("The bus could not be reached", error=str(error))
    runtime.metrics.emit(Published=sent, UnpublishedSeconds=outbox.age(runtime.db))
    return sent


def _send(client: Any, bus: str, batch: list[Row]) -> list[int]:
    """Send a batch, and return the sequences of the events that the bus accepted."""
    try:
        results = client.put_events(Entries=[_entry(row, bus) for row in batch])["Entries"]
    except ClientError as error:
        if not _blames_an_entry(error):
            raise
        if len(batch) > 1:  # one bad entry fails the whole call
            return [sequence for row in batch for sequence in _send(client, bus, [row])]
        results = [{"ErrorCode": error.response["Error"]["Code"]}]
    # A 200 can still refuse some of them.
    codes = {row["sequence"]: r.get("ErrorCode") for row, r in zip(batch, results, strict=True)}
    if refusals := sorted(set(filter(None, codes.values()))):
        logger.warning("The bus refused change events", error=", ".join(refusals))
    return [sequence for sequence, code in codes.items() if code is None]


def _blames_an_entry(error: ClientError) -> bool:
    is_too_large = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode") == 413
    return is_too_large or error.response["Error"]["Code"] == "ValidationException"


def _entry(row: Row, bus: str) -> Row:
    return {
        "EventBusName": bus,
        "Source": SOURCE,
        "DetailType": DETAIL_TYPE,
        "Time": row["created_at"],
        "Detail": row["detail"],
    }
