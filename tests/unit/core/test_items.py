"""What a subscription's items give beside its plan, and when a price may be unknown."""

import pytest

from entitlements.core.account import projected
from entitlements.core.catalog import Entry
from entitlements.core.projection import matched_items, plan_item, project
from entitlements.core.unmatched import unmatched_error, unmatched_prices
from entitlements.errors import TruncatedItems, UnknownPlan
from entitlements_tools.stripe_simulator.objects import embedded, price
from tests.support.rules import CATALOG, catalog_of, record_after, shaped
from tests.support.stripe_events import FULL_CATALOG, PERIOD_END, T0, item, sub, updated

VOID = {"behavior": "void"}
TEN_UNKNOWN = [item(f"other{n}") for n in range(10)]


def with_items(*items):
    return project(shaped(sub(items=list(items))), CATALOG, None, {})


def after(*states, catalog=CATALOG):
    """Project the last state, with the matches that the earlier ones have left."""
    events = [updated(state, T0 + n) for n, state in enumerate(states)]
    return projected(
        record_after(*events[-1:], stored=record_after(*events[:-1]), catalog=catalog), catalog
    )


def without_its_key(name, units=1):
    return item(name, units) | {"price": price(None, f"price_sim_{name}_monthly")}


@pytest.mark.parametrize("order", [1, -1])
def test_seats_are_the_largest_quantity_among_the_plans_items(order):
    found = with_items(*[item("pro", 2), item("pro_user", 9)][::order])
    assert (found.entitlement.seats, found.plans) == (9, {"pro": 9})


@pytest.mark.parametrize("order", [1, -1])
def test_of_items_with_one_quantity_the_latest_period_end_is_the_rows(order):
    found = with_items(*[item("pro", 1, PERIOD_END + 5), item("pro_user")][::order])
    assert found.entitlement.current_period_end.timestamp() == PERIOD_END + 5


@pytest.mark.parametrize("order", [1, -1])
def test_a_licensed_item_gives_the_seats_before_a_metered_one_even_if_it_has_none(order):
    assert with_items(*[item("pro_user", None), item("pro", 0)][::order]).entitlement.seats == 0


def test_a_lower_plan_on_the_same_subscription_keeps_its_own_quantity():
    found = with_items(item("pro", 7), item("pro_user", 3), item("team", 2))
    assert (found.plans, found.addons) == ({"pro": 7, "team": 2}, {})


@pytest.mark.parametrize(
    ("quantities", "units"),
    [((2, 3), 5), ((2, None), 2), ((None, 2), 2), ((None, None), 1), ((0,), 0)],
)
def test_an_add_ons_items_are_summed_and_a_metered_one_counts_only_alone(quantities, units):
    assert with_items(*(item("storage", n) for n in quantities)).addons == {"storage": units}


@pytest.mark.parametrize(("name", "addons"), [("storage", {"storage": 1}), ("consulting", {})])
def test_add_ons_and_ignored_items_need_no_plan(name, addons):
    found = with_items(item(name))
    assert (found.entitlement, found.plans, found.addons) == (None, {}, addons)


def test_an_unknown_price_needs_a_plan_beside_it():
    assert with_items(item("gold"), item("pro")).entitlement.plan == "pro"
    with pytest.raises(UnknownPlan, match="gold_monthly"):
        with_items(item("gold"), item("storage"))


def test_a_subscription_without_items_has_no_plan():
    with pytest.raises(UnknownPlan, match="no items"):
        with_items()


def test_add_ons_are_not_enough_if_the_event_left_items_out():
    cut_short = embedded(sub(items=[item("storage")] * 10 + [item("pro")]))
    assert isinstance(after(cut_short).error, TruncatedItems)


@pytest.mark.parametrize("name", ["pro", "storage"])
def test_a_price_that_loses_its_lookup_key_keeps_its_meaning(name):
    blanked = [sub(items=[without_its_key(name, units)]) for units in (2, 3)]
    purchase = after(sub(plan=name), *blanked).purchase
    assert purchase.plans | purchase.addons == {name: 3}


def test_the_lost_lookup_key_follows_the_catalog():
    moved = catalog_of('[plans.free]\n[plans.pro]\n[plans.max]\nlookup_keys = ["pro_monthly"]')
    blanked = sub(items=[without_its_key("pro")])
    assert after(sub(), blanked, blanked, catalog=moved).entitlement.plan == "max"


def test_a_price_that_has_left_the_catalog_keeps_its_plan_under_todays_name():
    renamed = catalog_of('[plans.free]\n[plans.plus]\nrenamed_from = ["pro"]')
    assert after(sub(), sub(seats=2), catalog=renamed).entitlement.plan == "plus"
    assert after(sub(), sub("unpaid", plan="gold"), catalog=renamed).entitlement.plan == "plus"


