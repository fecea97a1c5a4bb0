"""Functions with an old and a new catalog side by side, and prices that neither has."""

import pytest

from entitlements.errors import UnknownPlan
from entitlements_tools.histories.troubles import with_old_catalog
from tests.support.stripe_events import ORG, T0, deleted, outcomes, row, sub, updated


@pytest.fixture
def old(stack):
    """A stack whose catalog lacks the plan `team`."""
    with with_old_catalog(stack) as old:
        yield old


def test_a_row_is_never_derived_without_a_plan_that_the_new_catalog_sold(stack, old, snapshot):
    for event in (stack.stripe.put(sub(), T0), stack.stripe.put(sub(id="sub_B", plan="team"), T0)):
        stack.deliver(event)
    before, end = snapshot(), stack.stripe.put(sub("canceled"), T0 + 1)
    assert outcomes(old, end, updated(sub(), T0 - 1) | {"id": "evt_stale"})[0] == "unknown_plan"
    assert len(old.admin("reconcile")["problems"]) == 2
    assert snapshot()["plan_entitlements"] == before["plan_entitlements"]
    assert (outcomes(stack, end), row(stack, "plan")) == (["unchanged"], "team")


def test_nor_when_its_customer_is_linked(stack, old, sql):
    stack.deliver(updated(sub(customer="cus_2", plan="team")))
    with pytest.raises(UnknownPlan):
        old.register("org_2", "cus_2")
    sql("INSERT INTO organizations VALUES ('org_2', 'cus_2')")
    assert old.admin("sweep")["problems"][0]["organization_id"] == "org_2"
    stack.admin("sweep")
    assert row(stack, "plan", org="org_2") == "team"


def test_nor_without_one_that_got_its_plan_only_at_the_link(stack, old):
    waiting = sub("unpaid", id="sub_B", customer="cus_2", plan="team")
    outcomes(old, updated(waiting), updated(sub(customer="cus_2")))
    assert stack.register("org_2", "cus_2")["plan"] == "pro"
    assert outcomes(old, deleted(sub(customer="cus_2"), T0 + 1)) == ["unknown_plan"]


def test_a_subscription_that_never_had_a_plan_does_not_block_an_end(stack):
    outcomes(stack, updated(sub(id="sub_B", customer="cus_2", plan="gold")))
    stack.register("org_2", "cus_2")
    events = updated(sub(customer="cus_2")), deleted(sub(customer="cus_2"), T0 + 1)
    assert outcomes(stack, *events) == ["applied", "applied"]


@pytest.mark.parametrize("status", ["unpaid", "paused"])
@pytest.mark.parametrize("items", [{"plan": "gold"}, {"items": []}], ids=["unknown", "none"])
def test_a_state_that_takes_access_away_needs_no_known_price(stack, metrics, status, items):
    events = updated(sub()), updated(sub(**items), T0 + 1)
    assert outcomes(stack, *events) == ["applied", "unknown_plan"]
    metrics()
    assert outcomes(stack, updated(sub(status, **items), T0 + 2)) == ["applied"]
    assert (row(stack, "plan", "effective_plan"), metrics()["UnknownPlan"]) == (("pro", "free"), 1)
    assert outcomes(stack, updated(sub(**items), T0 + 3)) == ["unknown_plan"]
    assert row(stack, "effective_plan") == "free"


def test_nor_does_reconcile_need_one(stack):
    stack.deliver(updated(sub()))
    stack.stripe.put(sub("unpaid", plan="gold"), T0)
    assert stack.admin("reconcile", organization_id=ORG)["problems"] == []
    assert row(stack, "effective_plan") == "free"
