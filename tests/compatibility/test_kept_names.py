"""The service no longer calls these functions, but they were public in version 0.1.0."""

import pytest

from entitlements.announcements import announce
from entitlements.billing.messages import Checkout
from entitlements.billing.portal import page_for_change
from entitlements.billing.prices import line_items
from entitlements.core.audit import AuditEntry, audit_payload
from entitlements.core.shapes import is_past_due_in, is_paused_in
from entitlements.core.ties import Sighting, settle
from entitlements.registration import settle_link
from entitlements.storage import accounts
from entitlements_tools.local_stack.functions import load_function
from entitlements_tools.stripe_simulator import buyer
from tests.support.rules import shaped
from tests.support.stripe_events import ORG, row, sub, updated

DONE = "https://app.example/done"


@pytest.fixture
def runtime(stack):
    runtime = load_function("billing", stack.environ).runtime
    yield runtime
    runtime.db.close()


def test_a_stored_content_says_whether_it_is_past_due_or_paused():
    paused = sub() | {"pause_collection": {"behavior": "void"}}
    contents = [shaped(each).content() for each in (sub(), sub(status="past_due"), paused)]
    assert [is_past_due_in(each) for each in contents] == [False, True, False]
    assert [is_paused_in(each) for each in contents] == [False, False, True]


def test_settle_breaks_a_tie():
    created = Sighting(subscription=shaped(sub(seats=1)), source="created")
    update = Sighting(subscription=shaped(sub(seats=2)), source="updated")
    assert settle([update, created], None) == (update, True)


def test_settle_link_applies_a_link_that_was_made_in_sql(stack, runtime, sql):
    stack.deliver(updated(sub(customer="cus_2")))
    sql("INSERT INTO organizations VALUES ('org_2', 'cus_2')")
    settle_link(runtime, "org_2")
    assert row(stack, "plan", org="org_2") == "pro"


def test_announce_takes_the_earlier_grants(stack, runtime, sql):
    stack.environ["EVENT_BUS_NAME"] = "bus"
    with runtime.db.transaction():
        free = accounts.of_organization(runtime.db, ORG).entitlement
        payload = audit_payload(free, free, "revoke")
        entry = AuditEntry("billing.grant.revoked", "grant", "team", payload)
        audit_id = accounts.append_audit(runtime.db, ORG, entry)
        announce(runtime, ORG, audit_id, entry, [{"plan": "team", "expires_at": None}])
    (event,) = sql("SELECT detail FROM outbox")
    plans = [event["detail"][side]["effective_plan"] for side in ("before", "after")]
    assert plans == ["team", "free"]


def test_line_items_and_page_for_change_lead_to_the_portals_confirmation(stack, runtime):
    stack.stripe.sell(stack.catalog)
    stack.register("buyer")
    page = stack.billing("checkout", "buyer", plan="pro", success_url=DONE)
    buyer.pay(stack.stripe, page["url"].rpartition("/")[2])
    (subscription,) = stack.stripe.subscriptions.values()

    order = Checkout(action="checkout", organization_id="buyer", plan="team", success_url=DONE)
    items = line_items(runtime, order)
    assert items == [{"price": "price_sim_team_monthly", "quantity": 1}]
    page = page_for_change(runtime, order, subscription["customer"], [subscription], items)
    assert (page.kind, page.reason) == ("portal", None)
