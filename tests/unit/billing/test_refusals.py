"""Which changes are made through the API, and what they give."""

import pytest

from entitlements.billing.changes import rules
from entitlements.billing.changes.rules import Subscriber, obstacle
from entitlements.core.resolution import Adjustment, Purchase
from entitlements_tools.stripe_simulator.objects import price
from tests.support.orders import CATALOG, facts, preview, prices_of, refusal, running
from tests.support.stripe_events import PERIOD_END, T0, item

PAYER = Subscriber([running()], "card")
WITH_STORAGE = [item(), item("storage")]
ARCHIVED = [item() | {"price": item()["price"] | {"active": False}}]
YEARLY = item() | {
    "price": price("pro_yearly", "price_sim_pro_monthly") | {"lookup_key": "pro_monthly"}
}
DISCOUNTED = item("team", 2) | {"discounts": ["di_1"]}
WAITING_REMOVAL = {"addons": {"storage": 0}, "downgrades": "period_end"}
LAST_PHASE = {"current_phase": {"start_date": T0}, "phases": [{"start_date": T0}]}


def paying(*arguments, **fields):
    return Subscriber([running(*arguments, **fields)], "card")


def offer(state, known=None, **order):
    return rules.effect_of(preview(**order), state, known or facts(), prices_of, CATALOG, T0)


def checked(state, method="card", **order):
    return refusal(lambda: rules.check_effect(Subscriber([state], method), offer(state, **order)))


@pytest.mark.parametrize(
    ("reason", "subscriber"),
    [
        (None, PAYER),
        ("on_hold", PAYER._replace(on_hold=True)),
        ("no_subscription", Subscriber([])),
        ("several_subscriptions", Subscriber([running(), running(id="sub_B")])),
        ("payment_pending", PAYER._replace(owes=True)),
        ("no_payment_method", PAYER._replace(payment_method=None)),
        ("unsupported_payment_method", PAYER._replace(payment_method="sepa_debit")),
    ],
)
def test_a_change_needs_one_subscription_no_debts_and_a_card(reason, subscriber):
    assert refusal(rules.changeable, subscriber, may_charge=True) == reason


@pytest.mark.parametrize(
    ("reason", "fields"),
    [
        ("payment_failed", {"status": "past_due"}),
        ("custom_items", {"plan": "gold"}),
        ("paused", {"pause_collection": {"behavior": "keep_as_draft"}}),
        ("set_to_cancel", {"cancel_at": PERIOD_END + 1}),
        ("set_to_cancel", {"cancel_at_period_end": True}),
        ("managed_payments", {"managed_payments": {"enabled": True}}),
        ("custom_items", {"items": [item() | {"current_trial": {"trial_offer": "to_1"}}]}),
        ("busy", {"now": PERIOD_END - 119}),
        (None, {"now": PERIOD_END - 120}),
    ],
)
def test_a_subscription_that_is_not_the_plain_case_is_refused(reason, fields):
    assert rules.obstacle_in_api(paying(**fields), may_charge=True) == reason


@pytest.mark.parametrize("method", [None, "sepa_debit"])
def test_a_trial_a_removal_and_a_change_that_waits_need_no_card(method):
    assert checked(running("trialing"), method, plan="team") is None
    assert checked(running(items=WITH_STORAGE), method, addons={"storage": 0}) is None
    assert checked(running(seats=2), method, quantity=1, downgrades="period_end") is None
    assert checked(running(seats=2), method, quantity=1).endswith("payment_method")


@pytest.mark.parametrize(
    ("items", "order", "waits"),
    [
        ([item("team")], {"plan": "pro"}, True),
        ([item("team")], {"plan": "pro", "interval": "year"}, True),
        ([item("team")], {"plan": "pro", "quantity": 2}, False),
        ([item("team")], {"plan": "pro", "addons": {"support": 1}}, False),
        ([item(seats=2)], {"quantity": 1}, True),
        ([item(seats=2)], {"quantity": 1, "plan": "team"}, False),
        ([item()], {"quantity": 2}, False),
        ([item()], {"interval": "year"}, False),
        ([YEARLY], {"interval": "month"}, True),
        ([YEARLY], {"interval": "month", "quantity": 2}, False),
        (WITH_STORAGE, {"addons": {"storage": 0}}, True),
        ([item("flat")], {"quantity": 2}, False),
        ([item("flat"), item("support", 2)], {"addons": {"support": 1}}, True),
        ([item("flat", 2), item("support")], {"quantity": 1, "addons": {"support": 2}}, False),
    ],
)
def test_an_order_waits_if_it_lowers_something_and_raises_nothing(items, order, waits):
    assert offer(running(items=items), **order, downgrades="period_end").waits is waits
    assert not offer(running("trialing", items=items), **order, downgrades="period_end").waits
    assert not offer(running(items=items), **order).waits


