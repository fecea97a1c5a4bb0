"""Stripe's events about one-time payments. Each is only a hint at which session to fetch."""

from entitlements.core.audit import Cause
from entitlements.core.events import Event
from entitlements.core.shapes import prices_in_words
from entitlements.errors import StripeError, UnknownPlan
from entitlements.purchases import fetching
from entitlements.purchases.recording import is_in_use, record_session
from entitlements.purchases.rules import one_time_prices
from entitlements.stripe_runtime import StripeRuntime
from entitlements.writer import Result

# The event types that only purchases need, and where the object of a thin one is fetched.
REVERSALS = {
    "charge.refunded": "charges",
    "refund.updated": "refunds",
    "refund.failed": "refunds",
    "charge.dispute.created": "disputes",
    "charge.dispute.updated": "disputes",
    "charge.dispute.closed": "disputes",
}


def on_payment_session(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    if not is_in_use(runtime):
        return Result("ignored")
    id = event.object_id()
    return record_session(runtime, runtime.stripe, id, cause, event.id, is_of_a_checkout=True)


def on_reversal(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    """Handle a refund or a dispute.

    Its session is looked up in Stripe, because the session's own event may not have come yet.
    """
    if not is_in_use(runtime):
        return Result("ignored")
    if event.is_thin:
        about = runtime.stripe.retrieve(REVERSALS[event.kind], event.object_id()).data
        payment_intent = about.get("payment_intent")
    else:
        payment_intent = event.payment_intent()
    session_id = payment_intent and fetching.session_of(runtime.stripe, payment_intent)
    if not session_id:
        return Result("ignored")
    return record_session(runtime, runtime.stripe, session_id, cause, event.id)


def report_lines_in_a_subscription(runtime: StripeRuntime, event: Event, result: Result) -> None:
    """Report a one-time purchase inside a subscription's Checkout.

    It gives nothing there, because it is paid with the first invoice, and we could not trace a
    refund back to it.
    """
    if not runtime.catalog.one_time or result.outcome == "duplicate":
        return
    about = {"event_id": event.id, "organization_id": result.organization_id}
    try:
        lines = fetching.fetch_lines(runtime.stripe, event.object_id())
    except StripeError as error:  # the subscription has been applied, so the event must not fail
        runtime.report(error, **about)
        return
    if ours := one_time_prices(lines, runtime.catalog):
        message = (
            f"A subscription's Checkout has also sold {prices_in_words(ours)}, which gives nothing "
            "there. Refund it or give it by hand, and sell it on a page of its own."
        )
        runtime.report(UnknownPlan(message), **about)
