"""Turns an order into a quote, and carries out the quote.

Three things ensure that a quote is charged at most once. The subscription must still be as it was
quoted, which it no longer is once the change has gone through. Calls that overlap send the quote's
id as their idempotency key. And while one quote is being sent, no other can replace it.
"""

import secrets
from collections.abc import Container
from itertools import takewhile

from entitlements.billing.changes import fetching, invoices, rules, steps, store
from entitlements.billing.changes.messages import Change, Preview
from entitlements.billing.changes.store import StoredQuote
from entitlements.billing.changes.summary import PREVIEWS, billed_items
from entitlements.billing.orders import Wanted, clash, named_in
from entitlements.billing.prices import live_prices
from entitlements.billing.reasons import refused
from entitlements.billing.running import Running, quote_of
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.billing.subscriptions import fetch_running
from entitlements.billing.sync import PAUSES_FOR_A_REFILL, may_ask_stripe, too_often
from entitlements.core.resolution import iso
from entitlements.errors import ChangeRefused, StripeError, StripeUnavailable
from entitlements.reads import reader_for


def preview(runtime: BillingRuntime, order: Preview, customer_id: str | None) -> Json:
    """Check an order, and store and return its quote. This changes nothing in Stripe."""
    organization_id, catalog = order.organization_id, runtime.catalog
    named_in(order, catalog)
    if customer_id and not may_ask_stripe(runtime, organization_id, PAUSES_FOR_A_REFILL):
        raise too_often()
    customer = fetching.fetch_customer(runtime, organization_id)
    running = rules.changeable(customer.subscriber, may_charge=False)
    if reason := clash(order, customer.running, catalog):
        raise refused(reason)
    facts = fetching.facts_of(runtime, organization_id)
    prices_of = live_prices(runtime.stripe, catalog)
    effect = rules.effect_of(order, running, facts, prices_of, catalog, runtime.clock())
    rules.check_effect(customer.subscriber, effect)

    if effect.waits:
        update, cost = steps.phase_for(running, effect.wanted), invoices.Cost()
        fetching.check_prices(runtime, running, update)
    else:
        update, cost = _update_with_its_cost(runtime, running, effect.wanted)
    quote = StoredQuote(
        id=f"quote_{secrets.token_hex(16)}",
        expires_at=int(runtime.clock()) + rules.QUOTE_SECONDS,
        amount_due=invoices.most_due(cost, update, running),
        customer_id=running.document["customer"],
        subscription_id=running.id,
        fingerprint=_fingerprint(running, waits=effect.waits),
        latest_invoice=running.latest_invoice,
        update=update,
        quantities=rules.quantities_by_price(effect.wanted.items),
        limits_to_check=effect.limits_to_check,
        waits=effect.waits,
        sold=_catalog_terms(runtime, {str(each.entry) for each in effect.wanted.items}),
    )
    items = billed_items(runtime, running, effect.wanted.items, prices_of)
    if not store.save_quote(runtime, organization_id, quote):
        raise refused("busy")
    pending = "pending_payment" if running.has_pending_update else None
    return {
        "quote": quote.id,
        "amount_due": quote.amount_due,
        "currency": effect.wanted.currency,
        "expires_at": iso(quote.expires_at),
        "features": effect.answer["features"],
        "limits": effect.answer["limits"],
        "effective_at": iso(running.period_end) if effect.waits else None,
        "items": items,
        "to_balance": max(-cost.total, 0),
        "replaces": "scheduled_change" if running.waiting_quote else pending,
    }


def change(runtime: BillingRuntime, request: Change, customer_id: str | None) -> Json:
    """Carry out a quote, and return the outcome.

    The outcome is always read from the subscription. The reply to a repeated request would be
    Stripe's replay of the first, and could be out of date.
    """
    organization_id = request.organization_id
    quote = store.find_quote(runtime, organization_id, request.quote)
    if quote is None:
        raise refused("stale_quote")

    failure: Exception = refused("stale_quote")
    try:
        if quote.customer_id == customer_id and store.may_send(runtime, organization_id, quote.id):
            _carry_out(runtime, organization_id, quote)
    except (ChangeRefused, StripeError) as error:
        failure = error
    # This call, or another with the same quote, may have gone through.
    was_sent = store.was_sent(runtime, organization_id, quote.id)
    is_in_flight = store.quote_being_sent(runtime, organization_id) == quote.id
    if outcome := was_sent and _outcome(runtime, organization_id, quote):
        store.end_sending(runtime, organization_id, quote.id)
        return outcome
    raise refused("busy") if is_in_flight and _is_stale(failure) else failure


