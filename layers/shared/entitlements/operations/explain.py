"""Answers "why is this organization on this plan?"."""

from datetime import UTC, datetime
from typing import Any

from entitlements.core.choice import why_not_chosen
from entitlements.core.records import Projected, projected
from entitlements.reads import Reader
from entitlements.runtime import Runtime
from entitlements.storage import accounts, failures, grants, history, organizations, payments

AUDIT_TAIL = 20


def explain(runtime: Runtime, organization_id: str) -> dict[str, Any]:
    db, catalog = runtime.db, runtime.catalog
    row = Reader(db, catalog).get_entitlement(organization_id)
    customer_id = organizations.customer_of(db, organization_id)
    records = accounts.of_organization(db, organization_id).records
    records.sort(key=lambda r: (r.subscription.created, r.subscription.id), reverse=True)
    candidates = [projected(record, catalog) for record in records]
    subscriptions = [
        _describe(each, row["subscription_id"], why_not_chosen(each, candidates, catalog))
        for each in candidates
    ]
    failed_payments = payments.listing(db, organization_id)
    notes = [
        f" The first payment for {each['subscription_id']} failed ({each['event_id']})."
        for each in failed_payments
    ]
    return {
        "summary": _summary(row, customer_id, subscriptions) + "".join(notes),
        "entitlement": row,
        "stripe_customer_id": customer_id,
        "subscriptions": subscriptions,
        "grants": grants.of(db, organization_id),
        "failed_events": failures.listing(db, customer_id) if customer_id else [],
        "failed_payments": failed_payments,
        "audit": history.audit_tail(db, organization_id, AUDIT_TAIL),
    }


def _describe(each: Projected, shown: str | None, why_not: str | None) -> dict[str, Any]:
    record, subscription = each.record, each.record.subscription
    won = subscription.id == shown
    if won != (why_not is None):
        why_not = "the row is behind the catalog or the link; `reconcile` updates it"
    return {
        "id": subscription.id,
        "won": won,
        "reason": why_not or "the best by access, then plan, then the newest",
        "stripe_status": subscription.status,
        "plan": each.entitlement and each.entitlement.plan,
        "seats": each.entitlement and each.entitlement.seats,
        "price_id": record.match and record.match.price_id,
        "created_at": _iso(subscription.created),
        "last_event_at": _iso(record.last_event_at),
        "unconfirmed": record.unconfirmed,
    }


def _summary(row: dict[str, Any], customer_id: str | None, found: list[dict[str, Any]]) -> str:
    if winner := next((each for each in found if each["won"]), None):
        verdict = "gives" if row["has_active_access"] else "gives no access to"
        why = f"Subscription {winner['id']} is {winner['stripe_status']}, which {verdict} "
        why += f"{row['plan']}."
    elif customer_id is None:
        why = "No Stripe customer is linked."
    elif found:
        why = f"No subscription of {customer_id} is running on a known plan."
    else:
        why = f"No subscription of {customer_id} has been seen."
    paid_for = row["plan"] if row["has_active_access"] else "free"
    if row["effective_plan"] != paid_for:
        why += f" A grant raises it to {row['effective_plan']}."
    return f"On {row['effective_plan']}. {why}"


def _iso(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
