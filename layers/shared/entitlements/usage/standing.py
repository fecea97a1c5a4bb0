"""What an organization may use and has used, as one query found it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from entitlements.core.catalog import FREE, Catalog
from entitlements.core.catalog_format import UNLIMITED
from entitlements.core.resolution import Adjustment, Paid, iso, resolve
from entitlements.usage.periods import Anchor
from entitlements.usage.quotas import Counter, Spending, spending


@dataclass(frozen=True)
class Facts:
    paid: Paid
    adjustments: list[Adjustment]
    anchors: Mapping[str, Anchor]  # by subscription id
    counters: Mapping[str, Counter]  # by name, as are the numbers of claims
    claims: Mapping[str, int]
    credits: Mapping[str, int] = field(default_factory=dict)  # those that are left


class Standing:
    def __init__(self, facts: Facts, catalog: Catalog, now: float) -> None:
        self._facts, self._catalog, self._now = facts, catalog, now
        self._answer = resolve(facts.paid, facts.adjustments, catalog, now)

    @property
    def may_use_credits(self) -> bool:
        return not self._answer["on_hold"]

    def limit(self, name: str) -> int:
        """Return a limit. One that the plan leaves out, or that is negative, is 0."""
        limit: int = self._answer["limits"].get(name, 0)
        return max(limit, 0)

    def spending(self, name: str) -> Spending:
        counter = self._facts.counters.get(name, Counter())
        return spending(counter, self._catalog.quotas[name], self._anchor(), self._now)

    def usage(self, name: str) -> dict[str, Any]:
        if name not in self._catalog.quotas:
            return usage(self._facts.claims.get(name, 0), self.limit(name))
        current = self.spending(name)
        used = current.used(self._facts.counters.get(name, Counter()))
        credits = self._facts.credits.get(name, 0)
        return quota_usage(used, self.limit(name), current.resets_at, credits, self.may_use_credits)

    def all_usage(self) -> dict[str, dict[str, Any]]:
        return {name: self.usage(name) for name in self._catalog.limits}

    def _anchor(self) -> Anchor | None:
        """Return the anchor of the subscription that gives the plan. Of several, the row's wins."""
        catalog, paid, plan = self._catalog, self._facts.paid, self._answer["effective_plan"]
        giving = [
            each.subscription_id
            for each in paid.purchases
            if plan in map(catalog.current_name, each.plans)
            and each.counts(catalog.access, self._now)
        ]
        if plan == FREE or not giving:
            return None
        return self._facts.anchors.get(paid.shown if paid.shown in giving else giving[0])


def usage(used: int, limit: int, resets_at: float | None = None) -> dict[str, Any]:
    remaining = max(limit - used, 0)
    return {
        "used": used,
        "limit": limit,
        "remaining": remaining,
        "credits": 0,
        "resets_at": iso(resets_at),
    }


def quota_usage(
    used: int, limit: int, resets_at: float, credits: int, may_use_credits: bool
) -> dict[str, Any]:
    """Describe a quota's usage. `used` and `limit` are about the allowance, without credits."""
    found, credits = usage(used, limit, resets_at), min(credits, UNLIMITED)
    remaining = min(found["remaining"] + credits * may_use_credits, UNLIMITED)
    return found | {"remaining": remaining, "credits": credits}
