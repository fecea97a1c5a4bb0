"""The handlers of Stripe's events, and `dispatch`, which picks one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from entitlements.core.audit import Cause
from entitlements.core.catalog import AccessRules
from entitlements.core.clocks import has_a_clock, step_of
from entitlements.core.events import Event
from entitlements.core.records import Fetch
from entitlements.core.shapes import CheckoutSession, Subscription
from entitlements.core.ties import Sighting
from entitlements.errors import (
    DatabaseUnavailable,
    EntitlementsError,
    InvalidPayload,
    StripeError,
    StripeNotFound,
    StripeUnavailable,
    UnknownCustomer,
)
from entitlements.purchases import events as purchases
from entitlements.storage import accounts, failures, payments, subscriptions
from entitlements.stripe_runtime import StripeRuntime
from entitlements.telemetry import log_failure, logger
from entitlements.writer import Result, apply_event


def on_checkout_completed(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    """Apply what a completed Checkout has sold. The session holds only ids, so that is fetched."""
    session = _session(runtime, event)
    needs_link = not runtime.settings.ignores_unknown_customers
    with _naming_in_errors(session.customer, session.reference):
        if session.mode == "payment":
            result = purchases.on_payment_session(runtime, event, cause)
        elif session.subscription and session.customer:
            result = _fetch_and_apply(
                runtime, event, cause, session.subscription, session.customer, needs_link=needs_link
            )
            purchases.report_lines_in_a_subscription(runtime, event, result)
        else:
            return Result("ignored")
    _report_another_organization(runtime, event, session, result)
    return result


def on_payment_failed(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    """Report a delayed payment that failed.

    Stripe can leave the subscription active, so the row stays as it is and an operator is told.
    """
    session = _session(runtime, event)
    if session.mode == "payment":
        return purchases.on_payment_session(runtime, event, cause)
    if session.subscription is None or session.customer is None:
        return Result("ignored")
    noted = payments.record(runtime.db, event, session.subscription, session.customer)
    if noted.is_duplicate:
        return Result("duplicate", noted.organization_id)
    if noted.organization_id is None:
        return Result("unlinked")
    if not noted.has_ended:
        ids = {"organization_id": noted.organization_id, "subscription_id": session.subscription}
        logger.warning("A checkout's delayed payment failed", extra={"event_id": event.id, **ids})
        runtime.metrics.count("payment_failed")
    return Result("unchanged", noted.organization_id)


def on_subscription_updated(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    if event.is_thin:
        return _fetch_and_apply(runtime, event, cause, event.object_id())
    sighting = Sighting(
        subscription=event.subscription(),
        source="created" if event.type == "customer.subscription.created" else "updated",
        left=event.state_left(),
    )
    return apply_event(runtime, event, sighting, cause)


def on_subscription_deleted(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    subscription = _fetched_or_stored(runtime, event) if event.is_thin else event.subscription()
    if not subscription.has_ended:  # the event's type says that it has
        subscription = subscription.model_copy(update={"status": "canceled"})
    with _naming_in_errors(subscription.customer):
        sighting = Sighting(subscription=subscription, source="updated")
        return apply_event(runtime, event, sighting, cause)


HANDLERS: dict[str, Callable[[StripeRuntime, Event, Cause], Result]] = {
    "checkout.session.completed": on_checkout_completed,
    "checkout.session.async_payment_succeeded": on_checkout_completed,
    "checkout.session.async_payment_failed": on_payment_failed,
    "customer.subscription.created": on_subscription_updated,
    "customer.subscription.updated": on_subscription_updated,
    "customer.subscription.paused": on_subscription_updated,
    "customer.subscription.resumed": on_subscription_updated,
    "customer.subscription.pending_update_applied": on_subscription_updated,
    "customer.subscription.pending_update_expired": on_subscription_updated,
    "customer.subscription.deleted": on_subscription_deleted,
}


def event_types(*, has_one_time: bool) -> list[str]:
    """Return the event types that an endpoint must send. [one_time] adds refunds and disputes."""
    return [*HANDLERS, *(purchases.REVERSALS if has_one_time else ())]


def dispatch(runtime: StripeRuntime, event: Event, body: str, cause: Cause) -> Result:
    """Handle a verified event. If that fails, keep `body` for replay and raise."""
    if runtime.settings.livemode not in (None, event.livemode):
        logger.warning("The event's mode is not STRIPE_LIVEMODE's", event_id=event.id)
        runtime.metrics.count("wrong_mode")
        return Result("ignored")
    if event.is_from_connect:
        logger.warning("The event is from a connected account", event_id=event.id)
        return Result("ignored")
    handler = (
        purchases.on_reversal if event.kind in purchases.REVERSALS else HANDLERS.get(event.kind)
    )
    if handler is None:
        return Result("ignored")
    try:
        return handler(runtime, event, cause)
    except InvalidPayload:
        raise  # no replay can fix it
    except Exception as error:
        if isinstance(error, StripeNotFound) and _is_of_a_connected_account(runtime, event):
            logger.warning("The event is from a connected account", event_id=event.id)
            return Result("ignored")
        _keep_for_replay(runtime, event, body, error)
        raise


def _is_of_a_connected_account(runtime: StripeRuntime, event: Event) -> bool:
    """Whether an object that got a 404 belongs to a connected account.

    A thin event's `context` alone cannot tell, because we do not know our own account's id.
    """
    return event.has_context and not subscriptions.stored_state(runtime.db, event.object_id())


def _session(runtime: StripeRuntime, event: Event) -> CheckoutSession:
    return runtime.stripe.session(event.object_id()) if event.is_thin else event.session()


def _report_another_organization(
    runtime: StripeRuntime, event: Event, session: CheckoutSession, result: Result
) -> None:
    """Report a session that names another organization than the one its customer is linked to."""
    named, owner = session.named_organization, result.organization_id
    if named and owner and named != owner and result.outcome not in ("duplicate", "ignored"):
        ids = {"organization_id": owner, "named_organization_id": str(named)[:255]}
        logger.warning("A checkout names another organization", extra={"event_id": event.id, **ids})
        runtime.metrics.count("wrong_organization")


def _fetched_or_stored(runtime: StripeRuntime, event: Event) -> Subscription:
    """Fetch an ended subscription. If Stripe is down or has deleted it, use the stored one."""
    try:
        return runtime.stripe.subscription(event.object_id()).subscription
    except StripeError:
        stored = subscriptions.stored_state(runtime.db, event.object_id())
        if stored is None:
            raise
        return stored


def _fetch_and_apply(
    runtime: StripeRuntime,
    event: Event,
    cause: Cause,
    subscription_id: str,
    customer_id: str | None = None,
    *,
    needs_link: bool = False,
) -> Result:
    # The first two checks only save a call to Stripe. The writer repeats them under its locks.
    known = accounts.before_fetch(runtime.db, event.id, subscription_id, customer_id)
    if known.processed:
        return Result("duplicate", known.organization_id)
    if needs_link and customer_id and known.organization_id is None:
        raise UnknownCustomer.of(customer_id)

    subscription, answered_at = runtime.stripe.subscription_for_event(subscription_id)
    sighting = Sighting(subscription=subscription, source="fetched")
    fetch = Fetch(answered_at, known.revision, _step_of(runtime, event, subscription))
    with _naming_in_errors(subscription.customer):
        return apply_event(runtime, event, sighting, cause, needs_link=needs_link, fetch=fetch)


def _step_of(runtime: StripeRuntime, event: Event, fetched: Subscription) -> Sighting | None:
    """Fetch what a thin event changed, if the subscription is now past due or paused.

    That tells whether the grace or the pause began with this event.
    """
    if event.kind != "customer.subscription.updated" or not has_a_clock(fetched):
        return None
    affects_access = runtime.catalog.access != AccessRules()
    try:
        step = step_of(runtime.stripe.changes_of(event.id), fetched)
    except StripeError as error:
        if isinstance(error, StripeUnavailable) and affects_access:
            raise  # Stripe retries the event
        step = None
    if step is None and affects_access:
        logger.warning(
            "Stripe does not say what this thin event changed, so a grace or a pause may have the "
            "wrong start. Let the API key read Events, or send snapshot events.",
            extra={"event_id": event.id, "subscription_id": fetched.id},
        )
        runtime.metrics.count("changes_unknown")
    return step


@contextmanager
def _naming_in_errors(customer_id: str | None, reference: str | None = None) -> Iterator[None]:
    """Add the customer to any error in the block, because a thin event does not name it."""
    try:
        yield
    except EntitlementsError as error:
        error.customer_id, error.client_reference_id = customer_id, reference
        raise


def _keep_for_replay(runtime: StripeRuntime, event: Event, body: str, error: Exception) -> None:
    if isinstance(error, DatabaseUnavailable) and not runtime.db.is_connected:
        return  # waiting for the database once more would only delay the 5xx
    try:
        failures.record(runtime.db, event, body, EntitlementsError.around(error))
    except EntitlementsError as second_error:
        log_failure(second_error, event_id=event.id, while_doing="keeping the event for replay")