def _update_with_its_cost(
    runtime: BillingRuntime, running: Running, wanted: Wanted
) -> tuple[Json, invoices.Cost]:
    update = steps.update_for(running, wanted)
    try:
        cost = _cost(runtime, running, update)
    except StripeError as error:
        plainer = steps.without_present_prices(running, update)
        if error.status != 400 or plainer == update:
            raise
        update, cost = plainer, _cost(runtime, running, plainer)

    is_a_removal = bool(rules.removed(running, wanted))
    if is_a_removal or cost.total < 0:  # a credit starts when the change is made
        update = steps.without(update, "proration_date")
    if is_a_removal and invoices.most_due(cost, update, running):
        # An invoice now would also collect pending items or a debt. So make none, and let the next
        # renewal have the credit.
        return update | {"proration_behavior": "create_prorations"}, invoices.Cost()
    return update, cost


def _cost(runtime: BillingRuntime, running: Running, update: Json) -> invoices.Cost:
    if update["proration_behavior"] != "always_invoice":
        return invoices.Cost()
    details = steps.without(update, "payment_behavior")
    invoice = runtime.stripe.post(
        PREVIEWS, {"subscription": running.id, "subscription_details": details}
    )
    left_out = set()
    if "payment_behavior" in update:  # the invoice of a pending update takes no pending items
        customer_id = running.document["customer"]
        pending = runtime.stripe.every("/v1/invoiceitems", customer=customer_id, pending=True)
        left_out = {each["id"] for each in pending}
    return invoices.cost_of(invoice, fetching.lines_of(runtime, invoice), left_out)


def _carry_out(runtime: BillingRuntime, organization_id: str, quote: StoredQuote) -> None:
    running = _checked(runtime, organization_id, quote)
    if not store.begin_sending(runtime, organization_id, quote.id):
        raise refused("stale_quote")
    try:
        if quote.waits:
            _schedule(runtime, organization_id, running, quote)
        else:
            _update(runtime, running, quote)
    except (ChangeRefused, StripeError) as error:
        # If Stripe did not answer an update, it may still charge for it, so the quote stays locked.
        # A schedule charges nothing, so it needs no such lock.
        if quote.waits or not isinstance(error, StripeUnavailable):
            store.end_sending(runtime, organization_id, quote.id)
        raise
    store.end_sending(runtime, organization_id, quote.id)


def _has_been_scheduled(runtime: BillingRuntime, quote: StoredQuote) -> bool:
    """Whether the quote has ever made a schedule.

    Released ones count too, so that repeating a `change` does not undo a `resume`.
    """
    schedules = runtime.stripe.first(steps.SCHEDULES, customer=quote.customer_id)
    return any(quote_of(each) == quote.id for each in schedules)


def _checked(runtime: BillingRuntime, organization_id: str, quote: StoredQuote) -> Running:
    """Return the subscription, or raise if the quote no longer holds.

    This runs before any earlier change is discarded.
    """
    if runtime.clock() >= quote.expires_at or _catalog_terms(runtime, quote.sold) != quote.sold:
        raise refused("stale_quote")
    subscriber = fetching.fetch_customer(runtime, organization_id).subscriber
    running = rules.changeable(subscriber, may_charge="payment_behavior" in quote.update)
    facts = fetching.facts_of(runtime, organization_id)
    rules.check_use(quote.limits_to_check, facts, runtime.catalog, runtime.clock())
    _check_amount(runtime, _as_quoted(running, quote), quote)
    if quote.waits:
        fetching.check_prices(runtime, running, quote.update)
    return running


