"""Fetches a customer's subscriptions from Stripe. The stored ones can be behind a late webhook."""

from typing import NamedTuple

from entitlements.billing.changes.steps import SCHEDULES
from entitlements.billing.running import Running, as_running
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.storage import accounts
from entitlements.stripe_access.api import as_subscription


class Subscriptions(NamedTuple):
    running: list[Running]  # newest first
    any_had_a_trial: bool  # including those that have ended

    @property
    def with_a_plan(self) -> list[Running]:
        return [each for each in self.running if each.may_give_a_plan]


def subscriptions_of(runtime: BillingRuntime, customer_id: str) -> Subscriptions:
    found = list(runtime.stripe.every("/v1/subscriptions", customer=customer_id, status="all"))
    running = [running_from(runtime, each) for each in found if not as_subscription(each).has_ended]
    return Subscriptions(running, any(each.get("trial_end") for each in found))


def fetch_all_running(runtime: BillingRuntime, customer_id: str | None) -> list[Running]:
    """Fetch the subscriptions that have not ended, newest first, except those of other products."""
    listed = runtime.stripe.every("/v1/subscriptions", customer=customer_id) if customer_id else ()
    found = (running_from(runtime, each) for each in listed if not as_subscription(each).has_ended)
    return [with_schedule_and_clock(runtime, each) for each in found if not each.is_ignored]


def fetch_running(runtime: BillingRuntime, subscription_id: str) -> Running | None:
    """Fetch the subscription, or return None if it has ended."""
    document = runtime.stripe.retrieve("subscriptions", subscription_id).data
    if as_subscription(document).has_ended:
        return None
    return with_schedule_and_clock(runtime, running_from(runtime, document))


def with_schedule_and_clock(runtime: BillingRuntime, running: Running) -> Running:
    """Fetch and add the subscription's schedule, and the time of its test clock."""
    if id := running.schedule_id:
        schedule = runtime.stripe.get(f"{SCHEDULES}/{id}", expand=["phases.items.price"]).data
        running = running._replace(schedule=schedule)
    if id := running.document.get("test_clock"):
        clock = runtime.stripe.retrieve("test_helpers/test_clocks", id).data
        running = running._replace(now=clock["frozen_time"])
    return running


def _with_all_items(runtime: BillingRuntime, document: Json) -> Json:
    if not document["items"].get("has_more"):
        return document
    items = runtime.stripe.every("/v1/subscription_items", subscription=document["id"])
    return document | {"items": {"data": list(items)}}


def running_from(runtime: BillingRuntime, document: Json) -> Running:
    document = _with_all_items(runtime, document)
    shaped = as_subscription(document)
    stored = accounts.read(runtime.db, shaped, in_full=False).record(shaped.id)
    return as_running(document, shaped, stored, runtime.catalog, int(runtime.clock()))
