"""Compatibility of what came after the first release: add-ons, clocks, usage, keys and more."""

import json
import subprocess
import time

import pytest

from entitlements_tools.local_stack.gateway import http_event
from entitlements_tools.local_stack.stack import with_catalog
from tests.support.purchases import ONE_TIME, bought
from tests.support.races import eventually
from tests.support.released import WITH_OPTIONAL_PARTS, python_of, released_stack, within
from tests.support.stripe_events import DAY, FULL_CATALOG, ORG, iso, item, outcomes, sub, updated

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("no_pauses"),
    pytest.mark.parametrize("release", WITH_OPTIONAL_PARTS),
]

NOW = int(time.time())
CATALOG = (
    FULL_CATALOG.replace("projects = ", "calls = 100, projects = ") + '[quotas]\ncalls = "month"'
)
IDS = ("addons", "late", "paused", "held", "free")
BY_SALES = {"reason": "deal", "actor": "sales"}

USE_THE_CLIENT = """
import sys
from entitlements import client as module

url, key, tree = sys.argv[1:]
assert module.__file__.startswith(tree)
clients = module.EntitlementsClient(endpoint_url=url), module.EntitlementsClient.over_http(url, key)
for id, client in zip(("by_invoke", "by_http"), clients):
    assert client.register(id).effective_plan == "free"
    assert client.get_many([id, "nobody"]).missing == ["nobody"]
    assert [plan.name for plan in client.catalog().plans] == ["free", "pro", "team"]
    assert client.checkout(id, "pro", success_url="https://a.example").kind == "checkout"
    assert client.portal(id, "https://a.example").kind == "portal"
    assert client.sync(id).plan == "free"
    with client.claiming(id, "seats", "ann"):
        assert not client.claim(id, "seats", "bob")
    assert client.release(id, "seats", "ann").used == 0
    assert client.set_claims(id, "seats", ["a", "b"]).used == 2
    assert client.refund(id, "api_calls", client.consume(id, "api_calls").key).used == 0
    assert client.status(id)["seats"].remaining == 0
    try:
        client.require(id, "sso")
    except module.NotEntitled as refusal:
        print(*refusal.plans)
"""


@pytest.fixture
def today(make_stack, postgres, new_database, aws, tmp_path):
    (tmp_path / "catalog.toml").write_text(CATALOG)
    url = postgres.url(new_database("template0"))
    return make_stack(DATABASE_URL=url, CATALOG_PATH=str(tmp_path / "catalog.toml"))


@pytest.fixture
def released(released_tree, today):
    with released_stack(released_tree, today.environ) as stack:
        stack.admin("migrate")
        yield stack


def fill(stack):
    """Store data of every optional part, and return an API key."""
    for id in IDS:
        stack.register(id, f"cus_{id}")
    addons, late, paused = (sub(id=f"sub_{id}", customer=f"cus_{id}") for id in IDS[:3])
    bought = sub(items=[item(seats=3), item("storage", 2)], billing_cycle_anchor=NOW - 5 * DAY)
    void = {"pause_collection": {"behavior": "void"}}
    outcomes(
        stack,
        updated(bought | {"id": addons["id"], "customer": addons["customer"]}),
        updated(late | {"status": "past_due"}, NOW - DAY, was=late),
        updated(paused | void, was=paused | {"pause_collection": None}),
    )
    stack.admin("override", organization_id="addons", limit="seats", value=9, **BY_SALES)
    stack.admin("hold", organization_id="held", expires_at=iso(NOW + 2 * DAY), **BY_SALES)
    for id in ("addons", "free"):
        stack.usage("claim", id, name="seats", key="ann", attempt="first")
        stack.usage("claim", id, name="projects", key="p", expires_at=iso(NOW + DAY))
        stack.usage("consume", id, name="calls", key="k", amount=7)
    return stack.admin("create_key", name="app", scopes=["read"])["key"]


def answers(stack, key):
    request = http_event("GET", "/v1/organizations/addons", {"Authorization": f"Bearer {key}"})
    return [
        json.loads(stack.functions["api"](request)["body"]),
        *(stack.admin("explain", organization_id=id) for id in IDS),
        *(stack.usage("status", id) for id in IDS),
    ]


