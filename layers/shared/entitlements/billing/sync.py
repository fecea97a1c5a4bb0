"""Asks Stripe what an organization pays for, without waiting for the webhook.

Its rate limits are shared by every call that a page view can cause.
"""

import time
from collections.abc import Sequence
from datetime import timedelta

from entitlements.billing import store
from entitlements.billing.runtime import BillingRuntime
from entitlements.core.drift import compare
from entitlements.core.shapes import Subscription
from entitlements.errors import EndedHere, ProjectionError, StripeRefusedKey, StripeUnavailable
from entitlements.purchases.recording import is_in_use, record_recent
from entitlements.storage import accounts, organizations, subscriptions
from entitlements.stripe_access.api import as_subscription
from entitlements.writer import apply_fetched

PER_ORGANIZATION = store.Bucket(size=5, refill=timedelta(seconds=2))
IN_ALL = store.Bucket(size=10, refill=timedelta(seconds=0.25))  # Stripe allows 25 calls a second
PAUSES_FOR_A_TOKEN = (0, 0.25, 0.25, 0.25, 0.25)
PAUSES_FOR_A_REFILL = (0, 0.5, 0.5, 0.5, 0.5)
MOST_FETCHES = 4


def sync(runtime: BillingRuntime, organization_id: str) -> None:
    """Store what Stripe says about the organization.

    While a rate limit is reached, this does nothing, and the caller gets the stored answer.
    """
    customer_id = organizations.linked_customer(runtime.db, organization_id)
    if customer_id and may_ask_stripe(runtime, organization_id):
        apply_stripes_state(runtime, customer_id)
        try:
            if is_in_use(runtime):
                record_recent(runtime, runtime.stripe, customer_id, "sync")
        except StripeRefusedKey as error:  # the webhook has a key of its own, and brings them
            runtime.report(error, organization_id=organization_id)


def apply_stripes_state(runtime: BillingRuntime, customer_id: str) -> None:
    # A subscription that differs is fetched twice, and the second state is stored with the date of
    # the first answer. A single fetch has to be dated a second early, to be safe. Events from the
    # second of the payment would then count as newer, and overwrite it.
    not_before = None
    for fetch in range(MOST_FETCHES):
        revision = subscriptions.latest_revision(runtime.db)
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


def may_ask_stripe(
    runtime: BillingRuntime, organization_id: str, own_pauses: Sequence[float] = (0,)
) -> bool:
    """Take a token from both rate limits.

    It waits a little for the shared one, so that other organizations do not crowd out a buyer.
    """
    return _takes_a_token(runtime, organization_id, PER_ORGANIZATION, own_pauses) and (
        _takes_a_token(runtime, None, IN_ALL, PAUSES_FOR_A_TOKEN)
    )


def too_often() -> StripeUnavailable:
    return StripeUnavailable("Stripe has been asked too often just now. Try again in a moment.")


def _takes_a_token(
    runtime: BillingRuntime, owner: str | None, bucket: store.Bucket, pauses: Sequence[float]
) -> bool:
    for pause in pauses:
        time.sleep(pause)
        if store.take_token(runtime.db, owner, bucket):
            return True
    return False


def _fetch(runtime: BillingRuntime, customer_id: str) -> tuple[list[Subscription], int | None]:
    """Fetch the customer's latest hundred subscriptions, with the time of Stripe's answer."""
    answer = runtime.stripe.get("/v1/subscriptions", customer=customer_id, status="all", limit=100)
    found = map(as_subscription, answer.data["data"])
    return [runtime.stripe.with_all_items(each) for each in found], answer.answered_at


def _differing(runtime: BillingRuntime, found: list[Subscription]) -> list[Subscription]:
    """List those that differ, running ones first, so that the row never passes through free."""
    stored = accounts.read_many(runtime.db, found)
    differing = []
    for each in sorted(found, key=lambda each: each.has_ended):
        try:
            if compare(accounts.parse(stored[each.id]), each, runtime.catalog).needs_write:
                differing.append(each)
        except (ProjectionError, EndedHere) as error:  # the others still apply
            runtime.report(error, subscription_id=each.id)
    return differing
