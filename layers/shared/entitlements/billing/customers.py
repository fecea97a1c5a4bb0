"""Gives an organization exactly one Stripe customer, whatever runs at the same time or crashes.

The idempotency key is stored before Stripe is called, so every caller gets the same customer.
"""

from entitlements.billing import store
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.errors import CustomerConflict, StripeNotFound, StripeUnavailable
from entitlements.purchases.store import any_counts
from entitlements.registration import follow_link
from entitlements.storage import organizations
from entitlements.telemetry import logger

# Stripe forgets a key after a day. A short life also keeps the search in `_find` small.
KEY_SECONDS = 3600
CLOCK_SLACK_SECONDS = 300
ROUNDS = 3


def customer_for(runtime: BillingRuntime, organization_id: str, email: str | None = None) -> str:
    """Return the id of the organization's customer.

    If it has none, or a deleted one, a new one is created and linked.
    """
    for _ in range(ROUNDS):
        linked = organizations.linked_customer(runtime.db, organization_id)
        customer = _retrieve(runtime, linked) if linked else None
        if customer := customer or _replace(runtime, organization_id, linked):
            if email and not customer.get("email"):
                # The email is set afterwards, because an idempotency key needs the same parameters.
                runtime.stripe.post(f"/v1/customers/{customer['id']}", {"email": email})
            return str(customer["id"])
    raise StripeUnavailable(f"Stripe did not create a customer for {organization_id!r}. Try again.")


def _retrieve(runtime: BillingRuntime, customer_id: str) -> Json | None:
    """Fetch the customer, or return None if it has been deleted and may be replaced."""
    try:
        customer: Json = runtime.stripe.retrieve("customers", customer_id).data
    except StripeNotFound:
        # A key of another account also gets a 404. That must not unlink a paying customer.
        is_paying = store.has_a_running_subscription(runtime.db, customer_id)
        if is_paying or any_counts(runtime.db, customer_id):
            raise
        return None
    if customer.get("deleted") and any_counts(runtime.db, customer_id):
        raise CustomerConflict(
            f"Customer {customer_id} was deleted in Stripe, and its purchases would be lost with "
            "it. Give them again with `grant` and `credit`, then link a new customer."
        )
    return None if customer.get("deleted") else customer


def _replace(runtime: BillingRuntime, organization_id: str, old: str | None) -> Json | None:
    """Create and link a new customer.

    Returns None if the caller must start over, because the link has changed or the attempt has
    failed.
    """
    db = runtime.db
    with db.transaction():
        organizations.lock(db, organization_id)
        if organizations.linked_customer(db, organization_id) != old:
            return None
        attempt = store.begin_attempt(db, organization_id)

    customer = _create(runtime, organization_id, attempt) or _find(runtime, attempt)
    with db.transaction():
        organizations.lock(db, organization_id, customer["id"] if customer else None)
        store.end_attempt(db, organization_id, attempt)
        if customer is None or organizations.linked_customer(db, organization_id) != old:
            return None
        organizations.link(db, organization_id, customer["id"])
        follow_link(runtime, organization_id, "register")
    ids = {"organization_id": organization_id, "customer_id": customer["id"], "replaces": old}
    logger.info("A customer was created and linked", extra=ids)
    return customer


def _create(runtime: BillingRuntime, organization_id: str, attempt: store.Attempt) -> Json | None:
    """Create the customer. Returns None if the idempotency key is too old, or gets a 5xx."""
    if attempt.age > KEY_SECONDS:
        return None
    metadata = {"organization_id": organization_id, "entitlements_attempt": attempt.key}
    try:
        return runtime.stripe.post("/v1/customers", {"metadata": metadata}, attempt.key)
    except StripeUnavailable as error:
        if error.is_general:
            raise
        return None


def _find(runtime: BillingRuntime, attempt: store.Attempt) -> Json | None:
    """Find the customer that the attempt may have made.

    This uses Stripe's list, because its search lags.
    """
    created = {
        "gte": attempt.started_at - CLOCK_SLACK_SECONDS,
        "lte": attempt.started_at + KEY_SECONDS + CLOCK_SLACK_SECONDS,
    }
    for customer in runtime.stripe.every("/v1/customers", created=created):
        if (customer.get("metadata") or {}).get("entitlements_attempt") == attempt.key:
            return customer
    return None