def carry_on(stack):
    for id in ("addons", "free"):
        assert stack.usage("consume", id, name="calls", key="k", amount=7)["used"] == 7
        assert stack.usage("consume", id, name="calls", key="new")["used"] == 8
        assert stack.usage("refund", id, name="calls", key="k")["used"] == 1
        assert stack.usage("release", id, name="seats", key="ann", attempt="first")["used"] == 0


def test_todays_code_carries_on_with_all_that_the_release_stored(released, today):
    key = fill(released)
    before = answers(released, key)
    assert before[0]["addons"] == {"storage": 2}
    today.admin("migrate")
    assert today.admin("sweep")["ended"] == 0
    assert within(answers(today, key), before) == before == answers(released, key)
    carry_on(today)
    today.frozen_at = NOW + 7 * DAY
    assert today.admin("sweep")["ended"] == 2  # the hold and the grace


def test_the_release_carries_on_with_all_that_todays_code_stored(released, today):
    today.admin("migrate")
    key = fill(today)
    before = answers(today, key)
    old = answers(released, key)
    assert within(before, old) == old
    carry_on(released)
    assert [today.usage("status", id)["usage"]["calls"]["used"] for id in ("addons", "free")] == [
        1,
        1,
    ]


def test_ends_that_the_release_stores_after_a_rollback_are_audited(released, today):
    today.admin("migrate")
    fill(released)
    today.frozen_at = NOW + 7 * DAY
    assert today.admin("sweep")["ended"] == 2


def test_an_end_that_the_release_has_audited_is_not_audited_again(released, today):
    today.admin("migrate")
    today.register(ORG)
    today.admin("hold", organization_id=ORG, expires_at=iso(time.time() + 2), **BY_SALES)
    eventually(lambda: not today.read(ORG)["on_hold"])
    assert [stack.admin("sweep")["ended"] for stack in (released, today)] == [1, 0]


def test_its_client_works_over_invoke_and_http(released_tree, stack, url):
    stack.stripe.sell(stack.catalog)
    scopes = ["read", "register", "usage", "billing"]
    key = stack.admin("create_key", name="old", scopes=scopes)["key"]
    program = python_of(released_tree, "-c", USE_THE_CLIENT, url, key, released_tree)
    assert subprocess.check_output(**program).split() == ["team", "team"]


def test_an_end_that_changed_nothing_is_not_judged_by_what_the_release_wrote_later(released, today):
    today.admin("migrate")
    today.register(ORG, "cus_1")
    today.deliver(updated(sub(plan="team")))
    expires_at = int(time.time()) + 2
    today.admin("grant", organization_id=ORG, plan="team", expires_at=iso(expires_at), **BY_SALES)
    eventually(lambda: time.time() > expires_at)
    released.deliver(updated(sub("canceled", plan="team"), NOW))
    assert today.admin("sweep")["ended"] == 0


@pytest.fixture
def new(today):
    with with_catalog(today, CATALOG + ONE_TIME.replace("api_calls", "calls")) as selling:
        yield selling


def test_purchases_give_nothing_after_a_rollback_and_come_back_whole(released, new):
    new.admin("migrate")
    new.register(ORG, "cus_1")
    refunded, _ = bought(new, "founder"), bought(new, "lifetime", "pack")
    new.admin("reconcile", background=True)
    calls = {"name": "calls", "amount": 130}
    assert new.usage("consume", ORG, **calls, key="k")["credits"] == 470
    assert new.usage("consume", ORG, **calls, key="kept")["credits"] == 340

    released.admin("migrate")
    assert released.read(ORG)["effective_plan"] == "free"
    assert not released.usage("consume", ORG, **calls, key="old")["allowed"]
    assert released.usage("refund", ORG, name="calls", key="k")["used"] == 0
    assert set(outcomes(released, *refunded.refund())) == {"ignored"}
    released.admin("remove", organization_id=ORG)
    released.register("heir", "cus_1")
    assert released.admin("sweep")["problems"] == []

    new.admin("migrate")
    new.admin("reconcile", background=True)
    assert new.read("heir")["effective_plan"] == "pro"
    assert new.usage("status", "heir")["usage"]["calls"]["credits"] == 370
