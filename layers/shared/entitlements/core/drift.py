"""How what we have stored differs from what Stripe says."""

from typing import Any, NamedTuple

from entitlements.core.account import Account, Projected, projected
from entitlements.core.catalog import Catalog
from entitlements.core.changes import derive
from entitlements.core.entitlement import Entitlement
from entitlements.core.records import after_fetch
from entitlements.core.resolution import Purchase, iso
from entitlements.core.shapes import Subscription
from entitlements.errors import EndedHere

Changes = dict[str, dict[str, Any]]


class Drift(NamedTuple):
    subscription: Changes
    row: Changes
    needs_write: bool  # also true if only the record changes, as when a guess is confirmed


def compare(account: Account, subscription: Subscription, catalog: Catalog) -> Drift:
    """Compare a fetched subscription with the stored one. Raise if it could not be applied."""
    stored = account.record(subscription.id)
    if stored and stored.subscription.has_ended and not subscription.has_ended:
        raise EndedHere(
            f"Subscription {subscription.id} has ended here but is {subscription.status} in "
            "Stripe. Remove the organization with --forget-subscriptions, register it again, and "
            "reconcile it."
        )
    fresh = projected(after_fetch(stored, subscription, None, catalog), catalog)
    if fresh.error and account.entitlement:
        raise fresh.error

    was = _facts(projected(stored, catalog)) if stored else {}
    if stored and stored.match:
        was["plan"] = stored.match.plan  # as stored, not as today's catalog would have it
    changes = _changes(was, _facts(fresh))
    row = row_drift(account, account.with_this(fresh, catalog), catalog)
    if stored is None:
        unseen = True
    elif subscription.has_ended:
        unseen = stored.is_planless != fresh.record.is_planless
    else:
        unseen = (
            stored.unconfirmed
            or not stored.has_matches_of(fresh.record)
            or stored.subscription.content() != subscription.content()
            or stored.subscription.billing_cycle_anchor != subscription.billing_cycle_anchor
        )
    return Drift(changes, row, bool(changes or row or unseen))


def row_drift(account: Account, subscriptions: list[Projected], catalog: Catalog) -> Changes:
    """Return how the row differs from the one that these subscriptions give."""
    if account.entitlement is None:
        return {}
    return _changes(_row_facts(account), _row_facts(derive(account, subscriptions, catalog)))


def _row_facts(account: Account) -> dict[str, Any]:
    assert account.entitlement
    paid_for = None if account.paid_for is None else list(map(_in_words, account.paid_for))
    return _columns(account.entitlement) | {"paid_for": paid_for}


def _in_words(purchase: Purchase) -> str:
    """Describe a purchase, as in "sub_1: pro x3 + storage x2"."""
    items = [*sorted(purchase.plans.items()), *sorted(purchase.addons.items())]
    words = f"{purchase.subscription_id}: {' + '.join(f'{name} x{n}' for name, n in items)}"
    if not purchase.is_active:
        words += " without access"
    if purchase.past_due_since is not None:
        words += f" past due since {iso(purchase.past_due_since)}"
    if purchase.pause_ends_at is not None:
        words += f" paused from {iso(purchase.pause_ends_at)}"
    return words


def _facts(each: Projected) -> dict[str, Any]:
    facts = _columns(each.entitlement) if each.entitlement else {}
    facts.pop("subscription_id", None)
    return facts | {"status": each.record.subscription.status}


def _columns(entitlement: Entitlement) -> dict[str, Any]:
    return entitlement.model_dump(mode="json")


def _changes(stored: dict[str, Any], stripe: dict[str, Any]) -> Changes:
    return {
        name: {"stored": stored.get(name), "stripe": value}
        for name, value in stripe.items()
        if stored.get(name) != value
    }
