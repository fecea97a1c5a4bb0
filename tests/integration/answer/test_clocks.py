"""Grace and pauses: when they began, and what happens when they end."""

import time
from itertools import permutations

import pytest

from tests.support.stripe_events import (
    DAY,
    FULL_CATALOG,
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


def test_a_catalog_without_the_settings_keeps_the_access(stack, use_catalog):
    stack.deliver(updated(LATE | {"pause_collection": VOID}, ago(50), was=sub()))
    assert row(stack, "effective_plan") == "free"
    use_catalog("[plans.free]" + FULL_CATALOG.partition("[plans.free]")[2])
    assert row(stack, "effective_plan", "collection_paused", "valid_until") == ("pro", True, None)


def test_past_due_on_an_unknown_price_starts_the_grace(stack, metrics):
    unknown = sub(plan="gold")
    events = updated(sub(), ago(30)), updated(unknown, ago(9), was=sub())
    assert outcomes(stack, *events) == ["applied", "unknown_plan"]
    metrics()
    assert outcomes(stack, updated(unknown | {"status": "past_due"}, ago(8), was=unknown)) == [
        "applied"
    ]
    assert row(stack, "past_due_since", "effective_plan") == (iso(ago(8)), "free")
    assert metrics()["UnknownPlan"] == 1


def fail_again_in_thin_events(stack):
    """Make the subscription past due 20 days ago, then paid, and an hour later past due again."""
    stack.stripe.put(sub(), ago(50))
    stack.deliver(stack.stripe.put(LATE, ago(20)))
    steps = (sub(), NOW - 7200), (LATE, NOW - 3600)
    return [stack.stripe.thin(stack.stripe.put(*step)) for step in steps]


@pytest.mark.parametrize("order", [1, -1])
def test_thin_events_that_are_handled_after_a_second_failure_restart_the_grace(stack, order):
    outcomes(stack, *fail_again_in_thin_events(stack)[::order])
    assert row(stack, "past_due_since", "effective_plan") == (iso(NOW - 3600), "pro")


def test_a_thin_event_whose_changes_stripe_withholds_applies_and_alarms(stack, metrics):
    events = fail_again_in_thin_events(stack)
    stack.stripe.thin_events.clear()
    assert outcomes(stack, events[1]) == ["unchanged"]
    assert metrics()["ChangesUnknown"] == 1


@pytest.mark.parametrize("is_thin", [False, True])
def test_on_an_unknown_price_the_seats_stay_and_a_payment_ends_the_grace(stack, is_thin):
    unknown = sub(items=[item("credits", 5000), item("gold", 50)])
    stack.deliver(stack.stripe.put(sub(seats=50), ago(30)))
    stack.deliver(stack.stripe.put(unknown | {"status": "past_due"}, ago(2)))
    assert row(stack, "limits")["seats"] == 50
    paid = stack.stripe.put(unknown, ago(1))
    assert outcomes(stack, stack.stripe.thin(paid) if is_thin else paid) == ["applied"]
    assert row(stack, "status", "seats", "valid_until") == ("active", 50, None)
