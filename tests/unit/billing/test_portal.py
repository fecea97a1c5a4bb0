"""Which orders Stripe's portal can carry out, and the reason for each that it cannot."""

import pytest

from entitlements.billing.changes.rules import Subscriber, portal_change
from entitlements.billing.messages import Checkout
from entitlements.billing.running import as_running
from tests.support.orders import CATALOG, facts, prices_of, running
from tests.support.rules import catalog_of, record_after, shaped
from tests.support.stripe_events import FULL_CATALOG, PERIOD_END, T0, item, sub, updated


def change(*subscriptions, prices_of=prices_of, known=None, catalog=CATALOG, **order):
    order = Checkout(action="checkout", organization_id="a", success_url="http://a", **order)
    return portal_change(order, Subscriber(subscriptions), known or facts(), prices_of, catalog, T0)


@pytest.mark.parametrize("fields", [{}, {"status": "trialing"}])
def test_it_confirms_a_change_to_the_only_item(fields):
    (wanted,) = change(running(**fields), plan="team", quantity=5).items
    assert (wanted.id, wanted.price_id, wanted.quantity) == (item()["id"], "team month usd", 5)


@pytest.mark.parametrize(
    ("reason", "fields"),
    [
        ("several_items", {"items": [item(), item("extra")]}),
        ("no_change", {"plan": "team"}),
        ("payment_failed", {"status": "past_due"}),
        ("payment_failed", {"status": "unpaid"}),
        ("payment_pending", {"status": "incomplete"}),
        ("paused", {"status": "paused"}),
        ("custom_items", {"plan": "gold"}),
        ("metered", {"items": [item(seats=None) | {"quantity": 1}]}),
        ("invoiced", {"collection_method": "send_invoice"}),
        ("scheduled", {"schedule": "sub_sched_1"}),
    ],
)
def test_what_it_cannot_confirm_has_a_reason(reason, fields):
    assert change(running(**fields), plan="team") == reason


def test_it_does_not_choose_among_several_subscriptions():
    assert change(running(), running(id="sub_B"), plan="team") == "several_subscriptions"


def test_it_does_not_move_a_subscriber_to_a_metered_price():
    def metered(entry):
        return [each._replace(is_metered=True) for each in prices_of(entry)]

    assert change(running(), prices_of=metered, plan="team") == "metered"


def test_it_neither_adds_nor_removes_an_add_on():
    assert change(running(), addons={"storage": 1}) == "several_items"
    assert (
        change(running(items=[item(), item("storage")]), addons={"storage": 0}) == "several_items"
    )


@pytest.mark.parametrize("ending", [{"cancel_at": PERIOD_END}, {"cancel_at_period_end": True}])
def test_a_year_is_not_sold_on_a_subscription_that_ends_this_month(ending):
    assert change(running(**ending), interval="year") == "set_to_cancel"
    assert change(running(), interval="year").interval == "year"


def test_a_price_that_has_lost_its_lookup_key_is_known_by_its_stored_match():
    blanked = sub(items=[item() | {"price": item()["price"] | {"lookup_key": None}}])
    known = as_running(blanked, shaped(blanked), record_after(updated(sub())), CATALOG, T0)
    assert [(each.price_id, each.quantity) for each in change(known, quantity=2).items] == [
        ("price_sim_pro_monthly", 2)
    ]


def test_it_offers_no_page_that_breaks_our_own_rules():
    assert change(running(seats=3), known=facts(seats=3), quantity=2) == "over_limit"
    assert change(running(seats=3), known=facts(seats=3), quantity=2, allow_over_limit=True).items
    waiting = catalog_of(FULL_CATALOG + '[billing]\ndowngrades = "period_end"')
    assert change(running(seats=3), catalog=waiting, quantity=2) == "not_in_portal"
    assert change(running(seats=3), catalog=waiting, quantity=4).items
