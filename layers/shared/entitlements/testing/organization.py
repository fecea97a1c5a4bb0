"""What the fake service knows about one organization."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from entitlements.billing.messages import Order
from entitlements.core.access import Status, paid_by
from entitlements.core.catalog import FREE, Catalog
from entitlements.core.resolution import Paid, Purchase, iso, resolve
from entitlements.usage.ledger import Consumed
from entitlements.usage.periods import Anchor, period_at
from entitlements.usage.quotas import Counter, Spending

SUBSCRIPTION_ID = "sub_fake"


class Held(NamedTuple):
    expires_at: float
    attempt: str | None = None
    earlier_expiry: float = 0


@dataclass
class Organization:
    id: str
    updated_at: float
    customer_id: str | None = None
    plan: str = FREE
    status: Status = "active"
    purchase: Purchase | None = None
    anchor: Anchor | None = None
    order: Order | None = None  # from its last checkout, until it pays
    has_had_a_trial: bool = False
    claims: dict[str, dict[str, Held]] = field(default_factory=dict)  # by name and key
    counters: dict[str, Counter] = field(default_factory=dict)
    answers: dict[tuple[str, str], Consumed] = field(default_factory=dict)  # by name and key
    refundable: dict[tuple[str, str], Spending] = field(default_factory=dict)

    @property
    def seats(self) -> int:
        return self.purchase.plans[self.plan] if self.purchase else 1

    @property
    def paid(self) -> Paid:
        id, purchases = (SUBSCRIPTION_ID, [self.purchase]) if self.purchase else (None, [])
        return paid_by(self.plan, self.status, id, self.seats, purchases)

    def answer(self, catalog: Catalog, now: float) -> dict[str, Any]:
        paid = self.paid
        return resolve(paid, [], catalog, now) | {
            "organization_id": self.id,
            "stripe_customer_id": self.customer_id,
            "plan": self.plan,
            "status": self.status,
            "subscription_id": paid.shown,
            "seats": self.seats,
            "current_period_end": self.anchor and iso(period_at(now, "month", self.anchor.at).end),
            "last_event_at": self.purchase and iso(self.updated_at),
            "updated_at": iso(self.updated_at),
        }
