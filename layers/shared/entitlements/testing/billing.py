"""The billing function, in memory. The service's own rules decide what an order gives."""

import math
import uuid
from collections.abc import Mapping
from typing import Any

from entitlements.billing import messages
from entitlements.billing.changes.rules import Subscriber, portal_change
from entitlements.billing.options import session_options
from entitlements.billing.orders import (
    Wanted,
    check_not_owned,
    clash,
    named_in,
    new_items,
    on_hold,
    one_time_item,
)
from entitlements.billing.price_list import in_currency, price_list
from entitlements.billing.reasons import Reason
from entitlements.billing.running import Item, Running
from entitlements.core.access import Status
from entitlements.core.catalog import Catalog, Entry
from entitlements.errors import InvalidRequest
from entitlements.purchases.rules import credits_of
from entitlements.testing.ledger import MemoryLedger
from entitlements.testing.organization import SUBSCRIPTION_ID, Credit, Organization
from entitlements.testing.prices import FakePrices, price_id
from entitlements.usage.periods import Anchor
from entitlements.usage.standing import Facts

_PERIOD_DAYS = {"month": 30, "year": 365}  # near enough for a made-up proration
# What a trial without a card becomes, by Stripe's `missing_payment_method`. None is its end.
_WITHOUT_A_CARD: dict[str, Status | None] = {"cancel": None, "pause": "incomplete"}


class FakeBilling:
    def __init__(self, catalog: Catalog) -> None:
        self.prices, self._catalog = FakePrices(catalog), catalog

    def price_list(self, currency: str | None) -> dict[str, Any]:
        return in_currency(price_list(self._catalog, self.prices.in_currencies(currency)), currency)

    def checkout(self, found: Organization, order: messages.Checkout, now: int) -> dict[str, Any]:
        if found.on_hold:
            found.order = None
            raise on_hold(found.id)
        named_in(order, self._catalog)
        session_options(self._catalog.checkout, order.options)
        if not found.has_a_plan:
            check_not_owned(order.plan, found.owned_plans, self._catalog, order.quantity)
        wanted = self._wanted(found, order, now)
        found.order = order
        reason = None if isinstance(wanted, Wanted) else wanted
        return page(found, "portal" if found.has_a_plan or reason else "checkout", reason)

    def buy(self, found: Organization, order: messages.Buy, now: int) -> dict[str, Any]:
        if found.on_hold:
            found.order = None
            raise on_hold(found.id)
        one_time_item(order, self.prices.in_currencies(order.currency), self._catalog, now)
        session_options(self._catalog.checkout, order.options, is_a_payment=True)
        check_not_owned(self._catalog.one_time[order.name].plan, found.owned_plans, self._catalog)
        found.order = order
        return page(found, "checkout")

    def pay(self, found: Organization, now: int) -> None:
        """Finish the last page. The portal's front page has no order, so that changes nothing."""
        order, found.order = found.order, None
        if order is None:
            raise InvalidRequest(f"Organization {found.id!r} has no checkout to pay.")
        if isinstance(order, messages.Buy):
            self._deliver(found, order, now)
            return
        wanted = self._wanted(found, order, now)
        if not isinstance(wanted, Wanted):
            return
        if not found.has_a_plan:
            found.status, found.anchor = "active", Anchor(now)
            found.payment_method = found.payment_method or "card"
            if order.trial_days and not found.has_had_a_trial:
                found.status, found.has_had_a_trial = "trialing", True
                found.anchor = Anchor(now + order.trial_days * 86_400, is_trialing=True)
                options = session_options(self._catalog.checkout, order.options)
                found.after_trial = _after_trial(options)
                if found.after_trial != "active":
                    found.payment_method = None
        found.take_items(wanted, now)

    def _deliver(self, found: Organization, order: messages.Buy, now: int) -> None:
        offer = self._catalog.one_time[order.name]
        if offer.plan:
            found.owned_plans.append(offer.plan)
        expires_at = now + (offer.expires_after_days or math.inf) * 86_400
        for name, units in credits_of(offer, order.quantity or 1, now).items():
            found.credits.append(Credit(name, units, expires_at, is_bought=True))

    def _wanted(self, found: Organization, order: messages.Checkout, now: int) -> Wanted | Reason:
        if found.has_a_plan:
            if found.waiting:
                return "scheduled"
            prices_of, facts = self.prices.in_currencies(found.currency), facts_of(found, now)
            subscriber = subscriber_of(found, now)
            return portal_change(order, subscriber, facts, prices_of, self._catalog, now)
        if found.purchase and (reason := clash(order, [running_of(found, now)], self._catalog)):
            return reason
        return new_items(order, self.prices.in_currencies(order.currency), self._catalog)


def page(found: Organization, kind: str, reason: Reason | None = None) -> dict[str, Any]:
    give_a_customer(found)
    return {"url": f"https://stripe.invalid/{kind}", "kind": kind, "reason": reason}


def give_a_customer(found: Organization) -> None:
    found.customer_id = found.customer_id or f"cus_fake{uuid.uuid4().hex[:12]}"


def running_of(found: Organization, now: int) -> Running:
    assert found.purchase
    interval = "year" if found.is_yearly else "month"
    bought = {Entry("plans", found.plan): found.seats} if found.has_a_plan else {}
    bought |= {Entry("addons", name): units for name, units in found.purchase.addons.items()}
    items = [
        Item(f"si_{entry}", price_id(entry, interval, found.currency), entry, interval, units)
        for entry, units in bought.items()
    ]
    status = {"canceled": "unpaid"}.get(found.status, found.status)
    if status == "incomplete" and found.after_trial == "incomplete":
        status = "paused"  # the row shows both as incomplete
    end = found.period_end(now) or now
    return Running(
        SUBSCRIPTION_ID,
        status,
        found.currency,
        items,
        items[0] if found.has_a_plan else None,
        now,
        period_start=end - _PERIOD_DAYS[interval] * 86_400,
        period_end=end,
        paid_until=end,
        cancel_at=found.cancel_at,
    )


def subscriber_of(found: Organization, now: int) -> Subscriber:
    with_a_plan = [running_of(found, now)] if found.has_a_plan else []
    method = "card" if found.payment_method == "declined_card" else found.payment_method
    return Subscriber(with_a_plan, method, found.on_hold)


def facts_of(found: Organization, now: int) -> Facts:
    return MemoryLedger(lambda id: found).facts(found.id, now)


def _after_trial(options: Mapping[str, Any]) -> Status | None:
    if options.get("payment_method_collection") != "if_required":
        return "active"
    settings = options.get("subscription_data", {}).get("trial_settings", {})
    behavior = settings.get("end_behavior", {}).get("missing_payment_method", "")
    return _WITHOUT_A_CARD.get(behavior, "past_due")
