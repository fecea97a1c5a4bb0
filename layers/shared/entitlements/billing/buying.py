"""Opens Checkout for a one-time purchase. A pack is sold any number of times, and a plan once."""

from entitlements.billing import sessions
from entitlements.billing.customers import customer_for
from entitlements.billing.messages import Buy, HostedPage
from entitlements.billing.orders import check_not_owned, on_hold, one_time_item
from entitlements.billing.prices import live_prices
from entitlements.billing.reasons import refused
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.errors import ChangeRefused, InvalidRequest
from entitlements.purchases import store
from entitlements.purchases.recording import record_recent
from entitlements.purchases.rules import OneTimePurchase
from entitlements.reads import reader_for


def buy(runtime: BillingRuntime, request: Buy) -> HostedPage:
    id, catalog = request.organization_id, runtime.catalog
    answer = reader_for(runtime).get_entitlement(id)
    if answer["on_hold"]:
        sessions.expire_all(runtime, answer["stripe_customer_id"])
        raise on_hold(id)
    item = one_time_item(request, live_prices(runtime.stripe, catalog), catalog, runtime.clock())
    plan = catalog.one_time[request.name].plan
    if not (plan or runtime.settings.serves_usage):
        raise InvalidRequest(
            "Nothing could spend credits, because usage is off. Deploy with it on."
        )
    options = sessions.checked_options(runtime, request.options, is_a_payment=True)
    sells = {sessions.SELLS: sessions.PLAN if plan else sessions.CREDITS}
    params = options | {
        "mode": "payment",
        "line_items": [{"price": item.price_id, "quantity": item.quantity}],
        "currency": request.currency,
        "success_url": request.success_url,
        "cancel_url": request.cancel_url,
        "metadata": options.get("metadata", {}) | sells,
    }
    params = sessions.with_ids(params, id, customer_for(runtime, id, request.email), None)
    if plan:
        session = _only_session(runtime, params, plan)
    else:
        session = runtime.stripe.post(sessions.SESSIONS, params)
    return HostedPage(url=session["url"], kind="checkout")


def plans_bought(runtime: BillingRuntime, customer_id: str) -> list[OneTimePurchase]:
    """Return the customer's one-time plans. Stripe is asked first, as a webhook may be late."""
    if any(each.plan for each in runtime.catalog.one_time.values()):
        record_recent(runtime, runtime.stripe, customer_id, "sync")
    return store.plans_of_customer(runtime.db, customer_id)


def _only_session(runtime: BillingRuntime, params: Json, plan: str) -> Json:
    """Open the only page on which the customer can buy a plan.

    As in `checkout`, the other pages are expired before the check, so that none can be paid after
    it.
    """

    def check(session: Json | None) -> None:
        bought = plans_bought(runtime, params["customer"])
        try:
            check_not_owned(plan, [each.plan for each in bought if each.counts], runtime.catalog)
            if any(each.status == "pending" for each in bought):
                raise refused("payment_pending")
        except (InvalidRequest, ChangeRefused):
            sessions.expire(runtime, [session] if session else [])
            raise

    session, earlier = sessions.expire_others(runtime, params)
    check(session)
    if session is None:
        session, overlapped = sessions.open_one(runtime, params, earlier)
        if overlapped:  # the other call's page may have been paid
            check(session)
    return session