@pytest.mark.parametrize("items", [{"plan": "gold"}, {"items": []}], ids=["unknown", "none"])
@pytest.mark.parametrize(
    "state", [{"status": "unpaid"}, {"status": "past_due"}, {"pause_collection": VOID}]
)
def test_a_state_that_takes_access_away_or_starts_a_clock_needs_no_known_price(items, state):
    assert isinstance(after(sub(), sub(**items)).error, UnknownPlan)
    assert after(sub(), sub(**items) | state).entitlement.plan == "pro"


@pytest.mark.parametrize("clock", [{"status": "past_due"}, {"pause_collection": VOID}])
def test_nor_does_one_that_stops_a_clock(clock):
    assert after(sub() | clock, sub(plan="gold")).entitlement.status == "active"


def test_on_an_unknown_price_the_row_has_that_items_period():
    items = [item("storage"), item("gold", 1, PERIOD_END + 5)]
    found = after(sub(), sub("unpaid", items=items)).entitlement
    assert found.current_period_end.timestamp() == PERIOD_END + 5


def test_a_grace_does_not_start_on_an_event_that_may_have_left_the_plan_out():
    items = [*TEN_UNKNOWN, item("team")]
    assert isinstance(after(sub(), embedded(sub("past_due", items=items))).error, TruncatedItems)
    assert after(sub(), embedded(sub("unpaid", items=items))).error is None


def test_without_any_known_price_even_a_loss_of_access_fails():
    assert isinstance(after(sub("unpaid", plan="gold")).error, UnknownPlan)


def test_the_loss_of_an_add_on_applies_on_an_unknown_price_and_its_match_is_remembered():
    found = after(sub(plan="storage"), sub("unpaid", plan="gold"))
    assert (found.error, found.purchase.is_active) == (None, False)
    assert list(found.record.other_matches) == ["price_sim_storage_monthly"]


@pytest.mark.parametrize(
    ("name", "is_planless"), [("pro", False), ("gold", False), ("storage", True)]
)
def test_an_ended_subscription_needs_no_known_price_and_only_notes_if_it_had_a_plan(
    name, is_planless
):
    found = after(sub("canceled", plan=name))
    assert (found.error, found.purchase, found.record.is_planless) == (None, None, is_planless)


def test_billing_learns_what_each_price_stands_for_and_which_gives_the_plan():
    record = after(sub(items=[item("storage"), item("pro")])).record
    blanked = shaped(sub(items=[without_its_key("storage"), without_its_key("pro"), item("gold")]))
    entries, id = matched_items(blanked, CATALOG, record.match, record.other_matches)
    assert list(entries.values()) == [Entry("addons", "storage"), Entry("plans", "pro")]
    assert id == "price_sim_pro_monthly"
    assert plan_item(blanked, CATALOG, record.match) == (blanked.items.data[1], record.match)
    with pytest.raises(UnknownPlan):
        plan_item(blanked, CATALOG, None)


def test_only_a_price_that_the_catalog_lacks_is_reported():
    known = [item("pro"), item("storage"), item("consulting"), item("pro_user")]
    assert unmatched_error(after(sub(items=known)).record, CATALOG) is None
    error = unmatched_error(after(sub(items=[*known, item("backup")])).record, CATALOG)
    assert ("backup_monthly" in str(error), "pro_monthly" in str(error)) == (True, False)
    assert unmatched_prices(after(sub("canceled", plan="backup")).record, CATALOG) == []


def test_so_is_one_that_has_left_the_add_ons_or_ignore():
    record = after(sub(items=[item("pro"), item("storage"), item("consulting")])).record
    prices = unmatched_prices(record, catalog_of(FULL_CATALOG.partition("[addons")[0]))
    assert [each.lookup_key for each in prices] == ["storage_monthly", "consulting_monthly"]


def test_so_is_a_plan_that_no_item_gives_any_more():
    record = after(sub(), sub("unpaid", items=[])).record
    assert "last known plan" in str(unmatched_error(record, CATALOG))


def test_an_ignored_price_is_not_reported_however_the_catalog_names_it():
    for key in ('prices = ["price_sim_other_monthly"]', 'lookup_keys = ["other_monthly"]'):
        catalog = catalog_of(FULL_CATALOG + key)
        record = after(sub(items=[item(), item("other")]), catalog=catalog).record
        assert unmatched_prices(record, catalog) == []


def test_a_running_subscription_notes_whether_it_has_a_plan():
    assert [after(sub(plan=name)).record.is_planless for name in ("pro", "storage")] == [
        False,
        True,
    ]
