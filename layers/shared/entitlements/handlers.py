"""What each of Stripe's events means to us."""

from collections.abc import Callable

from entitlements.core.audit import Cause
from entitlements.core.events import Event
from entitlements.core.ties import Sighting
from entitlements.errors import (
    DatabaseError,
    EntitlementsError,
    InvalidPayload,
    UnknownCustomer,
)
from entitlements.storage import accounts, failures
from entitlements.stripe_runtime import StripeRuntime
from entitlements.telemetry import log_failure, logger
from entitlements.writer import Result, apply_event


def on_checkout_completed(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    """A session holds only ids, so this is the one handler that asks Stripe."""
    session = event.session()
    if session.subscription is None or session.customer is None:
        return Result("ignored")
    needs_link = not runtime.settings.ignores_unknown_customers

    # Spares a call to Stripe; the transaction checks both again under its locks.
    processed, organization_id = accounts.before_checkout(runtime.db, session.customer, event.id)
    if processed:
        return Result("duplicate", organization_id)
    if needs_link and organization_id is None:
        raise UnknownCustomer.of(session.customer)

    subscription, _ = runtime.stripe.subscription(session.subscription)
    sighting = Sighting(subscription=subscription, source="fetched")
    return apply_event(runtime, event, sighting, cause, needs_link=needs_link)


def on_subscription_updated(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    sighting = Sighting(
        subscription=event.subscription(),
        source="created" if event.type == "customer.subscription.created" else "updated",
        left=event.state_left(),
    )
    return apply_event(runtime, event, sighting, cause)


def on_subscription_deleted(runtime: StripeRuntime, event: Event, cause: Cause) -> Result:
    subscription = event.subscription()
    if not subscription.has_ended:  # the event's type says that it has
        subscription = subscription.model_copy(update={"status": "canceled"})
    return apply_event(runtime, event, Sighting(subscription=subscription, source="updated"), cause)


HANDLERS: dict[str, Callable[[StripeRuntime, Event, Cause], Result]] = {
    "checkout.session.completed": on_checkout_completed,
    "checkout.session.async_payment_succeeded": on_checkout_completed,
    "customer.subscription.created": on_subscription_updated,
    "customer.subscription.updated": on_subscription_updated,
    "customer.subscription.paused": on_subscription_updated,
    "customer.subscription.resumed": on_subscription_updated,
    "customer.subscription.pending_update_applied": on_subscription_updated,
    "customer.subscription.pending_update_expired": on_subscription_updated,
    "customer.subscription.deleted": on_subscription_deleted,
}


def dispatch(runtime: StripeRuntime, event: Event, body: str, cause: Cause) -> Result:
    """Handle a verified event. If that fails, keep `body` for replay and raise."""
    if runtime.settings.livemode not in (None, event.livemode):
        logger.warning("The event's mode is not STRIPE_LIVEMODE's", event_id=event.id)
        runtime.metrics.count("wrong_mode")
        return Result("ignored")
    handler = HANDLERS.get(event.type)
    if handler is None:
        return Result("ignored")
    try:
        return handler(runtime, event, cause)
    except InvalidPayload:
        raise  # no replay can mend it
    except Exception as error:
        _keep_for_replay(runtime, event, body, error)
        raise


def _keep_for_replay(runtime: StripeRuntime, event: Event, body: str, error: Exception) -> None:
    if isinstance(error, DatabaseError) and not runtime.db.is_connected:
        return  # waiting for the database once more would only delay the 5xx
    try:
        failures.record(runtime.db, event, body, EntitlementsError.around(error))
    except EntitlementsError as second_error:
        log_failure(second_error, event_id=event.id, while_doing="keeping the event for replay")
