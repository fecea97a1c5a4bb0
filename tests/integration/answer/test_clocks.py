"""Grace and pauses: when they began, and what happens when they end."""

import time
from itertools import permutations

import pytest

from entitlements.core import changes as core_changes
from tests.support.races import eventually
from tests.support.stripe_events import (
    DAY,
    FULL_CATALOG,
    ORG,
    iso,
    item,
    outcomes,
    row,
    sub,
    updated,
)

NOW = int(time.time())
LATE, VOID = sub("past_due"), {"behavior": "void", "resumes_at": None}


def ago(days):
    return NOW - days * DAY


def each_order(stack, steps):
    """Delivers the steps in every order, each for its own organization, and yields its answer."""
    for number, order in enumerate(permutations(range(1, len(steps)))):
        ids = {"id": f"sub_{number}", "customer": f"cus_n{number}"}
        stack.register(f"n{number}", ids["customer"])
        for index in order:
            (_, was), (at, state) = steps[index - 1], steps[index]
            assert stack.deliver(updated(state | ids, at, was=was | ids)).status == 200
        yield stack.read(f"n{number}")


def test_grace_does_not_restart_with_an_update_or_a_renewal(stack):
    steps = [(0, sub()), (ago(20), LATE), (ago(15), sub("past_due", seats=2))]
    steps.append((ago(1), sub("past_due", seats=2, period_end=NOW + DAY)))
    for answer in each_order(stack, steps):
        assert (answer["past_due_since"], answer["effective_plan"]) == (iso(ago(20)), "free")
        assert (answer["plan"], answer["has_active_access"], answer["valid_until"]) == (
            "pro",
            False,
            None,
        )


def test_a_recovery_resets_it(stack):
    steps = [(0, sub()), (ago(40), LATE), (ago(30), sub()), (ago(2), LATE)]
    steps.append((ago(1), sub("past_due", seats=2)))
    for answer in each_order(stack, steps):
        assert (answer["past_due_since"], answer["effective_plan"]) == (iso(ago(2)), "pro")
        assert answer["valid_until"] == iso(ago(2) + 7 * DAY)


def test_without_the_event_that_entered_it_the_customer_is_favoured(stack):
    first, recovery = updated(LATE, ago(40), was=sub()), updated(sub(), ago(30), was=LATE)
    outcomes(stack, first, updated(sub("past_due", seats=2), ago(1), was=LATE), recovery)
    assert row(stack, "past_due_since", "effective_plan") == (iso(ago(1)), "pro")


def test_what_a_late_thin_event_fetches_is_not_dated_back(stack):
    stack.deliver(stack.stripe.thin(stack.stripe.put(LATE, ago(20))))
    assert row(stack, "effective_plan") == "pro"


def test_reconcile_starts_it_once(stack):
    stack.stripe.put(LATE, ago(20))
    for days in (10, 1):
        stack.stripe.frozen_at = ago(days) + 1
        stack.stripe.put(sub("past_due", seats=days), 0)
        stack.admin("reconcile")
    assert row(stack, "past_due_since") in (iso(ago(10)), iso(ago(10) - 1))


def test_a_pause_ends_access_with_the_period_in_which_it_was_set(stack):
    paused = sub(period_end=ago(19), pause_collection=VOID)
    steps = [(0, sub(period_end=ago(19), pause_collection=None)), (ago(25), paused)]
    steps.append((ago(19), sub(period_end=NOW + 11 * DAY, pause_collection=VOID)))
    for answer in each_order(stack, steps):
        assert (answer["collection_paused"], answer["effective_plan"]) == (True, "free")
    facts = stack.admin("explain", organization_id="n0")
    assert f"the paid period ended at {iso(ago(19))}" in facts["summary"]

    lifted = sub(id="sub_0", customer="cus_n0", period_end=NOW + 11 * DAY)
    stack.deliver(updated(lifted, ago(1)))
    assert row(stack, "collection_paused", "effective_plan", org="n0") == (False, "pro")


def test_moving_the_end_of_a_pause_does_not_begin_it_again(stack):
    running = sub(period_end=ago(19), pause_collection=None)
    stack.deliver(updated(running | {"pause_collection": VOID}, ago(25), was=running))
    moved = updated(sub(period_end=NOW + DAY, pause_collection=VOID | {"resumes_at": NOW}), ago(1))
    moved["data"]["previous_attributes"] = {"pause_collection": {"resumes_at": None}}
    stack.deliver(moved)
    assert row(stack, "effective_plan") == "free"


