"""Payloads that Stripe really sent, from API versions of 2020 to 2026.

They are other projects' fixtures and are not kept here: STRIPE_PAYLOADS_DIR names their folder.
"""

import json
import os
from pathlib import Path

import pytest

from entitlements_tools.histories.oracle import NEW_ROW, columns
from entitlements_tools.stripe_simulator import objects
from tests.support.stripe_events import T0, iso, sub

FOLDER = os.getenv("STRIPE_PAYLOADS_DIR")
pytestmark = pytest.mark.skipif(not FOLDER, reason="STRIPE_PAYLOADS_DIR is not set")

CATALOG = """
[plans.free]
[plans.pro]
lookup_keys = ["pro_monthly"]
prices = ["small-monthly", "silver41294", "price_1IDQm5JDPojXS6LNM31hxKzp"]
products = ["prod_00000000000000", "prod_J54YfEqBTZfFes", "prod_QXg1hqf4jFNsqG"]
[plans.team]
prices = ["default", "gold21323"]
"""

IGNORED, ENDED = "ignored", "ended"
# Each has the plan, the status, the seats, the period's end and any cancellation date.
EXPECTED = {
    "evt_2020-03-02_checkout_payment": IGNORED,
    "evt_2020-03-02_customer_deleted": IGNORED,
    "evt_2020-03-02_entitlement_summary": IGNORED,
    "evt_2020-03-02_sub_created_no_quantity": ("pro", "active", 1, 1625740918),
    "evt_2020-03-02_sub_deleted": ENDED,
    "evt_2020-03-02_sub_updated": ("pro", "active", 1, 1621572344),
    "evt_2020-08-27_checkout_payment": IGNORED,
    "evt_2020-08-27_sub_created_schedule": ("pro", "active", 1, 1650998510),
    "evt_2020-08-27_sub_deleted": ENDED,
    "evt_2020-08-27_sub_updated_schedule": ("pro", "active", 1, 1650998505),
    "evt_unversioned_checkout_setup": IGNORED,
    "obj_2020-08-27_sub_incomplete": ("pro", "incomplete", 1, 1620582336),
    "obj_2022-11-15_sub_quantity5": ("team", "active", 5, 1671663318),
    "obj_2023-08-16_sub_cancel_at_period_end": ("team", "active", 1, 1695328046, 1695328046),
    "obj_2024-06-20_sub_trialing": ("pro", "trialing", 1, 1724602017),
    "obj_acacia_sub_active": ("pro", "active", 10, 1745697565),
    "obj_acacia_sub_cancel_at_period_end": ("team", "active", 1, 1745698044, 1745698044),
    "obj_acacia_sub_canceled": ENDED,
    "obj_acacia_sub_pause_collection": ("pro", "active", 1, 1745697439),
    "obj_clover_sub_active": ("team", "active", 1, 1765391293),
    "obj_clover_sub_cancel_at_period_end": ("team", "active", 1, 1765391293, 1765391293),
    "obj_clover_sub_canceled": ENDED,
    "obj_clover_sub_pause_collection": ("pro", "active", 1, 1765391388),
    "obj_clover_sub_quantity10": ("pro", "active", 10, 1765391383),
    "obj_clover_sub_trialing": ("team", "trialing", 1, 1763144118),
    "obj_dahlia_checkout_subscription_open": IGNORED,
    "obj_dahlia_sub_active": ("pro", "active", 1, 1777584049),
    "obj_dahlia_sub_incomplete": ("pro", "incomplete", 1, 1777584061),
    "obj_dahlia_sub_trialing": ("pro", "trialing", 1, 1776201677),
    "obj_djstripe_sub_two_items": ("team", "active", 1, 1560673582),
    "obj_openapi_checkout_session": IGNORED,
    "obj_openapi_subscription": ("pro", "active", 1, 976287773, 1234567890),
    "obj_unversioned_checkout_subscription_complete": ("pro", "active", 1, T0 + objects.MONTH),
}


def recorded(name):
    return json.loads((Path(FOLDER) / f"{name}.json").read_text())


def expected_row(expected, subscription_id):
    if expected in (IGNORED, ENDED):
        return NEW_ROW | {"status": "active" if expected == IGNORED else "canceled"}
    plan, status, seats, period_end, *cancel_at = expected
    return {
        "plan": plan,
        "status": status,
        "subscription_id": subscription_id,
        "current_period_end": iso(period_end),
        "cancel_at_period_end": bool(cancel_at),
        "cancel_at": iso(*cancel_at) if cancel_at else None,
        "seats": seats,
    }


def as_delivered(stack, name):
    """Return the event that delivers the payload, and the ids of its customer and subscription."""
    event = recorded(name)
    if event["object"] == "subscription":
        event = objects.event("customer.subscription.updated", event, T0)
    elif event["object"] == "checkout.session":
        event = objects.event("checkout.session.completed", event, T0)
    found = event["data"]["object"]
    if found.get("subscription"):
        stack.stripe.put(sub(id=found["subscription"], customer=found["customer"]), T0)
    return event, found.get("customer"), found.get("subscription") or found.get("id")


def as_fetched(stack, name):
    subscription = recorded(name)
    stack.stripe.put(subscription, T0)
    return objects.checkout_event(subscription, T0), subscription["customer"], subscription["id"]


def test_each_gives_the_right_row_or_is_rightly_ignored(stack, use_catalog, sql):
    assert {path.stem for path in Path(FOLDER).glob("*.json")} == EXPECTED.keys()
    use_catalog(CATALOG)
    del stack.environ["STRIPE_LIVEMODE"]
    ways = [(as_delivered, name) for name in EXPECTED]
    ways += [(as_fetched, n) for n in EXPECTED if n.startswith("obj") and "check" not in n]
    for way, name in ways:
        sql("DELETE FROM organizations; DELETE FROM subscriptions; DELETE FROM processed_events")
        event, customer_id, subscription_id = way(stack, name)
        stack.register("org", customer_id)
        outcome = "ignored" if EXPECTED[name] == IGNORED else "applied"
        assert stack.deliver(event) == (200, {"outcome": outcome}), name
        assert columns(stack.read("org")) == expected_row(EXPECTED[name], subscription_id), name
