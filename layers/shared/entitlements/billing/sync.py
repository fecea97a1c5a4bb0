"""Asks Stripe what an organization pays for, without waiting for the webhook."""

from datetime import timedelta

from entitlements.billing import store
from entitlements.billing.runtime import BillingRuntime
from entitlements.core.drift import compare
from entitlements.core.shapes import Subscription
from entitlements.storage import accounts, organizations, subscriptions
from entitlements.writer import apply_fetched

PER_ORGANIZATION = store.Bucket(size=5, refill=timedelta(seconds=2))
IN_ALL = store.Bucket(size=10, refill=timedelta(seconds=0.25))  # Stripe allows 25 calls a second
MOST_FETCHES = 4


def sync(runtime: BillingRuntime, organization_id: str) -> None:
    """Does nothing while a rate limit is reached. The caller then gets the stored answer."""
    db = runtime.db
    customer_id = organizations.linked_customer(db, organization_id)
    if not (
        customer_id
        and store.take_token(db, organization_id, PER_ORGANIZATION)
        and store.take_token(db, None, IN_ALL)
    ):
        return

    # What differs is fetched a second time, and dated by the first answer. A single fetch can only
    # be dated a second early, so the events of the payment's own second would count as newer.
    not_before = None
    for fetch in range(MOST_FETCHES):
        revision = subscriptions.latest_revision(db)
        found, answered_at = _fetch(runtime, customer_id)
        differing = _differing(runtime, found)
        if fetch > 0:
            # One that a webhook wrote during the fetch stays on the list, and is fetched again.
            differing = [
                each
                for each in differing
                if apply_fetched(runtime, each, not_before, revision, "sync").outcome
                == "stale_ordering"
            ]
        if not differing:
            return
        not_before = answered_at


def _fetch(runtime: BillingRuntime, customer_id: str) -> tuple[list[Subscription], int | None]:
    """The latest hundred, and the time of Stripe's answer."""
    answer = runtime.stripe.get("/v1/subscriptions", customer=customer_id, status="all", limit=100)
    found = map(Subscription.model_validate, answer.data["data"])
    return [runtime.stripe.with_all_items(each) for each in found], answer.answered_at


def _differing(runtime: BillingRuntime, found: list[Subscription]) -> list[Subscription]:
    """Running ones come first, so that the row does not pass through free on its way."""
    stored = accounts.read_many(runtime.db, found)
    return [
        each
        for each in sorted(found, key=lambda each: each.has_ended)
        if compare(accounts.parse(stored[each.id]), each, runtime.catalog).needs_write
    ]
