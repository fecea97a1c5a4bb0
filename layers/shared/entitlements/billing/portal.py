"""Pages of Stripe's customer portal."""

from contextlib import suppress

from entitlements.billing.changes import fetching, store
from entitlements.billing.changes.rules import Subscriber, portal_change
from entitlements.billing.changes.steps import releasing_step
from entitlements.billing.messages import Checkout, HostedPage
from entitlements.billing.orders import Wanted
from entitlements.billing.prices import live_prices
from entitlements.billing.reasons import Reason
from entitlements.billing.running import Running
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.billing.subscriptions import fetch_running, running_from, with_schedule_and_clock
from entitlements.errors import StripeError, StripeRefusedKey
from entitlements.telemetry import logger

SESSIONS = "/v1/billing_portal/sessions"


def plain_page(
    runtime: BillingRuntime, customer_id: str, return_url: str, reason: Reason | None = None
) -> HostedPage:
    try:
        return _open(runtime, customer_id, return_url, reason=reason)
    except StripeError as error:
        if error.status == 400:
            advice = "Check that the customer portal's settings are saved in Stripe's Dashboard."
            error.args = (f"{error} {advice}",)
        raise


def front_page(
    runtime: BillingRuntime, organization_id: str, customer_id: str, return_url: str
) -> HostedPage:
    """Open the portal's front page, after releasing any finished schedule.

    It opens even if that fails, because the portal is where a customer fixes a payment.
    """
    try:
        for each in runtime.stripe.first("/v1/subscriptions", customer=customer_id):
            if each.get("schedule"):
                _without_finished_schedule(runtime, organization_id, running_from(runtime, each))
    except StripeError as error:
        runtime.report(error, organization_id=organization_id)
    return plain_page(runtime, customer_id, return_url)


def page_for_order(
    runtime: BillingRuntime, request: Checkout, customer_id: str, with_a_plan: list[Running]
) -> HostedPage:
    """Open the page that confirms this change, or else the front page with the reason."""
    id, catalog = request.organization_id, runtime.catalog
    with_a_plan = [_without_finished_schedule(runtime, id, each) for each in with_a_plan]
    owes = False
    with suppress(StripeRefusedKey):  # a key that is only for the pages cannot read invoices
        owes = bool(fetching.fetch_debts(runtime, with_a_plan[0]))
    facts, prices_of = fetching.facts_of(runtime, id), live_prices(runtime.stripe, catalog)
    subscriber = Subscriber(with_a_plan, owes=owes)
    wanted = portal_change(request, subscriber, facts, prices_of, catalog, runtime.clock())
    return_url = request.cancel_url or request.success_url
    if not isinstance(wanted, Wanted):
        return plain_page(runtime, customer_id, return_url, wanted)
    try:
        return _open(runtime, customer_id, return_url, _flow(request, with_a_plan[0], wanted))
    except StripeError as error:
        if error.status != 400:
            raise
        logger.warning(
            "The portal cannot confirm the change. Its settings may lack this price, or a "
            "discount may be wrong.",
            extra={"organization_id": request.organization_id, "cause": error.explanation},
        )
    return plain_page(runtime, customer_id, return_url, "not_in_portal")


def page_for_change(
    runtime: BillingRuntime,
    request: Checkout,
    customer_id: str,
    running: list[Json],
    items: list[Json],
) -> HostedPage:
    """Call `page_for_order`, which works out the items from the request.

    This is kept for programs written against version 0.1.0.
    """
    return page_for_order(
        runtime, request, customer_id, [running_from(runtime, s) for s in running]
    )


def _without_finished_schedule(
    runtime: BillingRuntime, organization_id: str, running: Running
) -> Running:
    """Release a schedule that has nothing left to do, unless a `change` is just making it."""
    if not running.schedule_id or store.quote_being_sent(runtime, organization_id):
        return running
    try:
        running = with_schedule_and_clock(runtime, running)
        # Withdraw the quote first, or a repeated `change` could add its phase just before we
        # release the schedule.
        if running.has_a_finished_schedule and store.withdraw_quote(runtime, organization_id):
            fetched = fetch_running(runtime, running.id)
            return fetching.take_steps(runtime, fetched, releasing_step) or running
        return running
    except StripeRefusedKey:  # a key that is only for the pages cannot release it
        return running


def _flow(request: Checkout, running: Running, wanted: Wanted) -> Json:
    (old,), (new,) = running.items, wanted.items
    # Stripe refuses a price that is no longer sold, even if the item is on it already.
    price = None if new.price_id == old.price_id else new.price_id
    # A portal without quantities is reported to refuse even an unchanged one.
    quantity = None if new.quantity == old.quantity == 1 else new.quantity
    return {
        "type": "subscription_update_confirm",
        "subscription_update_confirm": {
            "subscription": running.id,
            "items": [{"id": old.id, "price": price, "quantity": quantity}],
            "discounts": request.options.get("discounts") or None,
        },
        "after_completion": {
            "type": "redirect",
            "redirect": {"return_url": _without_placeholder(request.success_url)},
        },
    }


def _open(
    runtime: BillingRuntime,
    customer_id: str,
    return_url: str,
    flow: Json | None = None,
    reason: Reason | None = None,
) -> HostedPage:
    params = {"customer": customer_id, "return_url": _without_placeholder(return_url)}
    session = runtime.stripe.post(SESSIONS, params | {"flow_data": flow})
    return HostedPage(url=session["url"], kind="portal", reason=reason)


def _without_placeholder(url: str) -> str:
    """Take out {CHECKOUT_SESSION_ID}, which only Checkout fills in."""
    return url.replace("{CHECKOUT_SESSION_ID}", "")
