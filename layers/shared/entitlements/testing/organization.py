"""What the fake service knows about one organization."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from entitlements.billing.messages import Buy, Checkout
from entitlements.billing.orders import Wanted, as_purchase
from entitlements.core.access import Status, has_active_access, paid_by
from entitlements.core.catalog import FREE, Catalog
from entitlements.core.resolution import Adjustment, Paid, Purchase, as_owned, iso, resolve
from entitlements.usage.history import PeriodUse
from entitlements.usage.ledger import Consumed
from entitlements.usage.periods import Anchor, period_at
from entitlements.usage.quotas import Counter, Spending

SUBSCRIPTION_ID = "sub_fake"
PaymentMethod = Literal["card", "declined_card", "bank_debit"]


# One claim: the expiry that each call asked for, by its `attempt`, an id with which the call can be
# undone. Calls without one share the key None.
Held = dict[str | None, float]


class Waiting(NamedTuple):
    """A change that waits for the period's end."""

    quote_id: str
    wanted: Wanted


@dataclass
class Credit:
    name: str
    unspent: int
    expires_at: float = math.inf
    is_bought: bool = False  # then it belongs to the customer


@dataclass
class Organization:
    id: str
    updated_at: float
    customer_id: str | None = None
    plan: str = FREE
    status: Status = "active"
    purchase: Purchase | None = None
    anchor: Anchor | None = None
    is_yearly: bool = False
    order: Checkout | Buy | None = None  # from its last `checkout` or `buy`, until it pays
    has_had_a_trial: bool = False
    claims: dict[str, dict[str, Held]] = field(default_factory=dict)  # by name and key
    counters: dict[str, Counter] = field(default_factory=dict)
    answers: dict[tuple[str, str], Consumed] = field(default_factory=dict)  # by name and key
    answered_at: dict[tuple[str, str], float] = field(default_factory=dict)
    refundable: dict[tuple[str, str], Spending] = field(default_factory=dict)
    credits: list[Credit] = field(default_factory=list)
    taken: dict[tuple[str, str], list[tuple[Credit, int]]] = field(default_factory=dict)
    periods: dict[str, dict[int, PeriodUse]] = field(default_factory=dict)  # by name and run
    from_credits: dict[str, int] = field(default_factory=dict)  # in each counter's own period
    grants: dict[str, float | None] = field(default_factory=dict)  # with their expiries
    owned_plans: list[str] = field(default_factory=list)
    currency: str = "usd"
    cancel_at: int | None = None
    after_trial: Status | None = "active"  # None ends the subscription
    on_hold: bool = False
    payment_method: PaymentMethod | None = "card"
    balance: int = 0  # in its favour
    waiting: Waiting | None = None
    billed_at: float = 0  # renewals until then have been carried out

    @property
    def has_a_plan(self) -> bool:
        return self.purchase is not None and self.plan != FREE

    @property
    def seats(self) -> int:
        return self.purchase.plans[self.plan] if self.purchase else 1

    @property
    def paid(self) -> Paid:
        id, purchases = (SUBSCRIPTION_ID, [self.purchase]) if self.purchase else (None, [])
        return paid_by(self.plan, self.status, id, self.seats, purchases)

    @property
    def adjustments(self) -> list[Adjustment]:
        grants = [Adjustment("grant", plan, None, until) for plan, until in self.grants.items()]
        return grants + as_owned(self.owned_plans) + ([Adjustment("hold")] if self.on_hold else [])

    def open_credits(self, name: str, now: float) -> list[Credit]:
        """Return the credits that have not expired, in the order in which they are spent."""
        found = [each for each in self.credits if each.name == name and each.expires_at > now]
        return sorted(found, key=lambda each: each.expires_at)

    def credits_left(self, name: str, now: float) -> int:
        return sum(each.unspent for each in self.open_credits(name, now))

    def pass_time(self, now: float) -> None:
        """Do what Stripe would have done by now: end a trial, or carry out a cancellation."""
        if self.cancel_at is not None and self.cancel_at <= now:
            self.end_subscription("canceled")
        if self.status == "trialing" and self.purchase and self.anchor and self.anchor.at <= now:
            if self.after_trial is None:
                self.end_subscription("canceled")
                return
            since = self.anchor.at if self.after_trial == "past_due" else None
            is_active = has_active_access(self.after_trial)
            self.purchase = replace(self.purchase, is_active=is_active, past_due_since=since)
            self.status, self.updated_at = self.after_trial, self.anchor.at
            self.anchor = Anchor(self.anchor.at)

    def answer(self, catalog: Catalog, now: float) -> dict[str, Any]:
        paid = self.paid
        return resolve(paid, self.adjustments, catalog, now) | {
            "organization_id": self.id,
            "stripe_customer_id": self.customer_id,
            "plan": self.plan,
            "status": self.status,
            "subscription_id": paid.shown,
            "seats": self.seats,
            "current_period_end": iso(self.period_end(now)),
            "cancel_at": iso(self.cancel_at),
            "cancel_at_period_end": self.cancel_at is not None,
            "last_event_at": self.purchase and iso(self.updated_at),
            "updated_at": iso(self.updated_at),
        }

    def end_subscription(self, status: Status) -> None:
        self.plan, self.status, self.purchase, self.anchor = FREE, status, None, None
        self.cancel_at, self.after_trial, self.waiting = None, "active", None

    def take_items(self, wanted: Wanted, now: int) -> None:
        """Give the subscription these items.

        Add-ons that were bought without a plan are another subscription, so they stay.
        """
        new = as_purchase(SUBSCRIPTION_ID, wanted.items)
        if self.purchase and self.has_a_plan:
            self.purchase = replace(self.purchase, plans=new.plans, addons=new.addons)
        else:
            own = self.purchase.addons if self.purchase else {}
            self.purchase = replace(new, addons={**own, **new.addons})
        (self.plan,) = new.plans
        self.is_yearly, self.currency = wanted.interval == "year", wanted.currency
        self.updated_at = now

    def fail_to_pay(self, at: int) -> None:
        assert self.purchase
        self.purchase = replace(self.purchase, past_due_since=at)
        self.status, self.updated_at = "past_due", at

    def recover(self, now: float) -> None:
        """Make the subscription active again, after its open invoice has been paid."""
        assert self.purchase
        self.purchase = replace(self.purchase, is_active=True, past_due_since=None)
        self.status, self.updated_at = "active", now

    def period_end(self, now: float) -> int | None:
        if self.anchor is None:
            return None
        end = self.anchor.at
        while end <= now:
            for _ in range(12 if self.is_yearly else 1):
                end = period_at(end, "month", self.anchor.at).end
        return end
