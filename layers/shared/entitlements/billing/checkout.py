"""Opens Checkout, or the portal for an organization that has a plan.

Two open sessions could both be paid, and no lock can be held across calls to Stripe. So each call
first expires the other sessions, and only then looks for a subscription. An expired session cannot
be paid, so no subscription can appear after that look. Calls that overlap each list the sessions
again afterwards, and all keep the newest.
"""

from entitlements.billing import sessions, store
from entitlements.billing.buying import plans_bought
from entitlements.billing.customers import customer_for
from entitlements.billing.messages import Checkout, HostedPage
from entitlements.billing.options import with_trial
from entitlements.billing.orders import check_not_owned, clash, named_in, new_items, on_hold
from entitlements.billing.portal import page_for_order, plain_page
from entitlements.billing.prices import as_line_items, live_prices
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.billing.sessions import (
    LEAST_SECONDS_TO_PAY,
    LONGEST_REFERENCE,
    SESSIONS,
    expire,
    recent_sessions,
)
from entitlements.billing.subscriptions import Subscriptions, subscriptions_of
from entitlements.errors import StripeRefusedKey
from entitlements.purchases.store import plans_of_customer
from entitlements.reads import reader_for

# The imported names among these were defined here in version 0.1.0, and are public.
__all__ = ["LEAST_SECONDS_TO_PAY", "LONGEST_REFERENCE", "SESSIONS", "checkout"]


def checkout(runtime: BillingRuntime, request: Checkout) -> HostedPage:
    answer = reader_for(runtime).get_entitlement(request.organization_id)
    linked = answer["stripe_customer_id"]
    if answer["on_hold"]:
        sessions.expire_all(runtime, linked)
        raise on_hold(request.organization_id)
    named_in(request, runtime.catalog)
    options = sessions.checked_options(runtime, request.options)

    # An order that cannot be sold must neither make a customer nor expire a session.
    customer_id = customer_for(runtime, request.organization_id, request.email) if linked else None
    found = subscriptions_of(runtime, customer_id) if customer_id else Subscriptions([], False)
    owned = _owned_plans(runtime, customer_id) if customer_id else []
    if customer_id and (reason := clash(request, found.running, runtime.catalog)):
        return plain_page(runtime, customer_id, request.cancel_url or request.success_url, reason)
    if customer_id and found.with_a_plan:
        expire(runtime, recent_sessions(runtime, customer_id))
        return page_for_order(runtime, request, customer_id, found.with_a_plan)
    check_not_owned(request.plan, owned, runtime.catalog, request.quantity)
    params = options | _sale(runtime, request, found)
    customer_id = customer_id or customer_for(runtime, request.organization_id, request.email)

    params = sessions.with_ids(params, request.organization_id, customer_id, request.trial_days)
    session, found = _one_session(runtime, request, params)
    if session and not found.with_a_plan:
        return HostedPage(url=session["url"], kind="checkout")
    expire(runtime, [session] if session else [])
    return page_for_order(runtime, request, customer_id, found.with_a_plan)


def _owned_plans(runtime: BillingRuntime, customer_id: str) -> list[str | None]:
    try:
        bought = plans_bought(runtime, customer_id)
    except StripeRefusedKey as error:  # a missing permission for purchases must not stop this sale
        runtime.report(error)
        bought = plans_of_customer(runtime.db, customer_id)
    return [each.plan for each in bought if each.counts]


def _sale(runtime: BillingRuntime, request: Checkout, found: Subscriptions) -> Json:
    """Return the parameters that say what the session sells.

    A customer who already pays for an add-on keeps that currency, because Stripe allows only one.
    """
    currency = request.currency or next((each.currency for each in found.running), None)
    order = request.model_copy(update={"currency": currency})
    wanted = new_items(order, live_prices(runtime.stripe, runtime.catalog), runtime.catalog)
    return {
        "mode": "subscription",
        "line_items": as_line_items(wanted),
        "currency": currency,  # without one, Checkout may choose among a price's currency_options
        "success_url": request.success_url,
        "cancel_url": request.cancel_url,
    }


def _one_session(
    runtime: BillingRuntime, request: Checkout, params: Json
) -> tuple[Json | None, Subscriptions]:
    """Leave at most one session open. Return it, and the subscriptions as they are after that."""
    customer_id = params["customer"]
    session, earlier = sessions.expire_others(runtime, params)
    found = subscriptions_of(runtime, customer_id)

    gets_a_trial = bool(request.trial_days) and not _has_had_a_trial(runtime, request, found)
    params = with_trial(params, request.trial_days if gets_a_trial else None)
    if gets_a_trial:
        params["metadata"] = params["metadata"] | {"entitlements_trial": "true"}
    elif session and session["metadata"].get("entitlements_trial"):
        # The open page offers a trial, but the organization has had one since it was opened.
        expire(runtime, [session])
        session, found = None, subscriptions_of(runtime, customer_id)

    if session is None and not found.with_a_plan:
        session, overlapped = sessions.open_one(runtime, params, earlier)
        if overlapped:
            # The other call's page may have been paid.
            found = subscriptions_of(runtime, customer_id)
    return session, found


def _has_had_a_trial(runtime: BillingRuntime, request: Checkout, found: Subscriptions) -> bool:
    """Whether the organization has had a trial.

    Stripe knows that for its present customer, and the audit log for earlier ones.
    """
    return found.any_had_a_trial or store.has_had_a_trial(runtime.db, request.organization_id)
