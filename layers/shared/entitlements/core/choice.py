"""Chooses which of a customer's subscriptions the organization's one row shows."""

from collections.abc import Sequence

from entitlements.core.access import has_active_access
from entitlements.core.account import Projected
from entitlements.core.catalog import Catalog
from entitlements.core.entitlement import Entitlement, without_subscription

# The sort key of a subscription. `_DECIDED_BY` has the words for each of its fields.
Standing = tuple[bool, int, int, str]
_DECIDED_BY = ("grants access", "has a higher plan", "was created later", "has a greater id")


def choose(
    subscriptions: Sequence[Projected], catalog: Catalog, *, any_ended: bool = False
) -> Entitlement:
    """Return the row.

    `any_ended` says that a subscription which is not in `subscriptions` has ended.
    """
    if ranked := _ranked(subscriptions, catalog):
        return ranked[max(ranked)]
    any_ended = any_ended or any(
        each.record.subscription.has_ended and not each.record.is_planless for each in subscriptions
    )
    return without_subscription("canceled" if any_ended else "active")


def why_not_chosen(one: Projected, among: Sequence[Projected], catalog: Catalog) -> str | None:
    if one.entitlement is None:
        return str(one.error or ("it has no plan of its own" if one.purchase else "it has ended"))
    own, best = max(_ranked([one], catalog)), max(_ranked(among, catalog))
    for mine, winners, reason in zip(own, best, _DECIDED_BY, strict=True):
        if mine != winners:
            return f"{best[-1]} {reason}"
    return None


def _ranked(subscriptions: Sequence[Projected], catalog: Catalog) -> dict[Standing, Entitlement]:
    ranked = {}
    for each in subscriptions:
        if entitlement := each.entitlement:
            subscription = each.record.subscription
            access, rank = has_active_access(entitlement.status), catalog.rank(entitlement.plan)
            ranked[access, rank, subscription.created, subscription.id] = entitlement
    return ranked
