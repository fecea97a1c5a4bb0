"""Changes to a subscription, in memory. The service's own rules decide what is refused."""

import uuid
from dataclasses import dataclass
from typing import Any

from entitlements.billing.changes import rules
from entitlements.billing.changes.messages import Preview, Summary, billed_item, described
from entitlements.billing.changes.steps import ends_at_once
from entitlements.billing.orders import Wanted, named_in
from entitlements.billing.reasons import refused
from entitlements.billing.running import Item, Running
from entitlements.core.catalog import Catalog
from entitlements.core.resolution import iso
from entitlements.testing.billing import FakeBilling, facts_of, running_of, subscriber_of
from entitlements.testing.organization import Organization, Waiting
from entitlements.usage.periods import Anchor

INVOICE_URL = "https://stripe.invalid/invoice"


@dataclass
class _Quote:
    id: str
    expires_at: int
    fingerprint: str
    effect: rules.Effect
    total: int  # negative for a credit
    may_charge: bool
    has_applied: bool = False


class FakeChanges:
    def __init__(self, catalog: Catalog, billing: FakeBilling) -> None:
        self._catalog, self._prices = catalog, billing.prices
        self._quotes: dict[str, _Quote] = {}  # by organization, as is the next
        self._unpaid: dict[str, _Quote] = {}
        self._sent: dict[tuple[str, str], _Quote] = {}  # by organization and id

    def summary(self, found: Organization, now: int) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if found.purchase:
            running = running_of(found, now)
            later = found.waiting.wanted.items if found.waiting else running.items
            due = max(self._cost(found, later) - found.balance, 0)
            fields = described(running) | {
                "items": self._billed(found, running.items),
                "next_amount": due if running.renews else None,
            }
            if found.waiting:
                at = iso(running.period_end)
                fields["scheduled_change"] = {"at": at, "items": self._billed(found, later)}
            if quote := self._pending(found, now):
                fields["pending_items"] = self._billed(found, quote.effect.wanted.items)
            if quote or found.paid.payment_failed:
                total = quote.total if quote else self._cost(found, running.items)
                fields |= {
                    "payment_url": INVOICE_URL,
                    "payment_amount": max(total - found.balance, 0),
                }
        reason = rules.obstacle_in_api(subscriber_of(found, now), may_charge=True)
        return Summary(**fields, balance=found.balance, reason=reason).model_dump(mode="json")

    def preview(self, found: Organization, order: Preview, now: int) -> dict[str, Any]:
        named_in(order, self._catalog)
        subscriber = subscriber_of(found, now)
        prices_of = self._prices.in_currencies(found.currency)
        running = rules.changeable(subscriber, may_charge=False)
        effect = rules.effect_of(
            order, running, facts_of(found, now), prices_of, self._catalog, now
        )
        rules.check_effect(subscriber, effect)
        quote = self._quotes[found.id] = _Quote(
            f"quote_fake{uuid.uuid4().hex}",
            now + rules.QUOTE_SECONDS,
            running.fingerprint,
            effect,
            0 if effect.waits else self._total(found, running, effect.wanted),
            rules.may_charge(running, effect),
        )
        pending = "pending_payment" if self._pending(found, now) else None
        return {
            "quote": quote.id,
            "amount_due": max(quote.total - found.balance, 0),
            "currency": effect.wanted.currency,
            "expires_at": iso(quote.expires_at),
            "features": effect.answer["features"],
            "limits": effect.answer["limits"],
            "effective_at": iso(running.period_end) if effect.waits else None,
            "items": self._billed(found, effect.wanted.items),
            "to_balance": max(-quote.total, 0),
            "replaces": "scheduled_change" if found.waiting else pending,
        }

    def change(self, found: Organization, quote_id: str, now: int) -> dict[str, Any]:
        quote = self._sent.get((found.id, quote_id)) or self._send(found, quote_id, now)
        if quote.has_applied:
            return {"outcome": "changed", "payment_url": None}
        if found.waiting and found.waiting.quote_id == quote_id:
            return {"outcome": "scheduled", "payment_url": None}
        if self._pending(found, now) is quote:
            return {"outcome": "payment_needed", "payment_url": INVOICE_URL}
        raise refused("stale_quote")

    def pay_invoice(self, found: Organization, now: int) -> bool:
        """Pay the open invoice. Returns False if there is none."""
        if quote := self._pending(found, now):
            self._apply(found, quote, now)
        elif found.paid.payment_failed:
            found.recover(now)
        else:
            return False
        return True

    def cancel(self, found: Organization, now: int, *, at_once: bool) -> None:
        self._quotes.pop(found.id, None)
        self._unpaid.pop(found.id, None)
        found.order, found.waiting = None if at_once else found.order, None
        if found.purchase and ends_at_once(running_of(found, now).status, now=at_once):
            found.end_subscription("canceled")
        elif found.purchase:
            found.cancel_at = found.period_end(now)

    def resume(self, found: Organization, now: int) -> None:
        rules.resumable(subscriber_of(found, now))
        found.cancel_at = found.waiting = None

    def renew(self, found: Organization, now: int) -> None:
        """At each period's end until now, apply any waiting change and charge the renewal."""
        while found.anchor and (end := found.period_end(max(found.billed_at, found.anchor.at))):
            if end > now:
                break
            if found.waiting:
                self._apply(found, self._sent[found.id, found.waiting.quote_id], end)
            due = self._cost(found, running_of(found, end).items) - found.balance
            found.balance, found.billed_at = max(-due, 0), end
            is_declined = due > 0 and found.payment_method in ("declined_card", None)
            if is_declined and found.status == "active":
                found.fail_to_pay(end)

    def _send(self, found: Organization, quote_id: str, now: int) -> _Quote:
        quote = self._quotes.get(found.id)
        if quote is None or quote.id != quote_id or now >= quote.expires_at:
            raise refused("stale_quote")
        running = rules.changeable(subscriber_of(found, now), may_charge=quote.may_charge)
        rules.check_use(quote.effect.limits_to_check, facts_of(found, now), self._catalog, now)
        if running.fingerprint != quote.fingerprint:
            raise refused("stale_quote")
        self._sent[found.id, quote_id] = quote
        self._unpaid.pop(found.id, None)
        found.waiting = None
        if quote.total < 0:  # a credit starts when the change is made
            quote.total = min(self._total(found, running, quote.effect.wanted), 0)
        if quote.effect.waits:
            found.waiting = Waiting(quote_id, quote.effect.wanted)
        elif quote.total > found.balance and found.payment_method == "declined_card":
            self._unpaid[found.id] = quote
        else:
            self._apply(found, quote, now)
        return quote

    def _apply(self, found: Organization, quote: _Quote, now: int) -> None:
        self._unpaid.pop(found.id, None)
        if rules.starts_a_period(running_of(found, now), quote.effect.wanted):
            found.anchor = Anchor(now)
        found.balance, found.waiting = max(found.balance - quote.total, 0), None
        found.take_items(quote.effect.wanted, now)
        quote.has_applied = True

    def _pending(self, found: Organization, now: int) -> _Quote | None:
        """Return the change that waits for its payment. Stripe discards one after 23 hours."""
        quote = self._unpaid.get(found.id)
        if not (quote and found.purchase) or now > quote.expires_at + 23 * 3600:
            return None
        running = running_of(found, now)
        is_offered = rules.offers_its_pending_update(running, on_hold=found.on_hold)
        return quote if is_offered and quote.fingerprint == running.fingerprint else None

    def _total(self, found: Organization, running: Running, wanted: Wanted) -> int:
        if running.is_trialing:
            return 0
        left = min(
            1, (running.period_end - running.now) / (running.period_end - running.period_start)
        )
        new_share = 1 if rules.starts_a_period(running, wanted) else left
        old, new = self._cost(found, running.items), self._cost(found, wanted.items)
        return round(new * new_share - old * left)

    def _billed(self, found: Organization, items: list[Item]) -> list[dict[str, Any]]:
        return [billed_item(e.entry, e.quantity, e.interval, self._amount(found, e)) for e in items]

    def _cost(self, found: Organization, items: list[Item]) -> int:
        return sum((self._amount(found, each) or 0) * (each.quantity or 0) for each in items)

    def _amount(self, found: Organization, item: Item) -> int | None:
        prices = self._prices.in_currencies(found.currency)(item.entry) if item.entry else ()
        return next((each.unit_amount for each in prices if each.id == item.price_id), None)
