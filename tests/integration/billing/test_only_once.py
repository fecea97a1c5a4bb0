"""There is only one customer and one session that can be paid, whatever overlaps or crashes."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest
from flask import request

from entitlements.errors import StripeUnavailable
from entitlements.stripe_access.api import StripeApi
from entitlements_tools.errors import ToolError
from entitlements_tools.stripe_simulator import buyer
from tests.support.stripe_events import ORG, row


class Crash(BaseException):
    """Stands for a function that is killed, so none of our handlers catches it."""


def has_one_linked_customer(stack):
    return list(stack.stripe.customers) == [row(stack, "stripe_customer_id")]


def test_a_second_click_gets_the_same_session_and_another_order_ends_it(
    order, submit, open_sessions
):
    first = order()
    assert order() == first
    second = order("team")
    assert ([each["url"] for each in open_sessions()], submit(first).status_code) == (
        [second["url"]],
        409,
    )
    assert order() != first


def test_a_session_that_is_about_to_expire_is_not_handed_out(order, open_sessions):
    first = order()
    open_sessions()[0]["expires_at"] = int(time.time()) + 60
    assert (order() != first, len(open_sessions())) == (True, 1)


def test_concurrent_clicks_all_get_the_one_open_session(stack, order, open_sessions):
    stack.stripe.before_answer = lambda: time.sleep(0.02)
    with ThreadPoolExecutor(6) as pool:
        urls = {page["url"] for page in pool.map(lambda _: order(), range(6))}
    assert (urls, has_one_linked_customer(stack)) == (
        {each["url"] for each in open_sessions()},
        True,
    )


def test_buyers_who_race_with_different_orders_get_one_subscription(stack, open_sessions):
    jitter = random.Random(1)
    stack.stripe.before_answer = lambda: time.sleep(jitter.random() / 50)

    def buy(organization_id, quantity):
        order = {"plan": "pro", "success_url": "https://app.example", "quantity": quantity}
        page = stack.billing("checkout", organization_id, **order)
        if page["kind"] == "checkout":
            with suppress(ToolError):  # it has expired
                buyer.pay(stack.stripe, page["url"].rpartition("/")[2])

    for number in range(1, 6):
        stack.register(f"racer_{number}")
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(buy, [f"racer_{number}"] * 4, range(1, 5)))
        made = len(stack.stripe.customers), len(stack.stripe.subscriptions), open_sessions()
        assert made == (number, number, [])


def test_another_tab_that_pays_at_any_step_leaves_nothing_more_to_pay(stack, open_sessions):
    """The other tab's whole checkout and payment happen during the first's nth call to Stripe."""
    for step in range(1, 10):
        organization_id, calls = f"org_{step}", count(1)
        stack.register(organization_id)

        def checkout(plan, organization_id=organization_id):
            return stack.billing("checkout", organization_id, plan=plan, success_url="https://a.b")

        def other_tab(step=step, calls=calls, checkout=checkout):
            # While the customer is being made, the other tab would wait for this very answer.
            if next(calls) >= step and request.path != "/v1/customers":
                stack.stripe.before_answer = lambda: None
                buyer.pay(stack.stripe, checkout("team")["url"].rpartition("/")[2])

        stack.stripe.before_answer = other_tab
        checkout("pro")
        if stack.stripe.before_answer is other_tab:  # there were fewer calls
            break
        assert (len(stack.stripe.subscriptions), open_sessions()) == (step, [])
    assert step > 5


@pytest.mark.parametrize("had_a_session", [False, True])
def test_a_crash_around_any_call_is_made_good_by_the_next_click(stack, monkeypatch, had_a_session):
    send, moments_left = StripeApi.send, [-1]

    def moment():
        moments_left[0] -= 1
        if moments_left[0] == 0:
            raise Crash

    def crashing(*arguments):
        moment()
        response = send(*arguments)
        moment()
        return response

    def checkout(plan):
        order = {"plan": plan, "success_url": "https://a.b", "email": f"{plan}@example.com"}
        return stack.billing("checkout", f"org_{number}", **order)

    def payable():
        customer = row(stack, "stripe_customer_id", org=f"org_{number}")
        sessions = stack.stripe.sessions.values()
        return [s["url"] for s in sessions if (s["customer"], s["status"]) == (customer, "open")]

    monkeypatch.setattr(StripeApi, "send", crashing)
    for number in count(1):
        stack.register(f"org_{number}")
        if had_a_session:
            checkout("pro")
        moments_left[0] = number
        with suppress(Crash):
            checkout("team")
            break
        assert len(payable()) <= 1
        assert [checkout("pro")["url"]] == payable()
        assert len(stack.stripe.customers) == number
    assert number > 12


@pytest.mark.parametrize("path", ["/v1/customers", "/v1/checkout/sessions"])
@pytest.mark.parametrize("status", [500, 503])
def test_a_write_that_worked_but_was_answered_with_a_failure(
    stack, order, open_sessions, path, status
):
    failures = [status]
    stack.stripe.before_answer = lambda: (
        failures.pop() if failures and (request.method, request.path) == ("POST", path) else None
    )
    page = order()
    assert (failures, has_one_linked_customer(stack)) == ([], True)
    assert [each["url"] for each in open_sessions()] == [page["url"]]


def test_a_customer_from_a_crash_is_found_after_stripe_has_forgotten_the_key(stack, order, sql):
    stack.stripe.before_answer = lambda: (
        500
        if request.path == "/v1/customers" and request.form
        else (403 if request.path == "/v1/customers" else None)
    )
    with pytest.raises(Exception, match="403"):
        order()
    stack.stripe.before_answer = lambda: None
    sql("UPDATE customer_attempts SET started_at = started_at - interval '2 days'")
    next(iter(stack.stripe.customers.values()))["created"] -= 2 * 86_400
    order()
    assert has_one_linked_customer(stack)


def test_a_failure_that_stripe_replays_does_not_block_the_organization(stack, order):
    def fail_without_a_customer():
        if request.method == "POST":
            stack.stripe.customers.clear()
            return 500
        return None

    stack.stripe.before_answer = fail_without_a_customer
    with pytest.raises(StripeUnavailable):
        order()
    stack.stripe.before_answer = lambda: None
    assert (order()["kind"], has_one_linked_customer(stack)) == ("checkout", True)


def test_a_link_that_the_application_makes_meanwhile_stays(stack, order, open_sessions):
    stack.stripe.add_customer("cus_theirs")
    stack.stripe.before_answer = lambda: (
        request.path == "/v1/customers" and stack.register(ORG, "cus_theirs") and None
    )
    order()
    assert row(stack, "stripe_customer_id") == open_sessions()[0]["customer"] == "cus_theirs"


def test_an_order_with_another_trial_gets_another_session(order):
    assert order(trial_days=7) == order(trial_days=7) != order(trial_days=30) != order()
