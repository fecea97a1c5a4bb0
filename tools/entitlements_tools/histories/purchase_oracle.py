"""Compute what one-time payments should give. This shares no code with the service."""

from dataclasses import dataclass, field
from typing import Any, Literal

CATALOG = """
[quotas]
calls = "month"
[plans.free]
limits = { calls = 0 }
[plans.pro]
lookup_keys = ["pro_monthly"]
[plans.team]
lookup_keys = ["team_monthly"]
[one_time.pro_forever]
lookup_keys = ["pro_forever"]
plan = "pro"
[one_time.team_forever]
lookup_keys = ["team_forever"]
plan = "team"
[one_time.lasting]
lookup_keys = ["lasting"]
credits = { calls = 100 }
credits_from = 2000-01-01
[one_time.expiring]
lookup_keys = ["expiring"]
credits = { calls = 30 }
credits_from = 2000-01-01
expires_after_days = 3650
"""
NAMES = ("pro_forever", "team_forever", "lasting", "expiring")
_UNITS = {"lasting": 100, "expiring": 30}


@dataclass
class Order:
    """One Checkout session, which sells one thing."""

    id: str
    customer: str
    name: str
    quantity: int
    price: int  # of the whole quantity
    payment: Literal["pending", "succeeded", "failed"]
    refunds: dict[str, int] = field(default_factory=dict)  # amounts by id, without failed ones
    disputes: dict[str, str] = field(default_factory=dict)  # statuses by id
    spent: int = 0
    flips: int = 0  # how often `counts` has changed

    @property
    def counts(self) -> bool:
        is_returned = self.price > 0 and sum(self.refunds.values()) == self.price
        is_withheld = {*self.disputes.values()} & {"needs_response", "under_review", "lost"}
        return self.payment == "succeeded" and not is_returned and not is_withheld

    @property
    def left(self) -> int:
        return _UNITS.get(self.name, 0) * self.quantity - self.spent if self.counts else 0


def plan_of(orders: list[Order]) -> str:
    names = {each.name for each in orders if each.counts}
    return "team" if "team_forever" in names else "pro" if "pro_forever" in names else "free"


def spend(orders: list[Order], amount: int) -> bool:
    """Spend `amount` credits, or none if too few are left, and return whether they were spent.

    `orders` must be sorted from oldest to newest. Credits that expire are spent first.
    """
    if amount > sum(each.left for each in orders):
        return False
    for order in sorted(orders, key=lambda each: each.name != "expiring"):
        units = min(order.left, amount)
        order.spent += units
        amount -= units
    return True


def is_audited(rows: list[dict[str, Any]], owned: list[Order]) -> bool:
    """Return whether the audit rows lead to the purchases that the organization has.

    Each row must add a purchase that it lacked, or remove one that it had.
    """
    has: set[str] = set()
    for row in rows:
        id, verb = row["subject_id"], row["action"].rpartition(".")[2]
        arrives = verb == "paid" or (
            verb == "moved" and row["payload"]["purchase"]["organization_id"]
        )
        if bool(arrives) == (id in has):
            return False
        has ^= {id}
    return has == {each.id for each in owned if each.counts}


def never_flickered(rows: list[dict[str, Any]], orders: list[Order]) -> bool:
    """Return whether no purchase has changed in the service more often than in Stripe."""
    changes = [row["subject_id"] for row in rows if not row["action"].endswith(".moved")]
    return all(changes.count(each.id) <= each.flips for each in orders)
