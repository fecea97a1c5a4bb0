"""A customer's Checkout Sessions in Stripe: opening them, and keeping only one of a kind open."""

import hashlib
import json
import time
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from entitlements.billing.options import check_optional_items, session_options
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.errors import StripeError, StripeUnavailable
from entitlements.stripe_access.api import PAGE_SIZE
from entitlements.stripe_access.parameters import check_checkout_options

SESSIONS = "/v1/checkout/sessions"
LEAST_SECONDS_TO_PAY = 3600  # a session with less time left is not handed out again
LONGEST_REFERENCE = 200  # Stripe's limit for client_reference_id

# Our sessions in payment mode say under this metadata key what they sell. The application's own
# sessions lack it, and are left alone.
SELLS = "entitlements_sells"
SUBSCRIPTION, PLAN, CREDITS = ALL_OF_OURS = ("subscription", "plan", "credits")


def checked_options(
    runtime: BillingRuntime, given: Mapping[str, Any], *, is_a_payment: bool = False
) -> Json:
    options = session_options(runtime.catalog.checkout, given, is_a_payment=is_a_payment)
    check_checkout_options(options, "options")
    check_optional_items(
        options, runtime.catalog, lambda id: runtime.stripe.retrieve("prices", id).data
    )
    return options


def with_ids(params: Json, organization_id: str, customer_id: str, trial_days: int | None) -> Json:
    reference = organization_id[:LONGEST_REFERENCE]
    params = params | {"customer": customer_id, "client_reference_id": reference}
    order = _digest(params, trial_days)  # so that a repeated order finds its session
    ours = {"organization_id": organization_id, "entitlements_order": order}
    return params | {"metadata": params.get("metadata", {}) | ours}


def recent_sessions(
    runtime: BillingRuntime, customer_id: str, selling: Collection[str] = (SUBSCRIPTION,)
) -> list[Json]:
    """Fetch the customer's sessions of these kinds: among the latest hundred, and any open one."""
    found = runtime.stripe.first(SESSIONS, customer=customer_id)
    if len(found) == PAGE_SIZE:
        found += runtime.stripe.every(SESSIONS, customer=customer_id, status="open")
    return list({each["id"]: each for each in found if _what_it_sells(each) in selling}.values())


def expire(runtime: BillingRuntime, sessions: Iterable[Json]) -> None:
    for session in _still_open(sessions):
        try:
            runtime.stripe.post(f"{SESSIONS}/{session['id']}/expire", {})
        except StripeError:  # that is fine if it has been paid, or another call has expired it
            if runtime.stripe.retrieve("checkout/sessions", session["id"]).data["status"] == "open":
                raise


def expire_all(runtime: BillingRuntime, customer_id: str | None) -> None:
    if customer_id:
        expire(runtime, recent_sessions(runtime, customer_id, ALL_OF_OURS))


def expire_others(runtime: BillingRuntime, params: Json) -> tuple[Json | None, list[Json]]:
    """Expire the open sessions of this kind, except one for the same order.

    Return that one, if there is one, and all the sessions of this kind.
    """
    earlier = recent_sessions(runtime, params["customer"], [_what_it_sells(params)])
    session = _newest(each for each in earlier if _is_reusable_for(each, params))
    expire(runtime, (each for each in earlier if each is not session))
    return session, earlier


def open_one(runtime: BillingRuntime, params: Json, earlier: list[Json]) -> tuple[Json, bool]:
    """Open a session. Return the one to hand out, and whether another call opened one meanwhile.

    Calls that overlap all keep the newest session, and expire the rest. If the newest is for
    another order, this call returns its own session, which is then expired.
    """
    own = _create(runtime, params, earlier)
    known = {each["id"] for each in (own, *earlier)}
    found = recent_sessions(runtime, params["customer"], [_what_it_sells(params)])
    concurrent = [each for each in found if each["id"] not in known]
    kept = _newest([own, *concurrent]) or own
    expire(runtime, (each for each in (own, *concurrent) if each is not kept))
    return kept if _is_reusable_for(kept, own) else own, bool(concurrent)


def _create(runtime: BillingRuntime, params: Json, earlier: list[Json]) -> Json:
    """Create a session.

    The two calls of a double click see the same earlier sessions, so they use the same idempotency
    key and get the same page.
    """
    try:
        return runtime.stripe.post(SESSIONS, params, _digest(params, [s["id"] for s in earlier]))
    except StripeError as error:
        if isinstance(error, StripeUnavailable) and error.is_general:
            raise
    # Stripe replays a failure under its key for a day, even once the cause has been fixed.
    return runtime.stripe.post(SESSIONS, params)


def _what_it_sells(session: Json) -> str:
    is_a_subscription = session["mode"] == "subscription"
    return SUBSCRIPTION if is_a_subscription else (session.get("metadata") or {}).get(SELLS, "")


def _still_open(sessions: Iterable[Json]) -> list[Json]:
    return [each for each in sessions if each["status"] == "open"]


def _newest(sessions: Iterable[Json]) -> Json | None:
    return max(_still_open(sessions), key=lambda each: (each["created"], each["id"]), default=None)


def _is_reusable_for(session: Json, wanted: Json) -> bool:
    order = (session.get("metadata") or {}).get("entitlements_order")
    is_the_same = order == wanted["metadata"]["entitlements_order"]
    return bool(is_the_same and session["expires_at"] > time.time() + LEAST_SECONDS_TO_PAY)


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