@pytest.mark.parametrize(
    ("schedule", "reason"),
    [
        (LAST_PHASE | {"end_behavior": "release"}, None),
        (LAST_PHASE | {"end_behavior": "cancel"}, "scheduled"),
        (LAST_PHASE | {"end_behavior": "release", "phases": [{"start_date": T0 + 1}]}, "scheduled"),
        (LAST_PHASE | {"end_behavior": "release", "current_phase": None}, "scheduled"),
    ],
)
def test_a_schedule_stops_a_change_unless_it_has_nothing_left_to_do(schedule, reason):
    assert obstacle(paying(schedule="sub_sched_1", its_schedule=schedule)) == reason


@pytest.mark.parametrize(
    ("items", "order", "reason"),
    [
        (WITH_STORAGE, {"plan": "pro"}, "no_change"),
        (WITH_STORAGE, {"addons": {"calls": 1}}, "metered"),
        (WITH_STORAGE, {"addons": {"storage": 0}, "plan": "team"}, "remove_separately"),
        (WITH_STORAGE, {"addons": {"storage": 0}}, None),
        (ARCHIVED, {"quantity": 2}, "archived_price"),
        (ARCHIVED, {"addons": {"storage": 1}}, None),
        (ARCHIVED, {"plan": "team"}, None),
        ([*ARCHIVED, item("storage")], WAITING_REMOVAL, "archived_price"),
        ([item(seats=2), item("storage")], WAITING_REMOVAL | {"quantity": 1}, None),
        ([YEARLY, item("storage")], WAITING_REMOVAL, "custom_items"),
        ([DISCOUNTED], {"plan": "pro", "downgrades": "period_end"}, "custom_items"),
        ([DISCOUNTED], {"quantity": 1, "downgrades": "period_end"}, None),
    ],
)
def test_an_order_that_stripe_might_not_carry_out_is_refused(items, order, reason):
    assert checked(running(items=items), **order) == reason


def test_a_change_that_waits_cannot_keep_billing_schedules():
    state = running(seats=2, billing_schedules=[{"key": "prepaid"}])
    assert checked(state, quantity=1, downgrades="period_end") == "custom_items"


def test_an_unpaid_change_is_not_offered_on_hold_or_before_a_cancellation():
    assert rules.offers_its_pending_update(running(), on_hold=False)
    assert not rules.offers_its_pending_update(running(), on_hold=True)
    assert not rules.offers_its_pending_update(running(cancel_at=PERIOD_END), on_hold=False)


def test_a_quote_shows_the_answer_when_it_applies_with_all_else_as_it_is():
    purchases = [Purchase("sub_A", True, {"team": 9}), Purchase("sub_B", True, {}, {"storage": 1})]
    state = running(items=[item("pro", 5), item("pro_user", 2), item("storage", 4)])
    known = facts(*purchases, adjustments=[Adjustment("feature", "sso", True, T0 + 1)])
    now, later = (
        offer(state, known, quantity=4, downgrades=d).answer for d in ("now", "period_end")
    )
    assert (now["features"], now["limits"]) == (["export", "sso"], {"projects": 70, "seats": 4})
    assert (later["features"], later["limits"]) == (["export"], now["limits"])


@pytest.mark.parametrize("downgrades", ["now", "period_end"])
def test_only_a_limit_that_falls_is_compared_with_its_claims(downgrades):
    def reason(known, **more):
        return refusal(offer, running(seats=3), known, quantity=2, downgrades=downgrades, **more)

    assert reason(facts(seats=2, projects=99)) is None
    assert reason(facts(seats=3)) == "over_limit"
    assert reason(facts(seats=3), allow_over_limit=True) is None


def test_only_a_change_that_credits_time_may_not_lower_a_quota_below_what_is_spent():
    def reason(spent, status="active", **more):
        state = running(status, items=[item("flat"), item("more_exports")])
        known = facts(spent={"exports": spent})
        return refusal(offer, state, known, addons={"more_exports": 0}, **more)

    assert (reason(100), reason(101)) == (None, "quota_spent")
    assert reason(101, "trialing") is reason(101, downgrades="period_end") is None
    assert reason(101, allow_over_limit=True) is None


def test_claims_are_named_before_a_spent_quota_because_waiting_does_not_help_them():
    known = facts(spent={"exports": 1}, seats=1)
    assert refusal(rules.check_use, {"exports": 0, "seats": 0}, known, CATALOG, T0) == "over_limit"


@pytest.mark.parametrize(
    ("subscriber", "reason"),
    [
        (paying("past_due", cancel_at=PERIOD_END), None),
        (paying(schedule="sub_sched_1"), None),
        (paying(schedule="sub_sched_1", cancel_at=PERIOD_END), "scheduled"),
        (PAYER._replace(on_hold=True), "on_hold"),
        (Subscriber([]), "no_subscription"),
        (Subscriber([running(), running(id="sub_B")]), "several_subscriptions"),
    ],
)
def test_resuming_needs_only_one_subscription_whose_end_is_no_schedules(subscriber, reason):
    assert refusal(rules.resumable, subscriber) == reason
