"""Fetches what the rules of a change need to know, and sends the requests that `steps` builds."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from entitlements.billing.changes.invoices import debts_of
from entitlements.billing.changes.rules import Subscriber
from entitlements.billing.changes.steps import Step
from entitlements.billing.reasons import refused
from entitlements.billing.running import Running
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.billing.subscriptions import fetch_all_running, fetch_running
from entitlements.errors import (
    EntitlementNotFound,
    StripeError,
    StripeRefusedKey,
    StripeUnavailable,
)
from entitlements.reads import inputs_of, reader_for
from entitlements.storage import answers
from entitlements.stripe_access.api import PAGE_SIZE
from entitlements.usage.standing import Facts
from entitlements.usage.store import PostgresLedger

MOST_STEPS = 8


class Customer(NamedTuple):
    subscriber: Subscriber
    running: list[Running]  # those with a plan come first, and then the newest
    debts: dict[str, list[Json]]  # by subscription, newest first


def fetch_customer(runtime: BillingRuntime, organization_id: str) -> Customer:
    answer = reader_for(runtime).get_entitlement(organization_id)
    running = fetch_all_running(runtime, answer["stripe_customer_id"])
    running.sort(key=lambda each: not each.may_give_a_plan)
    debts = {each.id: fetch_debts(runtime, each) for each in running}
    with_a_plan = [each for each in running if each.may_give_a_plan]
    subscriber = Subscriber(with_a_plan, on_hold=answer["on_hold"])
    if len(with_a_plan) == 1:
        method = _payment_method(runtime, running[0])
        subscriber = subscriber._replace(payment_method=method, owes=bool(debts[running[0].id]))
    return Customer(subscriber, running, debts)


def fetch_debts(runtime: BillingRuntime, running: Running) -> list[Json]:
    found = runtime.stripe.first("/v1/invoices", subscription=running.id)
    if len(found) == PAGE_SIZE:
        older = runtime.stripe.first("/v1/invoices", subscription=running.id, status="open")
        found = list({each["id"]: each for each in found + older}.values())
    return [dict(each) for each in debts_of(running, found)]


def lines_of(runtime: BillingRuntime, invoice: Json) -> list[Json]:
    if invoice["lines"]["has_more"]:
        return list(runtime.stripe.every(f"/v1/invoices/{invoice['id']}/lines"))
    return list(invoice["lines"]["data"])


def discount_ends(runtime: BillingRuntime, running: Running) -> dict[str, int | None]:
    """Fetch when each discount of the subscription and its items ends, by the discount's id."""
    stripe, owners = runtime.stripe, list[Json]()
    if running.document.get("discounts"):
        owners.append(stripe.get(f"/v1/subscriptions/{running.id}", expand=["discounts"]).data)
    if any(each.get("discounts") for each in running.stripes_items.values()):
        path = "/v1/subscription_items"
        owners += stripe.every(path, subscription=running.id, expand=["data.discounts"])
    return {each["id"]: each.get("end") for owner in owners for each in owner["discounts"]}


def check_prices(runtime: BillingRuntime, running: Running, phase: Json) -> None:
    """Refuse a waiting change whose prices Stripe would not take, or the catalog would not know.

    Stripe itself would refuse the prices only after we had discarded an earlier waiting change.
    """
    present = {each.price_id for each in running.items}
    for id in sorted(present | {each["price"] for each in phase["items"]}):
        price = runtime.stripe.retrieve("prices", id).data
        is_active = price["active"]
        with suppress(StripeRefusedKey):  # the key need not read Products
            is_active &= runtime.stripe.retrieve("products", price["product"]).data["active"]
        if not is_active:
            raise refused("archived_price")
        entry = runtime.catalog.entry_for(id, price.get("lookup_key"), price["product"])
        if not (entry or id in present):  # its lookup key has moved since the quote
            raise refused("stale_quote")


def facts_of(runtime: BillingRuntime, organization_id: str) -> Facts:
    """Return the organization's entitlements and usage. With usage off, nothing counts as used."""
    if runtime.settings.serves_usage:
        return PostgresLedger(runtime.db).facts(organization_id, runtime.clock())
    if (row := answers.one(runtime.db, organization_id)) is None:
        raise EntitlementNotFound.of(organization_id)
    return Facts(*inputs_of(row), anchors={}, counters={}, claims={})


def take_steps(
    runtime: BillingRuntime, running: Running | None, next_step: Callable[[Running], Step | None]
) -> Running | None:
    """Send each step and fetch the subscription again, until `next_step` returns None.

    Returns that last state, or None if the subscription has ended.
    """
    refused_step = None
    for _ in range(MOST_STEPS):
        if running is None or (step := next_step(running)) is None:
            return running
        try:
            if step.method == "post":
                runtime.stripe.post(step.path, step.params or {})
            else:
                runtime.stripe.send(step.method, step.path, step.params or {})
        except StripeError as error:
            if error.status not in (400, 404):
                raise
            # The first refusal may only mean that another call has just taken this step.
            if step == refused_step:
                if step.if_refused:
                    raise refused(step.if_refused) from error
                raise
            refused_step = step
        running = fetch_running(runtime, running.id)
    raise StripeUnavailable("Something else keeps changing the subscription. Try again.")


def _payment_method(runtime: BillingRuntime, running: Running) -> str | None:
    """Return the type of the payment method that Stripe would charge.

    Stripe tries the subscription's defaults first, and then the customer's.
    """
    own = running.document
    id: str | None = own.get("default_payment_method") or own.get("default_source")
    if id is None:
        customer = runtime.stripe.retrieve("customers", own["customer"]).data
        settings = customer.get("invoice_settings") or {}
        id = settings.get("default_payment_method") or customer.get("default_source")
    if id and id.startswith("pm_"):
        return str(runtime.stripe.retrieve("payment_methods", id).data["type"])
    return id and id.partition("_")[0]  # one from before PaymentMethods, such as card_123
