"""Explain, registering many, removing one, and the doctor."""

import pytest

from entitlements.errors import EntitlementNotFound
from entitlements.handlers import HANDLERS
from entitlements_tools.histories.trial import chain_is_unbroken
from entitlements_tools.simulator import objects
from tests.support.races import race
from tests.support.stripe_events import CUSTOMER, ORG, T0, deleted, outcomes, row, sub, updated


def test_explain_tells_why(stack):
    assert "has been seen" in stack.admin("explain", organization_id=ORG)["summary"]
    outcomes(
        stack,
        deleted(sub(id="sub_old", created=T0 - 5)),
        updated(sub("unpaid")),
        updated(sub(plan="gold"), T0 + 1),
    )
    facts = stack.admin("explain", organization_id=ORG)
    assert (
        facts["summary"] == "On free. Subscription sub_A is unpaid, which gives no access to pro."
    )
    assert facts["entitlement"] == stack.read(ORG)
    assert [(each["id"], each["won"]) for each in facts["subscriptions"]] == [
        ("sub_A", True),
        ("sub_old", False),
    ]
    assert facts["subscriptions"][1]["reason"] == "it has ended"
    assert [each["error"] for each in facts["failed_events"]] == ["unknown_plan"]
    assert facts["audit"][0]["payload"]["after"]["status"] == "canceled"


def listed(*pairs):
    return [{"organization_id": org, "stripe_customer_id": customer} for org, customer in pairs]


def test_many_are_registered_together_or_not_at_all(stack, snapshot):
    stack.deliver(updated(sub(customer="cus_a")))
    before = snapshot()
    good = [("a", "cus_a"), ("b", None), (ORG, CUSTOMER)]
    bad = [("c", "cus_a"), ("d", CUSTOMER), (ORG, "cus_other")]
    answer = stack.admin("register", organizations=listed(*good, *bad))
    assert [conflict["index"] for conflict in answer["conflicts"]] == [3, 4, 5]
    assert stack.admin("register", organizations=listed(*good), dry_run=True)["conflicts"] == []
    assert snapshot() == before

    assert stack.admin("register", organizations=listed(*good))["registered"] == 3
    assert (row(stack, "plan", org="a"), row(stack, "plan", org="b")) == ("pro", "free")


def test_removal_takes_its_data_and_nobody_elses_and_leaves_a_whole_history(stack, sql, audit):
    stack.register("org_2", "cus_2")
    for id, customer in (("sub_A", CUSTOMER), ("sub_B", "cus_2")):
        stack.deliver(updated(sub(id=id, customer=customer)))
        stack.deliver(updated(sub(id=id, customer=customer, plan="gold"), T0 + 1))
    stack.admin("remove", organization_id=ORG)

    for table in ("subscriptions", "failed_events"):
        assert sql(f"SELECT customer_id FROM {table}") == [{"customer_id": "cus_2"}]
    assert [(entry["action"], entry["payload"]["cause"]) for entry in audit()[2:]] == [
        ("billing.subscription.canceled", "remove"),
        ("organization.removed", "remove"),
    ]
    with pytest.raises(EntitlementNotFound):
        stack.admin("remove", organization_id=ORG)
    stack.register(ORG, CUSTOMER)
    stack.deliver(updated(sub()))
    assert chain_is_unbroken(stack, ORG)


@pytest.fixture
def endpoint(stack):
    stack.stripe.sell(stack.catalog)
    endpoint = {"id": "we_1", "url": "https://example.com/webhooks/stripe", "status": "enabled"}
    stack.stripe.webhook_endpoints = [endpoint | {"livemode": False, "enabled_events": [*HANDLERS]}]
    return stack.stripe.webhook_endpoints[0]


def complaints(stack):
    answer = stack.admin("doctor")
    found = [each for each in answer["findings"] if each["status"] != "ok"]
    assert all(each["fix"] for each in found)
    assert answer["healthy"] == all(each["status"] == "warning" for each in found)
    return "\n".join(f"{each['status']} {each['check']}: {each['message']}" for each in found)


def test_the_doctor_is_content_with_archived_prices_and_all_events(stack, endpoint):
    assert complaints(stack) == ""
    stack.stripe.prices[0]["active"] = False
    endpoint["enabled_events"] = ["*"]
    assert complaints(stack) == ""


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"status": "disabled"}, "is disabled"),
        ({"livemode": True}, "in live mode"),
        ({"url": "https://example.com/other"}, "no endpoint"),
        ({"enabled_events": [*HANDLERS][:-1]}, "does not send customer.subscription.deleted"),
    ],
)
def test_the_doctor_checks_the_endpoint(stack, endpoint, change, complaint):
    endpoint |= change
    assert complaint in complaints(stack)


def test_the_doctor_checks_the_catalog_and_the_database(stack, endpoint, sql):
    stack.stripe.prices[0] = objects.price("pro_montly")
    sql("DELETE FROM schema_migrations WHERE name LIKE '0002%%'")
    outcomes(stack, updated(sub()), updated(sub(seats=2)), updated(sub(plan="gold"), T0 + 1))
    found = complaints(stack)
    for expected in (
        "problem migrations: Not applied: 0002",
        "problem catalog: plans.pro.lookup_keys has 'pro_monthly'",
        "warning catalog: Active prices in no plan (1): pro_montly",
        "problem failures: Failed events: 1",
        "warning ties: Unconfirmed subscriptions: 1",
    ):
        assert expected in found


def test_a_key_without_a_permission_fails_only_the_checks_that_need_it(stack, endpoint):
    stack.stripe.before_answer = lambda: 403 if "prices" in stack.stripe.calls[-1] else None
    assert complaints(stack) == "problem catalog: It could not be checked."


def test_removal_does_not_deadlock_with_the_retry_of_a_failed_event(stack, sql):
    stack.deliver(event := updated(sub(plan="gold")))
    removal, reply = race(
        sql,
        "audit_logs",
        lambda: stack.admin("remove", organization_id=ORG),
        lambda: stack.deliver(event),
    )
    assert (removal, reply.outcome) == ({"removed": ORG}, "unlinked")
