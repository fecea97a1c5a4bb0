"""Units that are spent, and the periods that refill them."""

import socket
from itertools import count

import pytest
from flask import request

from entitlements.client import EntitlementsClient, InvalidRequest
from entitlements_tools.local_stack import functions
from tests.support.stripe_events import DAY, ORG, T0, deleted, sub, updated

_numbers = count(1)


@pytest.fixture
def spend(ask):
    return lambda amount, name="calls": ask(
        "consume", name, key=f"k{next(_numbers)}", amount=amount
    )


@pytest.fixture
def subscribe(stack, clock):
    """Subscribe the organization. The billing anchor is now, unless one is given."""

    def deliver(status="active", anchor=None, **fields):
        new = sub(status, billing_cycle_anchor=anchor or int(clock.now), **fields)
        stack.deliver(updated(new, T0 + next(_numbers)))
        return new

    return deliver


def test_it_is_all_or_nothing_and_a_key_gets_its_first_answer(ask, spend, clock, status):
    clock.set("2027-01-31T23:59:59")
    answers = {key: ask("consume", "calls", key=key, amount=6) for key in ("taken", "refused")}
    assert [(each["allowed"], each["remaining"]) for each in answers.values()] == [
        (True, 4),
        (False, 4),
    ]
    assert spend(4)["resets_at"] == "2027-02-01T00:00:00Z"
    clock.now += 1
    for key, first in answers.items():
        assert ask("consume", "calls", key=key, amount=6) == first | {"repeated": True}
    assert status("calls") == 0
    with pytest.raises(InvalidRequest, match="used with the amount 6"):
        ask("consume", "calls", key="taken")


@pytest.mark.parametrize("is_subscribed", [False, True])
def test_a_refund_goes_once_to_the_period_that_it_came_from(
    ask, spend, clock, subscribe, is_subscribed
):
    clock.set("2027-01-01")
    if is_subscribed:
        subscribe()
    for key, amount in {"now": 3, "later": 4, "refused": 999}.items():
        ask("consume", "calls", key=key, amount=amount)
    refunded = ("now", "now", "refused", "unknown")
    assert [ask("refund", "calls", key=key)["used"] for key in refunded] == [4] * 4
    assert ask("consume", "calls", key="now", amount=3)["used"] == 3  # its first answer
    clock.set("2027-02-01")
    spend(5)
    assert ask("refund", "calls", key="later")["used"] == 5


def test_periods_follow_the_anchor_with_no_webhook_at_all(spend, clock, subscribe):
    """This keeps the periods right for a yearly plan, and when a renewal's webhook is late."""
    clock.set("2027-12-31T10:30")
    subscribe(period_end=clock.now + 366 * DAY)
    ends = []
    for _ in range(15):
        answer = spend(100)
        ends.append(answer["resets_at"][:16])
        clock.now = clock.set(ends[-1]) - 1
        assert (answer["allowed"], spend(1)["allowed"]) == (True, False)
        clock.now += 1
    assert ends[:4] == [f"2028-{day}T10:30" for day in ("01-31", "02-29", "03-31", "04-30")]
    assert ends[-2:] == ["2029-02-28T10:30", "2029-03-31T10:30"]
    assert spend(1, "exports")["resets_at"] == "2029-04-01T10:30:00Z"


def test_without_a_subscription_that_gives_the_plan_periods_are_the_calendars(
    stack, spend, clock, subscribe, status
):
    clock.set("2027-03-10T08:00")
    subscribe()
    spend(30)
    stack.admin("grant", organization_id=ORG, plan="team", reason="pilot", actor="sales")
    assert spend(5, "exports")["resets_at"] == "2027-03-11T00:00:00Z"
    assert (spend(5)["used"], status("calls", "resets_at")) == (35, ("2027-04-10T08:00:00Z",))
    clock.set("2027-04-11")
    assert status("calls", "used", "resets_at") == (0, "2027-05-01T00:00:00Z")


def test_moving_the_anchor_before_each_refill_gives_one_extra_quota_at_most(
    spend, clock, subscribe
):
    start, got = clock.set("2027-01-01"), 0
    subscribe()
    while clock.now < start + 181 * DAY:
        answer = spend(100)
        got += 100 * answer["allowed"]
        refill = clock.set(answer["resets_at"][:19])
        clock.now -= 14 * DAY
        subscribe()
        clock.now = refill
    assert got == 700


def test_a_quota_that_becomes_daily_during_a_trial_refills_daily(
    spend, clock, subscribe, use_catalog, tmp_path
):
    subscribe("trialing", anchor=clock.set("2027-01-10") + 14 * DAY)
    spend(100)
    daily = (tmp_path / "catalog.toml").read_text().replace('calls = "month"', 'calls = "day"')
    use_catalog(daily)
    for _ in range(3):
        assert not spend(1)["allowed"]
        clock.now += DAY
        assert spend(100)["allowed"]


@pytest.mark.parametrize("ends_early", [False, True])
def test_the_first_payment_after_a_trial_refills_once(spend, clock, subscribe, status, ends_early):
    trial_end = clock.set("2027-01-10") + 14 * DAY
    subscribe("trialing", anchor=trial_end)
    assert spend(100)["resets_at"] == "2027-01-24T00:00:00Z"
    clock.now = trial_end - 5 * DAY * ends_early
    if ends_early:
        subscribe()
    assert spend(40)["used"] == 40
    subscribe()  # the webhook for the trial's end, if it is late
    assert status("calls") == 40


def test_reconcile_brings_an_anchor_that_the_first_release_did_not_store(stack, clock, status):
    anchor, period_end = clock.set("2027-01-31"), clock.set("2027-02-28")
    stack.deliver(updated(sub(period_end=period_end)))
    assert status("calls", "resets_at") == ("2027-03-28T00:00:00Z",)
    stack.stripe.put(sub(period_end=period_end, billing_cycle_anchor=anchor), T0)
    assert stack.admin("reconcile")["drifted"] == 0
    assert status("calls", "resets_at") == ("2027-03-31T00:00:00Z",)


def test_the_client_repeats_its_own_key_when_an_answer_is_lost(stack, url, status, monkeypatch):
    call, keys = functions.LocalFunction.__call__, []

    def lose_the_first_answer(function, event):
        answer = call(function, event)
        keys.append(event.get("key"))
        if len(keys) == 1:
            request.environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        return answer

    monkeypatch.setattr(functions.LocalFunction, "__call__", lose_the_first_answer)
    client = EntitlementsClient(endpoint_url=url)
    decision = client.consume(ORG, "calls", amount=7)
    assert (keys, status("calls")) == ([decision.key, decision.key, None], 7)
    assert not client.consume(ORG, "calls", amount=4)
    assert client.refund(ORG, "calls", decision.key).used == client.status(ORG)["calls"].used == 0


def test_a_paid_period_is_not_remembered_in_the_next_one(stack, spend, clock, subscribe):
    clock.set("2027-01-01")
    first = subscribe()
    spend(100)
    stack.deliver(deleted(first))
    clock.set("2027-03-02")
    spend(10)
    clock.set("2027-03-20")
    subscribe(id="sub_B")
    assert spend(1)["used"] == 1


def test_a_calendar_period_of_the_previous_release_keeps_its_count(spend, clock, sql):
    clock.set("2027-01-02")
    spend(7)
    sql("UPDATE quota_counters SET billing_used = 90, billing_used_at = '2026-12-01Z'")
    assert [spend(1)["used"] for _ in range(2)] == [8, 9]
