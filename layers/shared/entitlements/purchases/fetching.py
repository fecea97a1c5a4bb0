"""Asks Stripe about Checkout Sessions, with their lines, refunds and disputes."""

from typing import Any
from urllib.parse import quote

from entitlements.core.model import validated
from entitlements.errors import StripeError
from entitlements.purchases.rules import LineItem, Sale
from entitlements.stripe_access.api import Response, StripeApi

Json = dict[str, Any]

SESSIONS = "/v1/checkout/sessions"
SESSIONS_PER_PAGE = 50  # Stripe is slow to expand a whole hundred
# Each resource that a key must be able to read, and a list with which to probe that.
PERMISSIONS = {
    "Checkout Sessions": SESSIONS,
    "Payment Intents": "/v1/payment_intents",
    "Charges and Refunds": "/v1/refunds",
    "Disputes": "/v1/disputes",
}
_EXPANDED = ["line_items", "payment_intent.latest_charge.refunds"]
_MALFORMED = f"Stripe's session is incomplete. Can the key read {', '.join(PERMISSIONS)}? "


def fetch_sale(stripe: StripeApi, session_id: str) -> Sale | None:
    return as_sale(stripe, stripe.retrieve("checkout/sessions", session_id, expand=_EXPANDED).data)


def completed_sessions(stripe: StripeApi, customer_id: str | None, after: str | None) -> Response:
    """Fetch one page for `as_sale`, newest first. Stripe cannot leave out the other modes."""
    return stripe.get(
        SESSIONS,
        status="complete",
        customer=customer_id,
        starting_after=after,
        limit=SESSIONS_PER_PAGE,
        expand=[f"data.{each}" for each in _EXPANDED],
    )


def session_of(stripe: StripeApi, payment_intent: str) -> str | None:
    """Return the id of the session that took this payment. A subscription's payments have none."""
    found = stripe.first(SESSIONS, payment_intent=payment_intent)
    return found[0]["id"] if found else None


def fetch_lines(stripe: StripeApi, session_id: str) -> list[LineItem]:
    return [
        validated(LineItem, each, StripeError, _MALFORMED)
        for each in _with_a_price(_lines(stripe, session_id))
    ]


def as_sale(stripe: StripeApi, session: Json) -> Sale | None:
    """Fetch what an expanded session leaves out. Returns None if it is no completed payment."""
    if (session.get("mode"), session.get("status")) != ("payment", "complete"):
        return None
    lines = session.get("line_items") or {"has_more": True}
    listed = _lines(stripe, session["id"]) if lines["has_more"] else lines["data"]
    whole = session | {"lines": _with_a_price(listed)}
    payment = session.get("payment_intent")
    if isinstance(payment, dict) and isinstance(charge := payment.get("latest_charge"), dict):
        if (charge.get("refunds") or {"has_more": True})["has_more"]:
            refunds = {"data": list(stripe.every("/v1/refunds", charge=charge["id"]))}
            whole["payment_intent"] = payment | {"latest_charge": charge | {"refunds": refunds}}
        if charge.get("disputed"):
            disputes = stripe.every("/v1/disputes", payment_intent=payment["id"])
            whole["disputes"] = [each["status"] for each in disputes if not _was_blocked(each)]
    return validated(Sale, whole, StripeError, _MALFORMED)


def _lines(stripe: StripeApi, session_id: str) -> list[Json]:
    return list(stripe.every(f"{SESSIONS}/{quote(session_id, safe='')}/line_items"))


def _with_a_price(lines: list[Json]) -> list[Json]:
    return [each for each in lines if each.get("price")]


def _was_blocked(dispute: Json) -> bool:
    """Whether the dispute was blocked, so that the money stays.

    Stripe's status for that is `prevented`, which it also gives to a dispute that was avoided by a
    refund.
    """
    card = (dispute.get("payment_method_details") or {}).get("card") or {}
    return (dispute["status"], card.get("case_type")) == ("prevented", "block")
