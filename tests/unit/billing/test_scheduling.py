"""The requests for a change that waits for the period's end."""

import pytest
from stripe.params import SubscriptionScheduleUpdateParams
from stripe.params import SubscriptionScheduleUpdateParamsPhase as Phase
from stripe.params import SubscriptionScheduleUpdateParamsPhaseItem as PhaseItem

from entitlements.billing.changes import steps
from entitlements.billing.changes.steps import SCHEDULES, Step
from entitlements.billing.orders import Wanted
from entitlements.billing.running import MARK
from entitlements.stripe_access.parameters import checked
from tests.support.orders import running
from tests.support.stripe_events import PERIOD_END, T0, item

SPAN = {"start_date": T0, "end_date": PERIOD_END}
LATER = {"start_date": PERIOD_END, "end_date": PERIOD_END + 1}
RELEASE = Step("post", f"{SCHEDULES}/sched_1/release")
RATE = {"id": "txr_1", "object": "tax_rate", "percentage": 20}


def scheduled(*phases, mark=None, current=SPAN, **fields):
    schedule = {"phases": phases, "current_phase": current, "end_behavior": "release"}
    schedule["metadata"] = {MARK: mark} if mark else {}
    return running(schedule="sched_1", its_schedule=schedule, **fields)


def step(state, interval="month", ends=None):
    wanted = Wanted([state.items[0]._replace(quantity=1)], "usd", interval)
    return steps.scheduling_step(state, "quote_1", steps.phase_for(state, wanted), ends or {})


def test_it_is_made_then_marked_and_then_left_alone():
    assert step(running()) == Step("post", SCHEDULES, {"from_subscription": "sub_A"})
    items = [{"price": "price_sim_pro_monthly", "quantity": n} for n in (3, 1)]
    month = {"duration": {"interval": "month", "interval_count": 1}, "proration_behavior": "none"}
    assert step(scheduled(SPAN, seats=3)) == Step(
        "post",
        f"{SCHEDULES}/sched_1",
        {
            "metadata": {MARK: "quote_1"},
            "end_behavior": "release",
            "proration_behavior": "none",
            "phases": [SPAN | {"items": items[:1]}, month | {"items": items[1:]}],
        },
    )
    assert step(scheduled(SPAN, LATER, mark="quote_1")) is None


@pytest.mark.parametrize(
    "state",
    [
        scheduled(SPAN, LATER, mark="quote_0"),
        scheduled(SPAN, LATER, current=LATER),
        scheduled(SPAN, mark="quote_0"),
        scheduled(SPAN | {"end_date": PERIOD_END + 1}),
    ],
)
def test_any_schedule_but_a_new_one_is_released_first(state):
    assert step(state) == RELEASE


def test_an_unpaid_change_is_voided_first():
    state = scheduled(SPAN, pending_update={"expires_at": 1}, latest_invoice="in_1")
    assert step(state).path == "/v1/invoices/in_1/void"


@pytest.mark.parametrize(
    ("interval", "length"), [("year", (1, "year")), ("3 months", (3, "month"))]
)
def test_another_interval_starts_a_period(interval, length):
    later = step(scheduled(SPAN), interval).params["phases"][1]
    assert (later["duration"]["interval_count"], later["duration"]["interval"]) == length
    assert later["billing_cycle_anchor"] == "phase_start"


def test_both_phases_keep_the_settings_in_the_form_that_stripe_takes():
    returned = {
        "automatic_tax": {"enabled": True, "disabled_reason": "x", "liability": None},
        "default_tax_rates": [RATE],
        "description": None,
        "invoice_settings": {"issuer": {"type": "self", "account": None}, "account_tax_ids": []},
        "currency": "eur",
    }
    items = [item() | {"metadata": {"team": "a"}, "tax_rates": [RATE], "discounts": ["di_item"]}]
    state = scheduled(SPAN | returned, items=items, discounts=["di_ends", "di_runs", "di_stays"])
    params = step(state, ends={"di_ends": PERIOD_END, "di_runs": PERIOD_END + 1}).params
    checked(SubscriptionScheduleUpdateParams, params)
    for phase in params["phases"]:
        assert {name: phase.get(name) for name in returned} == {
            "automatic_tax": {"enabled": True},
            "default_tax_rates": ["txr_1"],
            "description": None,
            "invoice_settings": {"issuer": {"type": "self"}},
            "currency": "eur",
        }
        (sent,) = phase["items"]
        assert (sent["metadata"], sent["tax_rates"]) == ({"team": "a"}, ["txr_1"])
        assert sent["discounts"] == [{"discount": "di_item"}]
    kept = [[each["discount"] for each in phase["discounts"]] for phase in params["phases"]]
    assert kept == [["di_ends", "di_runs", "di_stays"], ["di_runs", "di_stays"]]


def test_a_setting_that_stripes_sdk_gains_is_noticed():
    ours = "items discounts start_date end_date duration proration_behavior billing_cycle_anchor"
    happen_once = "add_invoice_items trial trial_end"
    assert set(Phase.__annotations__) == {
        *steps.PHASE_SETTINGS,
        *ours.split(),
        *happen_once.split(),
    }
    assert set(PhaseItem.__annotations__) == {
        *steps.ITEM_SETTINGS,
        "discounts",
        "price",
        "price_data",
        "plan",
        "quantity",
    }


def test_resuming_releases_only_our_own_and_tidying_only_a_spent_one():
    ours, anothers = scheduled(SPAN, LATER, mark="quote_1"), scheduled(SPAN, LATER)
    edited, spent = scheduled(SPAN, LATER, dict(LATER), mark="quote_1"), scheduled(SPAN)
    states = ours, anothers, edited, spent
    assert [steps.resuming_step(each) for each in states] == [RELEASE, None, None, None]
    assert [steps.releasing_step(each) for each in states] == [None, None, None, RELEASE]
    assert [each.has_a_foreign_schedule for each in states] == [False, True, True, False]
