"""Purchases follow their customer's link, and reconcile finds what no event has brought."""

from itertools import count
from random import Random

import pytest

from entitlements.operations import reconcile_purchases
from entitlements.purchases import fetching, recording, rules, writing
from entitlements_tools.histories.purchase_trial import PurchaseTrial, selling_once
from tests.support.purchases import BY_SUPPORT, SELLING, Sale, bought, credits_of, spend
from tests.support.races import race
from tests.support.stripe_events import CUSTOMER, DAY, ORG, outcomes, row, sub


def nightly(stack):
    stack.stripe.calls.clear()
    return stack.admin("reconcile", background=True)


def test_a_purchase_outlives_remove_and_revoke_and_moves_with_what_was_spent(stack, actions, sql):
    sale = bought(stack, "pack", "short", "lifetime")
    stack.admin("credit", organization_id=ORG, name="api_calls", amount=7, **BY_SUPPORT)
    short, *_ = stack.admin("explain", organization_id=ORG)["credits"]
    stack.admin("revoke_credit", organization_id=ORG, id=short["id"])
    spend(stack, 10_100)
    stack.admin("remove", organization_id=ORG, forget_subscriptions=True)
    assert stack.register("heir", CUSTOMER)["effective_plan"] == "pro"
    outcomes(stack, *sale.dispute(), *sale.close_dispute("won"))
    stack.admin("reconcile")
    assert (credits_of(stack, "heir"), actions().count("purchase.moved")) == (400, 6)
    assert sql("SELECT FROM credits WHERE actor IS NOT NULL") == []


@pytest.mark.parametrize("job", ["sweep", "reconcile"])
def test_links_that_were_swapped_behind_our_back_are_followed(stack, sql, job):
    stack.register("other", "cus_2")
    bought(stack, "lifetime")
    bought(stack, "pack", customer="cus_2")
    sql("UPDATE organizations SET stripe_customer_id = NULL")
    for id, customer in ((ORG, "cus_2"), ("other", CUSTOMER)):
        sql("UPDATE organizations SET stripe_customer_id = %s WHERE id = %s", customer, id)
    sql("DELETE FROM pending_links")  # as an earlier release would
    assert stack.admin(job)["problems"] == []
    assert (row(stack, "effective_plan"), credits_of(stack)) == ("free", 500)
    assert (stack.read("other")["effective_plan"], sql("TABLE pending_purchases")) == ("pro", [])


def test_a_link_and_a_first_fetch_at_once_lose_nothing(stack, sql):
    sale = Sale(stack.stripe, "lifetime", customer="cus_2")
    _, answer = race(
        sql,
        "purchases",
        lambda: stack.deliver(*sale.events),
        lambda: stack.register("new", "cus_2"),
    )
    assert answer["effective_plan"] == "pro"


def test_earlier_buyers_get_their_plan_and_no_second_pack(stack, use_catalog, run, monkeypatch):
    monkeypatch.setattr(fetching, "SESSIONS_PER_PAGE", 2)
    stack.stripe.frozen_at = 1_500_000_000
    for name in ("lifetime", "pack", "pack"):
        Sale(stack.stripe, name)
    Sale(stack.stripe, "founder").refund()
    stack.stripe.frozen_at = None
    Sale(stack.stripe, "short")
    assert "lifetime: none -> paid" in run("reconcile", "--dry-run", exits=3)
    assert row(stack, "effective_plan") == "free"
    assert [run("reconcile", "--json")["drifted"] for _ in range(2)] == [5, 0]
    assert (row(stack, "effective_plan"), credits_of(stack)) == ("pro", 50)
    assert "it was paid before its `credits_from`" in run("explain", CUSTOMER)
    use_catalog(SELLING.replace("2020-01-01", "2017-01-01"))
    nightly(stack)
    assert credits_of(stack) == 1050


def test_the_nightly_run_finds_lost_events_and_leaves_old_purchases_alone(stack):
    refunded, disputed, _ = (bought(stack, name) for name in ("founder", "pack", "short"))
    pending = bought(stack, "pack", is_delayed=True)
    assert nightly(stack)["checked"] == 4
    refunded.refund(), disputed.dispute(), Sale(stack.stripe, "lifetime")
    stack.stripe.events.remove(*pending.finish_delayed_payment())
    assert nightly(stack)["drifted"] == 4
    assert (row(stack, "effective_plan"), credits_of(stack)) == ("pro", 550)
    nightly(stack)
    assert list(stack.stripe.calls) == ["/v1/subscriptions", "/v1/events"]


def test_once_stripe_has_forgotten_its_events_all_sessions_are_checked(stack):
    sale = bought(stack, "lifetime")
    nightly(stack)
    sale.refund()
    stack.stripe.events.clear()
    stack.frozen_at = stack.stripe.now() + 30 * DAY
    assert (nightly(stack)["drifted"], row(stack, "effective_plan")) == (1, "free")


def test_the_next_night_comes_back_to_what_has_failed(stack, monkeypatch):
    monkeypatch.setattr(reconcile_purchases, "OVERLAP_SECONDS", 0)
    nightly(stack)
    Sale(stack.stripe, "lifetime")
    stack.stripe.forbidden, stack.frozen_at = ("GET /v1/checkout",), stack.stripe.now() + DAY
    assert len(nightly(stack)["problems"]) == 1
    stack.stripe.forbidden = ()
    nightly(stack)
    assert (row(stack, "effective_plan"), stack.admin("failures")["count"]) == ("pro", 0)


def test_a_key_that_cannot_list_sessions_still_reconciles_subscriptions(stack, run):
    stack.stripe.put(sub(), 1)
    stack.stripe.forbidden = ("GET /v1/checkout",)
    assert "may not read /v1/checkout/sessions" in run("reconcile", exits=3)
    assert row(stack, "plan") == "pro"


@pytest.fixture
def trial(stack):
    names = (f"n{number}" for number in count())
    with selling_once(stack) as selling:
        yield lambda seed: PurchaseTrial(selling, Random(seed), next(names)).run()


def test_random_histories_end_right_and_audit_each_change_once(trial, logs):
    assert {trial(seed) for seed in range(20)} == {(True, True)}
    assert any(each.get("error") == "database_unavailable" for each in logs)


@pytest.mark.parametrize(
    ("module", "name", "instead"),
    [
        (recording.store, "revision", lambda *_: 0),
        (rules.Sale, "amount_refunded", 0),
        (writing.store, "to_move", lambda *_: []),
        (reconcile_purchases.PurchasesCheck, "step", lambda *_: None),
    ],
    ids=["the guard against a slow fetch", "refunds", "moving", "reconcile"],
)
def test_some_history_ends_wrong_without(trial, monkeypatch, module, name, instead):
    monkeypatch.setattr(module, name, instead)
    assert any(trial(seed) != (True, True) for seed in range(400))
