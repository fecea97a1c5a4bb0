"""The success page does not wait for the webhook."""

from itertools import count, permutations

import pytest

from entitlements.billing import sync
from entitlements.errors import StripeError
from entitlements_tools.stripe_simulator import buyer, objects
from tests.support.stripe_events import ORG, T0, outcomes, sub


def test_the_webhooks_that_follow_add_no_audit_row_in_any_order(stack, audit):
    """The payment and a change of plan happen in the same second as the sync."""
    stack.stripe.frozen_at = T0
    for number, sequence in enumerate(permutations(range(4)), 1):
        stack.register(f"org_{number}", f"cus_{number}")
        ids = {"id": f"sub_{number}", "customer": f"cus_{number}"}
        states = sub("incomplete", **ids), sub(**ids), sub(plan="team", **ids)
        events = [stack.stripe.put(each, T0) for each in states]
        events.append(objects.checkout_event(states[0], T0))
        stack.query("DELETE FROM sync_limits")
        assert stack.billing("sync", f"org_{number}")["effective_plan"] == "team"
        assert "applied" not in outcomes(stack, *(events[each] for each in sequence))
    assert [each["payload"]["cause"] for each in audit()] == ["sync"] * 24


def test_a_change_after_the_sync_in_the_same_second_is_not_lost(stack):
    stack.stripe.frozen_at = T0
    stack.register(ORG, "cus_1")
    stack.stripe.put(sub(), T0)
    stack.billing("sync", ORG)
    assert outcomes(stack, stack.stripe.put(sub(plan="team"), T0)) == ["applied"]


def test_a_webhook_that_comes_during_the_fetch_does_not_hide_the_payment(stack, order):
    created, *_ = buyer.pay(stack.stripe, order()["url"].rpartition("/")[2])
    calls = count(1)
    stack.stripe.before_answer = lambda: next(calls) == 2 and stack.deliver(created) and None
    assert stack.billing("sync", ORG)["effective_plan"] == "pro"


def test_a_replaced_subscription_does_not_pass_through_free(stack, audit):
    stack.register(ORG, "cus_1")
    stack.deliver(stack.stripe.put(sub(created=T0 + 1), T0))
    stack.stripe.put(sub("canceled", created=T0 + 1), T0 + 2)
    stack.stripe.put(sub(id="sub_B", plan="team"), T0)
    stack.billing("sync", ORG)
    assert [each["payload"]["plan"] for each in audit()] == ["pro", "team"]


def test_repeated_calls_are_answered_from_the_row(stack, order, submit, held, sql, monkeypatch):
    monkeypatch.setattr(sync, "PAUSES_FOR_A_TOKEN", (0,))
    an_hour = sync.timedelta(hours=1)
    for name in ("PER_ORGANIZATION", "IN_ALL"):
        monkeypatch.setattr(sync, name, getattr(sync, name)._replace(refill=an_hour))

    def calls_to_stripe(*organizations):
        stack.stripe.calls.clear()
        assert {stack.billing("sync", each)["plan"] for each in organizations} == {"free"}
        return len(stack.stripe.calls)

    assert calls_to_stripe(ORG) == 0  # it has no customer
    order()
    assert calls_to_stripe(*[ORG] * 30) == 5
    sql("UPDATE sync_limits SET full_at = full_at - interval '1 hour'")
    assert calls_to_stripe(ORG, ORG) == 1
    submit(order())
    assert stack.billing("sync", ORG)["plan"] == "pro"

    customers = [stack.stripe.add_customer(f"cus_{n}")["id"] for n in range(12)]
    others = [stack.register(id, id)["organization_id"] for id in customers]
    assert calls_to_stripe(*others) == sync.IN_ALL.size - 6


def test_a_buyer_waits_for_the_shared_limit_and_an_unknown_price_holds_up_nothing(
    stack, sql, metrics
):
    stack.register(ORG, "cus_1")
    stack.stripe.put(sub(), T0)
    stack.stripe.put(sub(id="sub_B", plan="gold", created=T0 + 1), T0)
    sql("INSERT INTO sync_limits VALUES (NULL, now() + interval '2.7 seconds')")
    assert (stack.billing("sync", ORG)["plan"], metrics()["UnknownPlan"]) == ("pro", 1)


def test_a_malformed_subscription_is_named_and_nothing_is_sold_beside_it(
    stack, order, open_sessions
):
    stack.register(ORG, "cus_1")
    stack.stripe.put(sub() | {"cancel_at": "soon"}, T0)
    for call in (order, lambda: stack.billing("sync", ORG)):
        with pytest.raises(StripeError, match=r"malformed\. cancel_at"):
            call()
    assert open_sessions() == []
