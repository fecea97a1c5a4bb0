"""What an order does not name stays as it is."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from entitlements.billing.messages import Order, Selection
from entitlements.billing.orders import Wanted, clash, items_for, ordered
from entitlements.billing.running import Item, Running
from entitlements.core.catalog import Entry
from entitlements.errors import InvalidRequest
from tests.support.orders import CATALOG, prices_of

PLANS, ADDONS, INTERVALS = ("pro", "team", "flat"), ("storage", "support"), ("month", "year")


def subscription(plan, interval="month", quantity=1, currency="usd", addons=None, others=()):
    """Make a subscription whose prices are all old ones, which are no longer sold."""
    bought = {Entry("plans", plan): quantity}
    bought |= {Entry("addons", name): units for name, units in (addons or {}).items()}
    items = [Item(f"si_{e.name}", f"old {e.name}", e, interval, n) for e, n in bought.items()]
    items += [Item(f"si_{n}", f"other {n}", entry, interval, 1) for n, entry in enumerate(others)]
    return Running("sub", "active", currency, items, items[0], 0, 0, 1000, 1000)


def wanted(running, **order):
    found = items_for(Selection(**order), running, prices_of, CATALOG)
    return [(i.price_id, i.quantity) for i in found.items] if isinstance(found, Wanted) else found


quantities = st.integers(1, 3)
subscriptions = st.builds(
    subscription,
    st.sampled_from(PLANS),
    st.sampled_from(INTERVALS),
    quantities,
    st.sampled_from(["usd", "eur"]),
    st.dictionaries(st.sampled_from(ADDONS), quantities),
    st.lists(st.sampled_from([None, Entry("ignore")]), max_size=1),
)
orders = st.builds(
    Selection,
    plan=st.none() | st.sampled_from(PLANS),
    interval=st.none() | st.sampled_from(INTERVALS),
    quantity=st.none() | quantities,
    addons=st.dictionaries(st.sampled_from(ADDONS), st.integers(0, 3)),
)


@settings(max_examples=200)
@given(running=subscriptions, order=orders)
def test_an_order_changes_what_it_names_and_nothing_else(running, order):
    found, old = items_for(order, running, prices_of, CATALOG), running.plan_item
    interval = order.interval or old.interval
    strangers = [each for each in running.items if each.price_id.startswith("other")]
    if strangers and interval != old.interval:
        assert found == "custom_items"
        return
    items = running.items if found == "no_change" else found.items
    assert (found == "no_change") == (items == running.items)

    plan = items[0]
    assert (plan.id, plan.entry.name) == (old.id, order.plan or old.entry.name)
    becomes_flat = plan.entry.name == "flat" != old.entry.name
    assert plan.quantity == (order.quantity or (1 if becomes_flat else old.quantity))
    before = {each.entry.name: each for each in running.items[1:] if each not in strangers}
    addons = {name: each.quantity for name, each in before.items()} | order.addons
    assert {i.entry.name: i.quantity for i in items[1:] if i not in strangers} == {
        name: units for name, units in addons.items() if units
    }
    assert [each for each in items if each in strangers] == strangers
    for each in (item for item in items if item not in strangers):
        name = each.entry.name
        stays = interval == old.interval and (name in before or each.entry == old.entry)
        assert each.price_id == (
            f"old {name}" if stays else f"{name} {interval} {running.currency}"
        )

    again = running._replace(items=items, plan_item=plan)
    assert items_for(order, again, prices_of, CATALOG) == "no_change"


def test_a_new_subscription_is_monthly_and_its_add_ons_follow_its_currency():
    order = Selection(plan="pro", quantity=3, currency="eur", addons={"storage": 2, "support": 0})
    items = [
        Item(None, "pro month eur", Entry("plans", "pro"), "month", 3),
        Item(None, "storage month eur", Entry("addons", "storage"), "month", 2),
    ]
    assert items_for(order, None, prices_of, CATALOG) == Wanted(items, "eur", "month")


def test_a_yearly_customer_who_adds_a_seat_stays_yearly_and_on_their_price():
    assert wanted(subscription("pro", "year", 5), plan="pro", quantity=6) == [("old pro", 6)]


def test_eight_seats_become_one_flat_plan():
    assert wanted(subscription("pro", quantity=8), plan="flat") == [("flat month usd", 1)]


def test_a_quarterly_customer_is_not_moved_to_another_interval():
    with pytest.raises(InvalidRequest, match="no active every-3 months USD price"):
        wanted(subscription("pro", "3 months"), plan="team")


def test_a_plan_of_several_items_takes_a_quantity_but_no_other_plan():
    running = subscription("pro", quantity=9, others=[Entry("plans", "pro")])
    assert wanted(running, quantity=10) == [("old pro", 10), ("other 0", 1)]
    assert wanted(running, plan="team") == wanted(running, interval="year") == "custom_items"


def test_a_quantity_carries_over_from_a_flat_plan():
    assert wanted(subscription("flat", quantity=3), plan="pro") == [("pro month usd", 3)]
    assert wanted(subscription("retired", quantity=3), plan="flat") == [("flat month usd", 3)]


def test_an_add_on_on_another_interval_stays_on_it_unless_the_order_names_a_new_one():
    running = subscription("pro", "year")
    running.items.append(Item("si_9", "old storage", Entry("addons", "storage"), "month", 1))
    assert wanted(running, quantity=2) == [("old pro", 2), ("old storage", 1)]
    assert wanted(running, interval="month") == [("pro month usd", 1), ("old storage", 1)]


def test_a_subscription_keeps_its_currency():
    assert wanted(subscription("pro"), quantity=2, currency="eur") == "other_currency"
    assert wanted(subscription("pro"), quantity=2, currency="usd") == [("old pro", 2)]


def test_a_plan_that_it_also_has_as_a_second_item_is_not_bought_again():
    assert (
        wanted(subscription("team", others=[Entry("plans", "pro")]), plan="pro") == "custom_items"
    )


def test_an_add_on_of_several_items_can_only_be_removed():
    running = subscription("pro", addons={"storage": 1}, others=[Entry("addons", "storage")])
    assert wanted(running, addons={"storage": 2}) == "custom_items"
    assert wanted(running, addons={"storage": 0}) == [("old pro", 1)]


def test_a_metered_price_takes_no_quantity():
    assert wanted(subscription("pro"), addons={"calls": 1})[1] == ("calls month usd", None)
    for running in (subscription("pro"), subscription("pro", addons={"calls": None})):
        with pytest.raises(InvalidRequest, match=r"addons\.calls has a metered price"):
            wanted(running, addons={"calls": 2})


@pytest.mark.parametrize(
    ("order", "complaint"),
    [
        ({}, "plan: is required"),
        ({"plan": "gold"}, r"no \[plans.gold\]. Its plans are: free, pro"),
        ({"plan": "pro", "addons": {"pro": 0}}, "Its addons are: storage, support"),
        ({"plan": "free"}, "not for sale.*cancel in the portal"),
        ({"plan": "retired"}, "plans.retired is not for sale.*in the catalog.$"),
    ],
)
def test_an_order_that_nobody_could_buy_is_refused_by_name(order, complaint):
    with pytest.raises(InvalidRequest, match=complaint):
        wanted(None, **order)


def test_a_subscriber_keeps_a_plan_that_is_no_longer_sold():
    assert wanted(subscription("retired"), plan="retired", quantity=2) == [("old retired", 2)]


def test_an_add_on_on_a_subscription_of_its_own_is_not_sold_twice_and_sets_the_currency():
    storage = Item("si_9", "old storage", Entry("addons", "storage"), "month", 1)
    both = (
        subscription("pro", addons={"support": 1}),
        Running("B", "active", "usd", [storage], None, 0, 0, 1000, 1000),
    )
    for order, reason in [
        ({"addons": {"storage": 2}}, "several_subscriptions"),
        ({"plan": "team", "currency": "eur"}, "other_currency"),
        ({"addons": {"support": 2}, "currency": "usd"}, None),
    ]:
        assert clash(Selection(**order), both, CATALOG) == reason


def test_an_order_lists_its_plan_first():
    order = Order(plan="pro", addons={"storage": 2}, success_url="https://app.example")
    assert ordered(CATALOG, order) == [
        (Entry("plans", "pro"), CATALOG.plans["pro"], 1),
        (Entry("addons", "storage"), CATALOG.addons["storage"], 2),
    ]


def test_without_a_quantity_a_new_subscription_has_one():
    assert wanted(None, plan="pro", interval="year", currency="usd") == [("pro year usd", 1)]


def test_what_is_not_for_sale_stays_with_those_who_have_it():
    has_it = subscription("pro", addons={"legacy": 1})
    assert wanted(has_it, addons={"legacy": 3})[1] == ("old legacy", 3)
    assert wanted(has_it, interval="year")[1] == ("legacy year usd", 1)
    for running in (None, subscription("pro")):
        with pytest.raises(
            InvalidRequest, match=r"addons\.legacy is not for sale.*for_sale = false"
        ):
            wanted(running, plan="pro", currency="usd", addons={"legacy": 1})


def test_an_order_may_name_the_max_quantity_and_no_more():
    assert wanted(None, plan="pro", currency="usd", addons={"more_exports": 9})[1][1] == 9
    assert wanted(None, plan="solo", currency="usd", quantity=2) == [("solo month usd", 2)]
    assert wanted(subscription("solo", quantity=5), interval="year") == [("solo year usd", 5)]
    for running, order in [
        (None, {"plan": "pro", "addons": {"more_exports": 10}}),
        (None, {"plan": "solo", "quantity": 3}),
        (subscription("solo"), {"quantity": 3}),
        (subscription("flat", quantity=3), {"plan": "solo"}),
    ]:
        with pytest.raises(InvalidRequest, match="more than the `max_quantity`"):
            wanted(running, **order)
