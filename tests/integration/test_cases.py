"""Faults that have been reported against other Stripe integrations."""

import json

import pytest

from entitlements_tools.local_stack.gateway import sign
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.objects import embedded
from tests.support.races import race
from tests.support.stripe_events import (
    PERIOD_END,
    SECRET,
    T0,
    checkout,
    created,
    deleted,
    iso,
    item,
    outcomes,
    row,
    sub,
    updated,
)

both_orders = pytest.mark.parametrize("order", [1, -1], ids=["as-listed", "reversed"])


@both_orders
def test_a_sign_up_in_one_second_ends_active(stack, order):
    outcomes(stack, *[updated(sub()), created(sub("incomplete"))][::order])
    assert row(stack, "plan", "status") == ("pro", "active")


@both_orders
def test_a_deletion_wins_its_second(stack, order):
    outcomes(stack, *[updated(sub()), deleted(sub())][::order])
    assert row(stack, "plan", "status") == ("free", "canceled")


@both_orders
def test_two_first_events_at_once_do_not_collide(stack, sql, order):
    one, other = [created(sub("incomplete")), updated(sub())][::order]
    replies = race(sql, "subscriptions", lambda: stack.deliver(one), lambda: stack.deliver(other))
    assert [reply.status for reply in replies] == [200, 200]
    assert row(stack, "status") == "active"


def test_one_event_twice_at_once_applies_once(stack, sql, audit):
    event = updated(sub())
    replies = race(sql, "audit_logs", lambda: stack.deliver(event), lambda: stack.deliver(event))
    assert list(replies) == [(200, {"outcome": "applied"}), (200, {"outcome": "duplicate"})]
    assert len(audit()) == 1


@pytest.mark.parametrize("at", [T0 + 1, T0 + 3])
def test_nothing_revives_an_ended_subscription(stack, at):
    events = deleted(sub(), T0 + 2), updated(sub(), at)
    assert outcomes(stack, *events) == ["applied", "stale_ordering"]
    assert row(stack, "plan") == "free"


def test_an_old_subscriptions_events_leave_the_new_one_standing(stack):
    old, new = sub(created=T0 + 1), sub(id="sub_B", created=T0 + 5)
    events = checkout(stack, new, T0 + 5), checkout(stack, old, T0 + 1), deleted(old, T0 + 6)
    assert outcomes(stack, *events) == ["applied", "unchanged", "unchanged"]
    assert row(stack, "plan", "subscription_id", "last_event_at") == ("pro", "sub_B", iso(T0 + 6))


def test_no_checkout_is_needed(stack):
    stack.deliver(updated(sub()))
    assert row(stack, "plan") == "pro"


def test_a_flexible_billing_cancellation_sets_the_flag(stack):
    stack.deliver(updated(sub(cancel_at=PERIOD_END)))
    found = row(stack, "cancel_at_period_end", "cancel_at", "has_active_access")
    assert found == (True, iso(PERIOD_END), True)


@pytest.mark.parametrize(
    ("on_subscription", "on_item"), [(PERIOD_END, None), (None, PERIOD_END), (T0, PERIOD_END)]
)
def test_the_period_end_is_read_wherever_it_is(stack, on_subscription, on_item):
    items = [item() | {"current_period_end": on_item}]
    stack.deliver(updated(sub(items=items, current_period_end=on_subscription)))
    assert row(stack, "current_period_end") == iso(PERIOD_END)


def test_a_price_that_lost_its_lookup_key_keeps_its_plan(stack):
    stack.deliver(updated(sub()))
    for seats in (2, 3):
        blanked = objects.with_item(sub(seats=seats), price=item()["price"] | {"lookup_key": None})
        assert outcomes(stack, updated(blanked, T0 + seats)) == ["applied"]
    assert row(stack, "plan", "seats") == ("pro", 3)


def test_an_add_on_does_not_hide_the_plan(stack):
    stack.deliver(updated(sub(items=[item("usage", None), item("pro", 3)])))
    assert row(stack, "plan", "seats") == ("pro", 3)


def test_paused_and_unpaid_deny_until_it_is_active_again(stack):
    for second, (status, access) in enumerate([("paused", 0), ("unpaid", 0), ("active", 1)]):
        stack.deliver(updated(sub(status), T0 + second))
        assert row(stack, "has_active_access") == access


@pytest.mark.parametrize("mode", ["payment", "setup"])
def test_a_checkout_without_a_subscription_is_ignored(stack, mode):
    event = objects.checkout_event(sub(), T0)
    event["data"]["object"] |= {"mode": mode, "subscription": None}
    assert stack.deliver(event) == (200, {"outcome": "ignored"})
    assert not stack.stripe.calls


def test_a_base64_body_is_verified_on_its_decoded_bytes(stack):
    body = json.dumps(updated(sub(description="Crème brûlée")), ensure_ascii=False)
    assert stack.post(body.encode(), sign(body, SECRET)).outcome == "applied"


def test_another_products_subscription_is_unlinked(stack):
    event = updated(sub(customer="cus_theirs", plan="their_plan"))
    assert stack.deliver(event) == (200, {"outcome": "unlinked"})


def test_a_failed_event_is_applied_on_retry_not_a_duplicate(stack, sql):
    event = updated(sub())
    sql("ALTER TABLE plan_entitlements ADD CONSTRAINT broken CHECK (plan = 'free')")
    assert stack.deliver(event).status == 500
    sql("ALTER TABLE plan_entitlements DROP CONSTRAINT broken")
    assert outcomes(stack, event) == ["applied"]


@pytest.mark.parametrize(("secrets", "status"), [("", 500), (f"{SECRET},", 400), (",", 500)])
def test_an_empty_secret_signs_nothing(stack, make_stack, secrets, status):
    body = json.dumps(updated(sub()))
    assert make_stack(STRIPE_WEBHOOK_SECRETS=secrets).post(body, sign(body, "")).status == status
    assert row(stack, "plan") == "free"


def test_a_thin_event_is_fetched_and_applied(stack):
    assert outcomes(stack, stack.stripe.thin(stack.stripe.put(sub(), T0))) == ["applied"]


@pytest.mark.parametrize("note", ["a\0b", "\ud800", "x" * 200_000], ids=["nul", "surrogate", "big"])
def test_metadata_can_be_anything(stack, note):
    was = sub(metadata={"note": note * 2})
    assert outcomes(stack, updated(sub(metadata={"note": note}), was=was)) == ["applied"]


def test_a_plan_among_the_items_left_out_fails_and_says_so(stack):
    many = sub(items=[*(item(f"addon{n}") for n in range(10)), item("pro")])
    status, body = stack.deliver(updated(embedded(many)))
    assert (status, body["error"]) == (500, "unknown_plan")
    assert "has_more" in body["message"]
