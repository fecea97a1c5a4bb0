"""Purchases, credits and history are the same on the fake, over Invoke and over HTTP."""

from datetime import UTC, datetime, timedelta

import pytest

from entitlements.client import InvalidRequest
from tests.support.purchases import SELLING
from tests.support.worlds import DONE, ID


@pytest.fixture
def shop(world, tmp_path):
    (tmp_path / "selling.toml").write_text(SELLING)
    world.use_catalog(tmp_path / "selling.toml")
    return world


def buy(shop, name, **more):
    shop.pay(shop.client.buy(ID, name, success_url=DONE, **more))


def spend(shop, amount, key=None, **more):
    answer = shop.client.consume(ID, "api_calls", key, amount, **more)
    return answer.allowed, answer.used, answer.credits, answer.remaining


def periods(shop):
    return [(each.used, each.from_credits) for each in shop.client.history(ID, "api_calls")]


def test_the_catalog_and_the_prices_list_it(shop):
    offers, prices = shop.client.catalog().one_time, shop.client.prices().one_time
    assert [(e.name, e.plan, e.credits) for e in offers[1:3]] == [
        ("founder", "team", {}),
        ("pack", None, {"api_calls": 500}),
    ]
    assert [(each.interval, each.unit_amount) for each in prices["pack"]] == [("once", 1000)]


def test_a_plan_is_sold_only_above_an_owned_one(shop):
    client = shop.client
    buy(shop, "lifetime")
    assert (client.get(ID).effective_plan, client.get(ID).plan) == ("pro", "free")
    for order in (client.buy, "lifetime"), (client.checkout, "pro"):
        with pytest.raises(InvalidRequest, match="owns pro for good"):
            order[0](ID, order[1], success_url=DONE)
    shop.pay(client.checkout(ID, "team", success_url=DONE))
    with pytest.raises(InvalidRequest, match="owns pro for good"):
        client.preview(ID, "pro")
    assert client.preview(ID, "pro", quantity=3).limits["seats"] == 3
    client.cancel(ID, now=True)
    assert client.get(ID).effective_plan == "pro"


def test_a_bad_order_is_refused(shop):
    for name, more, words in (
        ("pro", {}, "name: should be one of lifetime, founder"),
        ("lifetime", {"quantity": 2}, "bought only once"),
        ("pack", {"quantity": 11}, "quantity: 11 is more than"),
        ("pack", {"options": {"subscription_data": {}}}, "not for one payment"),
    ):
        with pytest.raises(InvalidRequest, match=words):
            shop.client.buy(ID, name, success_url=DONE, **more)


def test_the_allowance_goes_first_and_then_what_expires_soonest(shop):
    buy(shop, "pack", quantity=2), buy(shop, "short")
    assert spend(shop, 90) == (True, 90, 1050, 1060)
    assert spend(shop, 1061) == (False, 90, 1050, 1060)
    assert spend(shop, 40, "k") == (True, 100, 1020, 1020)
    assert shop.client.consume(ID, "api_calls", "k", 40).repeated
    shop.pass_days(11)
    # The units return to credits that have expired.
    assert shop.client.refund(ID, "api_calls", "k").credits == 1000


def test_a_change_of_plan_neither_costs_nor_restores_a_credit(shop):
    shop.credit(30)
    assert spend(shop, 110) == (True, 100, 20, 20)
    shop.grant("pro")
    assert spend(shop, 1) == (True, 101, 20, 9919)


def test_on_hold_credits_are_kept_but_cannot_be_spent(shop):
    shop.credit(30, datetime.now(UTC) + timedelta(days=1))
    shop.hold()
    assert spend(shop, 101) == (False, 0, 30, 100)
    assert spend(shop, 101, allow_over_limit=True) == (True, 101, 30, 0)
    assert shop.client.status(ID)["api_calls"].remaining == 0


def test_work_that_has_happened_takes_the_credits_and_leaves_no_debt(shop):
    shop.credit(30)
    assert spend(shop, 200, "k", allow_over_limit=True) == (True, 170, 0, 0)
    shop.pass_days(32)
    assert periods(shop) == [(0, 0), (170, 30)]
    assert spend(shop, 100) == (True, 100, 0, 0)
    assert periods(shop) == [(100, 0), (170, 30)]
    assert shop.client.refund(ID, "api_calls", "k").remaining == 30
    assert periods(shop) == [(100, 0)]
