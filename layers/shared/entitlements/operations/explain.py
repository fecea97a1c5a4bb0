"""Answers "why does this organization have what it has?"."""

from typing import Any

from entitlements.core.account import Projected, projected
from entitlements.core.catalog import FREE, Catalog
from entitlements.core.choice import why_not_chosen
from entitlements.core.renewal import renewal_of
from entitlements.core.resolution import in_force, iso
from entitlements.core.sources import sources, why_it_does_not_count
from entitlements.core.unmatched import unmatched_prices
from entitlements.operations.adjusting import described
from entitlements.purchases import store
from entitlements.reads import Reader
from entitlements.runtime import Runtime
from entitlements.storage import accounts, adjustments, failures, organizations, payments
from entitlements.usage import credits, upkeep

AUDIT_TAIL = 20
MOST_PURCHASES = 200


def explain(runtime: Runtime, organization_id: str) -> dict[str, Any]:
    db, catalog, now = runtime.db, runtime.catalog, runtime.clock()
    # The id may be a customer's. If an organization has this very id, that one is meant.
    named = organizations.links(db, [organization_id], [organization_id])
    organization_id = (
        organization_id if organization_id in named else next(iter(named), organization_id)
    )
    row = Reader(db, catalog, now=now).get_entitlement(organization_id)
    account, customer_id = accounts.of_organization(db, organization_id), row["stripe_customer_id"]
    force = in_force(account.paid, account.adjustments, catalog, now)
    without_grants = in_force(account.paid, [], catalog, now).plan

    records = account.records
    records.sort(key=lambda r: (r.subscription.created, r.subscription.id), reverse=True)
    candidates = [projected(record, catalog) for record in records]
    subscriptions = [
        _describe(each, row["subscription_id"], why_not_chosen(each, candidates, catalog))
        | _counting(each, catalog, now, on_hold=force.on_hold)
        for each in candidates
    ]
    stored = adjustments.of(db, organization_id)

    def of_kind(*kinds: str) -> list[dict[str, Any]]:
        return [described(each, catalog) for each in stored if each["kind"] in kinds]

    purchases = [
        each.described(catalog)
        for each in store.of_organization(db, organization_id, MOST_PURCHASES)
    ]
    failed_payments = payments.listing(db, organization_id)
    summary = _summary(row, subscriptions, purchases, without_grants) + "".join(
        f" The first payment for {each['subscription_id']} failed ({each['event_id']})."
        for each in failed_payments
    )
    usage = upkeep.reports(runtime, [organization_id]).get(organization_id, {})
    if over := upkeep.over_limit(usage):
        summary += f" It is over its limit of {' and '.join(over)}."
    return {
        "summary": summary,
        "entitlement": row,
        "sources": sources(force, catalog),
        "usage": usage,
        "stripe_customer_id": customer_id,
        "subscriptions": subscriptions,
        "purchases": purchases,
        "credits": credits.listing(runtime, organization_id),
        "grants": of_kind("grant"),
        "overrides": of_kind("feature", "limit"),
        "holds": of_kind("hold"),
        "failed_events": failures.listing(db, customer_id) if customer_id else [],
        "failed_payments": failed_payments,
        "audit": accounts.audit_tail(db, organization_id, AUDIT_TAIL),
    }


def _describe(each: Projected, shown: str | None, why_not: str | None) -> dict[str, Any]:
    record, subscription = each.record, each.record.subscription
    won = subscription.id == shown
    if won != (why_not is None):
        why_not = "the row is behind the catalog or the link; `reconcile` updates it"
    return {
        **renewal_of(subscription),
        "won": won,
        "reason": why_not or "the best by access, then plan, then the newest",
        "plan": each.entitlement and each.entitlement.plan,
        "seats": each.entitlement and each.entitlement.seats,
        "addons": dict(each.purchase.addons) if each.purchase else {},
        "price_id": record.match and record.match.price_id,
        "created_at": iso(subscription.created),
        "last_event_at": iso(record.last_event_at),
        "unconfirmed": record.unconfirmed,
    }


def _counting(each: Projected, catalog: Catalog, now: float, *, on_hold: bool) -> dict[str, Any]:
    record, purchase, why_not = each.record, each.purchase, None
    if purchase is None:
        why_not = str(each.error or "it has ended")
    elif not (purchase.plans or purchase.addons):
        why_not = "the catalog ignores its items"
    elif not (purchase.plans or any(purchase.addons.get(name) for name in catalog.addons)):
        why_not = "its add-ons have left the catalog, or have a quantity of 0"
    elif on_hold:
        why_not = "the organization is on hold"
    else:
        why_not = why_it_does_not_count(purchase, record.subscription.status, catalog.access, now)
    prices = unmatched_prices(record, catalog) if purchase else []
    unmatched = [price.lookup_key or price.id for price in prices]
    return {"counts": why_not is None, "why_not": why_not, "unmatched_prices": unmatched}


def _summary(
    row: dict[str, Any],
    found: list[dict[str, Any]],
    purchases: list[dict[str, Any]],
    without_grants: str,
) -> str:
    customer_id = row["stripe_customer_id"]
    if winner := next((each for each in found if each["won"]), None):
        why = f"Subscription {winner['id']} is {winner['stripe_status']}"
        if winner["counts"]:
            why += f", which gives {row['plan']}."
        elif winner["plan"] is None:
            why += f", but {winner['reason']}."
        elif row["on_hold"]:
            why += f", on {row['plan']}."
        elif row["status"] in ("canceled", "incomplete"):
            why += f", which gives no access to {row['plan']}."
        else:
            why += f", but does not count: {winner['why_not']}."
            if without_grants != FREE:
                why += f" Another gives {without_grants}."
    elif customer_id is None:
        why = "No Stripe customer is linked."
    elif found:
        why = f"No subscription of {customer_id} is running on a known plan."
    else:
        why = f"No subscription of {customer_id} has been seen."
    if unmatched := [price for each in found for price in each["unmatched_prices"]]:
        why += (
            f" These prices give nothing, because the catalog lacks them: {', '.join(unmatched)}."
        )
    for each in (each for each in purchases if each["plan"]):
        verdict = (
            f"gives {each['plan']}" if each["counts"] else f"does not count: {each['why_not']}"
        )
        why += f" The purchase of {each['name']} {verdict}."
    owned = [each["plan"] for each in purchases if each["counts"]]
    if row["on_hold"]:
        why += " A hold takes away everything but the free plan."
    elif row["effective_plan"] not in (without_grants, *owned):
        why += f" A grant raises it to {row['effective_plan']}."
    return f"On {row['effective_plan']}. {why}"