def test_other_kinds_of_pause_still_collect(stack):
    stack.deliver(updated(sub(pause_collection={"behavior": "keep_as_draft"})))
    assert row(stack, "collection_paused", "effective_plan") == (False, "pro")


def test_a_catalog_without_the_settings_keeps_the_access(stack, use_catalog):
    stack.deliver(updated(LATE | {"pause_collection": VOID}, ago(50), was=sub()))
    assert row(stack, "effective_plan") == "free"
    use_catalog("[plans.free]" + FULL_CATALOG.partition("[plans.free]")[2])
    assert row(stack, "effective_plan", "collection_paused", "valid_until") == ("pro", True, None)


def test_when_one_subscriptions_grace_ends_another_takes_over(stack):
    lapsed = sub("past_due", id="sub_B", items=[item("team", 9), item("storage")])
    outcomes(stack, updated(sub(seats=2)), updated(lapsed, ago(8)))
    assert row(stack, "plan", "effective_plan", "has_active_access") == ("team", "pro", True)
    assert row(stack, "limits") == {"projects": 20, "seats": 2}


def test_the_sweep_announces_the_end_of_a_grace_once(stack, changes, audit, sql, aws):
    stack.deliver(updated(LATE, ago(6), was=sub()))
    assert (row(stack, "effective_plan"), stack.admin("sweep")["ended"]) == ("pro", 0)
    sql("UPDATE audit_logs SET created_at = created_at - interval '2 days'")  # two days pass
    earlier = "jsonb_set(paid_for, '{0,past_due_since}', %s)"
    sql(f"UPDATE plan_entitlements SET paid_for = {earlier}", str(ago(8)))
    assert [stack.admin("sweep")["ended"] for _ in range(2)] == [1, 0]

    _, ended = changes()
    assert [ended[each]["effective_plan"] for each in ("before", "after")] == ["pro", "free"]
    entry = audit()[-1]
    assert (entry["action"], entry["payload"]["cause"]) == ("billing.term.ended", "time")
    assert entry["payload"]["changes"]["effective_plan"] == {"before": "pro", "after": "free"}


@pytest.mark.parametrize("plan", ["free", "team"])
def test_the_end_of_a_grant_is_announced_only_if_it_changes_the_answer(stack, adjust, sql, plan):
    if plan == "team":
        stack.deliver(updated(sub(plan="team")))
    adjust("grant", plan="pro")
    sql("UPDATE grants SET expires_at = now()")
    assert stack.admin("sweep")["ended"] == (plan == "free")


def test_a_change_that_comes_before_the_sweep_carries_the_end_with_it(
    stack, adjust, changes, sql, aws
):
    adjust("hold")
    sql("UPDATE overrides SET expires_at = now()")
    stack.deliver(updated(sub()))
    assert stack.admin("sweep")["ended"] == 0
    assert [changes()[-1][each]["on_hold"] for each in ("before", "after")] == [True, False]


def test_a_change_event_is_not_written_once_it_is_out_of_date(
    stack, adjust, changes, sql, monkeypatch
):
    adjust("hold")
    sql("UPDATE overrides SET expires_at = now() + interval '1 second'")
    change_event = core_changes.change_event

    def slow(*arguments):
        event = change_event(*arguments)
        eventually(lambda: not stack.read(ORG)["on_hold"])
        return event

    monkeypatch.setattr(core_changes, "change_event", slow)
    stack.deliver(updated(sub()))
    assert changes()[-1]["after"]["effective_plan"] == "pro"


@pytest.mark.parametrize("status", ["canceled", "unpaid"])
def test_an_add_on_that_goes_between_the_end_of_its_grace_and_the_sweep_is_announced(
    stack, changes, sql, audit, status
):
    support = sub(id="sub_B", plan="support")
    stack.deliver(updated(sub()))
    stack.deliver(updated(support | {"status": "past_due"}, ago(8), was=support))
    sql("UPDATE audit_logs SET created_at = now() - interval '7 days'")
    assert outcomes(stack, updated(support | {"status": status}, ago(0))) == ["applied"]
    assert (audit()[-1]["action"], audit()[-1]["subject_id"]) == ("billing.addons.updated", "sub_B")
    assert [changes()[-1][each]["addons"] for each in ("before", "after")] == [{"support": 1}, {}]
