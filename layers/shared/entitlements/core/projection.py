"""From one Stripe subscription to the entitlement that it stands for."""

from datetime import UTC, datetime
from typing import NamedTuple

from entitlements.core.access import Status, has_active_access
from entitlements.core.catalog import Catalog
from entitlements.core.entitlement import Entitlement
from entitlements.core.shapes import Item, Subscription
from entitlements.errors import TruncatedItems, UnknownPlan, UnknownStatus

_STATUSES: dict[str, Status] = {
    "trialing": "trialing",
    "active": "active",
    "past_due": "past_due",
    "canceled": "canceled",
    "unpaid": "canceled",
    "incomplete": "incomplete",
    "incomplete_expired": "incomplete",
    "paused": "incomplete",
}


class PlanMatch(NamedTuple):
    """A subscription's plan, and the price that gave it."""

    plan: str
    price_id: str
    lookup_key: str | None


def subscription_to_entitlement(
    subscription: Subscription, catalog: Catalog, kept: PlanMatch | None = None
) -> Entitlement:
    """`kept` is the match of this subscription's previous state."""
    return project(subscription, catalog, kept)[0]


def project(
    subscription: Subscription, catalog: Catalog, kept: PlanMatch | None
) -> tuple[Entitlement, PlanMatch]:
    """The subscription's entitlement, and the match that gave it its plan."""
    status = _STATUSES.get(subscription.status)
    if status is None:
        raise UnknownStatus(
            f"Subscription {subscription.id} has the status {subscription.status!r}, "
            "which this version does not know. Upgrade the service, then replay the event."
        )
    item: Item | None
    try:
        item, match = plan_item(subscription, catalog, kept)
    except UnknownPlan:
        if has_active_access(status) or kept is None or kept.plan not in catalog.plans:
            raise
        # A state that takes access away needs no plan, so it applies with the last one known.
        item, match = next(iter(subscription.items.data), None), kept
    period_end = subscription.period_end(item) if item else subscription.current_period_end
    cancel_at = subscription.cancel_at
    # In flexible billing mode the portal sets only `cancel_at`.
    ends_with_period = cancel_at is not None and cancel_at == period_end
    entitlement = Entitlement(
        plan=match.plan,
        status=status,
        subscription_id=subscription.id,
        current_period_end=_time(period_end),
        cancel_at_period_end=subscription.cancel_at_period_end or ends_with_period,
        cancel_at=_time(cancel_at),
        seats=1 if item is None or item.quantity is None else item.quantity,
    )
    return entitlement, match


def plan_item(
    subscription: Subscription, catalog: Catalog, kept: PlanMatch | None
) -> tuple[Item, PlanMatch]:
    matches = [
        (item, match) for item in subscription.items.data if (match := _match(item, catalog, kept))
    ]
    if not matches:
        raise _no_plan(subscription)
    # A plan's product may also hold a metered price, which has no quantity and gives no seats.
    return max(matches, key=lambda pair: (catalog.rank(pair[1].plan), pair[0].quantity is not None))


def _match(item: Item, catalog: Catalog, kept: PlanMatch | None) -> PlanMatch | None:
    price = item.price
    lookup_key, earlier_plan = price.lookup_key, None
    if kept and kept.price_id == price.id:
        # Moving a lookup key to a new price blanks it on the old one, whose subscribers still pay.
        lookup_key, earlier_plan = lookup_key or kept.lookup_key, kept.plan
    plan = catalog.plan_for(price.id, lookup_key, price.product) or earlier_plan
    return PlanMatch(plan, price.id, lookup_key) if plan else None


def _no_plan(subscription: Subscription) -> UnknownPlan:
    items = subscription.items
    if items.has_more:
        return TruncatedItems(
            f"Subscription {subscription.id} has more items than the event holds (has_more), and "
            "none of those it holds is a plan. Replay the event: that fetches all the items."
        )
    if not items.data:
        return UnknownPlan(f"Subscription {subscription.id} has no items, so it has no plan.")
    prices = "; ".join(
        f"price {price.id!r}, lookup key {price.lookup_key!r}, product {price.product!r}"
        for price in (item.price for item in items.data[:5])
    )
    return UnknownPlan(
        f"Subscription {subscription.id} matches no plan ({prices}). "
        "Add one of these to the catalog, then run `replay` and `reconcile`."
    )


def _time(seconds: int | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
