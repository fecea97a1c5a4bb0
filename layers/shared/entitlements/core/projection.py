"""Projects one Stripe subscription onto the catalog, to find the entitlement that it gives."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from entitlements.core.access import Status, has_active_access
from entitlements.core.catalog import Catalog, Entry
from entitlements.core.clocks import has_a_clock
from entitlements.core.entitlement import Entitlement
from entitlements.core.shapes import Item, Subscription, prices_in_words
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


class OtherMatch(NamedTuple):
    """What a price matched, if it is not the one that gave the plan."""

    entry: Entry
    lookup_key: str | None


class Projection(NamedTuple):
    """What a subscription gives under a catalog. Without a plan, it has no entitlement."""

    entitlement: Entitlement | None
    match: PlanMatch | None
    other_matches: dict[str, OtherMatch]  # by price id
    is_active: bool
    plans: dict[str, int]  # the largest quantity of each
    addons: dict[str, int]


_Matched = list[tuple[Item, OtherMatch]]


def subscription_to_entitlement(
    subscription: Subscription, catalog: Catalog, kept: PlanMatch | None = None
) -> Entitlement:
    """Return the subscription's entitlement, or raise UnknownPlan if it has no plan.

    `kept` is the match of its previous state. This and `plan_item` are kept for programs written
    against version 0.1.0.
    """
    entitlement = project(subscription, catalog, kept, {}).entitlement
    if entitlement is None:
        raise _no_plan(subscription)
    return entitlement


def plan_item(
    subscription: Subscription, catalog: Catalog, kept: PlanMatch | None
) -> tuple[Item, PlanMatch]:
    if best := _best(subscription, _matched(subscription, catalog, kept, {}), catalog):
        return best
    raise _no_plan(subscription)


def is_planless(
    subscription: Subscription,
    catalog: Catalog,
    kept: PlanMatch | None,
    others: Mapping[str, OtherMatch],
) -> bool:
    """Whether it has add-ons or ignored items, and nothing else."""
    return _is_planless(subscription, _matched(subscription, catalog, kept, others))


def matched_items(
    subscription: Subscription,
    catalog: Catalog,
    kept: PlanMatch | None,
    others: Mapping[str, OtherMatch],
) -> tuple[dict[str, Entry], str | None]:
    """Return the entry that each price matches, and the id of the price that gives the plan."""
    matched = _matched(subscription, catalog, kept, others)
    best = _best(subscription, matched, catalog)
    return {item.price.id: found.entry for item, found in matched}, best and best[1].price_id


def project(
    subscription: Subscription,
    catalog: Catalog,
    kept: PlanMatch | None,
    others: Mapping[str, OtherMatch],
    *,
    had_a_clock: bool = False,
) -> Projection:
    """Work out what the subscription gives, or raise a ProjectionError.

    `kept`, `others` and `had_a_clock` describe its previous state.
    """
    status = _STATUSES.get(subscription.status)
    if status is None:
        raise UnknownStatus(
            f"Subscription {subscription.id} has the status {subscription.status!r}, "
            "which this version does not know. Upgrade the service, then replay the event."
        )
    is_active, matched = has_active_access(status), _matched(subscription, catalog, kept, others)
    item: Item | None
    match: PlanMatch | None
    if best := _best(subscription, matched, catalog):
        item, match = best
    elif _is_planless(subscription, matched):
        item, match = None, None
    elif _needs_no_plan(subscription, status, had_a_clock) and (
        catalog.has_plan(kept.plan) if kept else others
    ):  # it applies with the last known plan
        known = [each for each, _ in matched]
        item = next((each for each in subscription.items.data if each not in known), None)
        match = kept and kept._replace(plan=catalog.current_name(kept.plan))
    else:
        raise _no_plan(subscription)

    entitlement = _entitlement(subscription, status, match.plan, item) if match else None
    other_matches = {
        each.price.id: found
        for each, found in matched
        if not match or each.price.id != match.price_id
    }
    plans, addons = quantities_of([(found.entry, each.quantity) for each, found in matched])
    if entitlement:
        plans[entitlement.plan] = entitlement.seats
    is_known = bool(match or other_matches)
    return Projection(
        entitlement, match, other_matches if is_known else dict(others), is_active, plans, addons
    )


def quantities_of(
    items: Sequence[tuple[Entry, int | None]],
) -> tuple[dict[str, int], dict[str, int]]:
    """Return the largest quantity of each plan, and the total quantity of each add-on.

    A metered item has no quantity. It counts as one, unless a licensed item gives the number.
    """
    plans: dict[str, int] = {}
    addons: dict[str, int] = {}
    counted = {entry for entry, quantity in items if quantity is not None}
    for entry, quantity in items:
        if quantity is None:
            if entry in counted:
                continue
            counted.add(entry)
            quantity = 1
        if entry.section == "plans":
            plans[entry.name] = max(plans.get(entry.name, 0), quantity)
        elif entry.section == "addons":
            addons[entry.name] = addons.get(entry.name, 0) + quantity
    return plans, addons


def _needs_no_plan(subscription: Subscription, status: Status, had_a_clock: bool) -> bool:
    """Whether this state applies even though none of its prices gives a plan.

    A state that takes access away, or starts or stops a grace or a pause, must not be lost.
    """
    if not has_active_access(status):
        return True
    # Access continues, so we must be sure that the plan is not among items that Stripe left out.
    return (had_a_clock or has_a_clock(subscription)) and not subscription.items.has_more


def _entitlement(
    subscription: Subscription, status: Status, plan: str, item: Item | None
) -> Entitlement:
    period_end = subscription.period_end(item) if item else subscription.current_period_end
    cancel_at = subscription.cancel_at
    # In flexible billing mode the portal sets only `cancel_at`.
    ends_with_period = cancel_at is not None and cancel_at == period_end
    return Entitlement(
        plan=plan,
        status=status,
        subscription_id=subscription.id,
        current_period_end=_time(period_end),
        cancel_at_period_end=subscription.cancel_at_period_end or ends_with_period,
        cancel_at=_time(cancel_at),
        seats=1 if item is None or item.quantity is None else item.quantity,
    )


def _matched(
    subscription: Subscription,
    catalog: Catalog,
    kept: PlanMatch | None,
    others: Mapping[str, OtherMatch],
) -> _Matched:
    """Return the items that the catalog knows, or that matched before and still have that price."""
    earlier = dict(others)
    if kept:
        earlier[kept.price_id] = OtherMatch(Entry("plans", kept.plan), kept.lookup_key)
    matched = []
    for item in subscription.items.data:
        price, before = item.price, earlier.get(item.price.id)
        # Moving a lookup key to a new price blanks it on the old one, whose subscribers still pay.
        lookup_key = price.lookup_key or (before.lookup_key if before else None)
        entry = catalog.entry_for(price.id, lookup_key, price.product)
        if entry is None and before:
            entry = before.entry._replace(name=catalog.current_name(before.entry.name))
        if entry:
            matched.append((item, OtherMatch(entry, lookup_key)))
    return matched


def _best(
    subscription: Subscription, matched: _Matched, catalog: Catalog
) -> tuple[Item, PlanMatch] | None:
    """Choose the item that gives the plan: the highest plan's, and then the largest quantity."""

    def preference(pair: tuple[Item, OtherMatch]) -> tuple[int, int, int, str]:
        item, found = pair
        quantity = -1 if item.quantity is None else item.quantity  # a metered price has none
        period_end = subscription.period_end(item) or 0
        return catalog.rank(found.entry.name), quantity, period_end, item.price.id

    plans = [pair for pair in matched if pair[1].entry.section == "plans"]
    if not plans:
        return None
    item, found = max(plans, key=preference)
    return item, PlanMatch(found.entry.name, item.price.id, found.lookup_key)


def _is_planless(subscription: Subscription, matched: _Matched) -> bool:
    items = subscription.items
    all_matched = 0 < len(matched) == len(items.data) and not items.has_more
    return all_matched and all(found.entry.section != "plans" for _, found in matched)


def _no_plan(subscription: Subscription) -> UnknownPlan:
    items = subscription.items
    if items.has_more:
        return TruncatedItems(
            f"Subscription {subscription.id} has more items than the event holds (has_more), and "
            "none of those it holds is a plan. Replay the event: that fetches all the items."
        )
    if not items.data:
        return UnknownPlan(f"Subscription {subscription.id} has no items, so it has no plan.")
    prices = prices_in_words(item.price for item in items.data)
    return UnknownPlan(
        f"Subscription {subscription.id} matches no plan ({prices}). "
        "Add it to a plan, an add-on or [ignore] in the catalog, then run `replay` and `reconcile`."
    )


def _time(seconds: int | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
