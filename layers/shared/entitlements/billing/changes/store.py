"""What changes keep in Postgres: each organization's quotes, and its last summary."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from entitlements.billing.changes.rules import SENDING_SECONDS
from entitlements.core.stored import from_object
from entitlements.runtime import Runtime
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

SUMMARY_SECONDS = 60  # how old a summary may be, while Stripe cannot be asked


class StoredQuote(NamedTuple):
    id: str
    expires_at: int
    amount_due: int
    customer_id: str
    subscription_id: str
    fingerprint: str  # of the subscription as it was
    latest_invoice: str | None
    update: dict[str, Any]  # the parameters for Stripe
    quantities: dict[str, int | None]  # by price, once it is carried out
    limits_to_check: dict[str, int]
    waits: bool = False  # then `update` is the phase that follows this period
    sold: Mapping[str, str] = {}  # what the catalog said about its plan and add-ons


def save_quote(runtime: Runtime, organization_id: str, quote: StoredQuote) -> bool:
    """Store the quote. Returns False while Stripe may be working on the one it would replace."""
    terms = quote._asdict()
    more = {quote.id: {name: terms.pop(name) for name in StoredQuote._field_defaults}}
    stored = {"terms": json.dumps(terms), "more_terms": json.dumps(more)}
    return bool(_query(runtime, "save_quote", organization_id, quote.id, **stored))


def find_quote(runtime: Runtime, organization_id: str, id: str) -> StoredQuote | None:
    """Find the organization's present quote, or an earlier one that was sent to Stripe."""
    terms = _query(runtime, "find_quote", organization_id, id)
    return from_object(StoredQuote, terms) if terms else None


def may_send(runtime: Runtime, organization_id: str, id: str) -> bool:
    """Whether the quote has been neither replaced nor withdrawn."""
    return bool(_query(runtime, "may_send", organization_id, id))


def begin_sending(runtime: Runtime, organization_id: str, id: str) -> bool:
    """Lock the quote until `end_sending`. Returns False if it may no longer be sent."""
    return bool(_query(runtime, "begin_sending", organization_id, id, seconds=SENDING_SECONDS))


def end_sending(runtime: Runtime, organization_id: str, id: str) -> None:
    _query(runtime, "end_sending", organization_id, id)


def was_sent(runtime: Runtime, organization_id: str, id: str) -> bool:
    return bool(_query(runtime, "was_sent", organization_id, id))


def quote_being_sent(runtime: Runtime, organization_id: str) -> str | None:
    """Return the id of the quote that Stripe may be working on, if there is one."""
    id: str | None = _query(runtime, "quote_being_sent", organization_id)
    return id


def withdraw_quote(runtime: Runtime, organization_id: str) -> bool:
    """Withdraw the quote, so that nobody sends it. Returns False if Stripe may be working on it."""
    _query(runtime, "withdraw_quote", organization_id)
    _query(runtime, "drop_quote", organization_id)
    return quote_being_sent(runtime, organization_id) is None


def save_summary(runtime: Runtime, organization_id: str, summary: dict[str, Any]) -> None:
    runtime.db.rows(
        SQL["save_summary"], organization_id=organization_id, summary=json.dumps(summary)
    )


def recent_summary(runtime: Runtime, organization_id: str) -> Any:
    return runtime.db.value(
        SQL["recent_summary"], organization_id=organization_id, seconds=SUMMARY_SECONDS
    )


def forget_summary(runtime: Runtime, organization_id: str) -> None:
    runtime.db.rows(SQL["forget_summary"], organization_id=organization_id)


def _query(runtime: Runtime, query: str, organization_id: str, id: str = "", **more: Any) -> Any:
    keys = {"organization_id": organization_id, "id": id, "now": runtime.clock()}
    return runtime.db.value(SQL[query], **keys, **more)