def _update(runtime: BillingRuntime, running: Running, quote: StoredQuote) -> None:
    if steps.clearing_step(running):
        cleared = fetching.take_steps(
            runtime, running, lambda each: steps.clearing_step(_as_quoted(each, quote))
        )
        if cleared is None:
            raise refused("stale_quote")
        _check_amount(runtime, cleared, quote)  # voiding an invoice changes the balance
    runtime.stripe.post(f"/v1/subscriptions/{quote.subscription_id}", quote.update, quote.id)


def _schedule(
    runtime: BillingRuntime, organization_id: str, running: Running, quote: StoredQuote
) -> None:
    ends = fetching.discount_ends(runtime, running)

    def next_step(each: Running) -> steps.Step | None:
        # Another call may have finished this quote, and the customer may have undone it since.
        is_current = store.may_send(runtime, organization_id, quote.id)
        if not is_current or _has_been_scheduled(runtime, quote):
            return None
        if each.has_a_foreign_schedule:
            raise refused("scheduled")
        return steps.scheduling_step(_as_quoted(each, quote), quote.id, quote.update, ends)

    fetching.take_steps(runtime, running, next_step)


def _outcome(runtime: BillingRuntime, organization_id: str, quote: StoredQuote) -> Json | None:
    """Return what came of the change, or None if Stripe shows no sign of it."""
    running = fetch_running(runtime, quote.subscription_id)
    if running and running.waiting_quote == quote.id:
        return {"outcome": "scheduled", "payment_url": None}
    if running and rules.quantities_by_price(running.items) == quote.quantities:
        return {"outcome": "changed", "payment_url": None}
    if "payment_behavior" not in quote.update:
        return None
    invoice = _invoice_of(runtime, quote)
    if invoice and invoice["status"] == "paid":  # and the subscription has changed again since
        return {"outcome": "changed", "payment_url": None}
    if (
        not (running and running.has_pending_update)
        or running.latest_invoice == quote.latest_invoice
    ):
        return None
    # The pending update is this quote's, unless a later quote has made it.
    is_the_latest = store.may_send(runtime, organization_id, quote.id)
    answer = reader_for(runtime).get_entitlement(organization_id)
    if (
        (is_the_latest or (invoice and invoice["id"] == running.latest_invoice))
        and answer["stripe_customer_id"] == quote.customer_id
        and rules.offers_its_pending_update(running, on_hold=answer["on_hold"])
    ):
        pending = runtime.stripe.retrieve("invoices", str(running.latest_invoice)).data
        return {"outcome": "payment_needed", "payment_url": pending["hosted_invoice_url"]}
    return None


def _invoice_of(runtime: BillingRuntime, quote: StoredQuote) -> Json | None:
    """Find the first invoice since the quote that charges for the quote's items."""
    listed = runtime.stripe.first("/v1/invoices", subscription=quote.subscription_id)
    since = list(takewhile(lambda each: each["id"] != quote.latest_invoice, listed))
    for each in reversed(since):
        is_of_a_change = each.get("billing_reason") == "subscription_update"
        if is_of_a_change and invoices.is_for(quote.update, fetching.lines_of(runtime, each)):
            return dict(each)
    return None


def _check_amount(runtime: BillingRuntime, running: Running, quote: StoredQuote) -> None:
    if _cost(runtime, running, quote.update).due > quote.amount_due:
        raise refused("stale_quote")


def _as_quoted(running: Running, quote: StoredQuote) -> Running:
    if _fingerprint(running, waits=quote.waits) != quote.fingerprint:
        raise refused("stale_quote")
    return running


def _fingerprint(running: Running, *, waits: bool) -> str:
    """Return the subscription's fingerprint for a quote.

    That of a waiting change has a prefix, so that version 0.2.0 finds it stale and does not apply
    it at once.
    """
    return f"waits {running.fingerprint}" if waits else running.fingerprint


def _catalog_terms(runtime: BillingRuntime, entries: Container[str]) -> dict[str, str]:
    """Return what the catalog says about these entries, except titles and descriptions."""
    return {
        str(entry): repr(plan._replace(title=None, description=None))
        for entry, plan in runtime.catalog.entries()
        if str(entry) in entries
    }


def _is_stale(failure: Exception) -> bool:
    return isinstance(failure, ChangeRefused) and failure.reason == "stale_quote"
