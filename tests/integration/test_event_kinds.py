"""Thin events, events of connected accounts, and failed delayed payments."""

import pytest

from entitlements.errors import InvalidRequest
from entitlements.handlers import HANDLERS
from entitlements_tools.stripe_simulator import objects
from tests.support.stripe_events import (
    ORG,
    T0,
    WITH_GOLD,
    checkout,
    deleted,
    iso,
    outcomes,
    row,
    sub,
    updated,
)


def thin(stack, subscription, at=T0):
    return stack.stripe.thin(stack.stripe.put(subscription, at))


@pytest.mark.parametrize("kind", [k for k in HANDLERS if not k.endswith((".deleted", "_failed"))])
def test_each_type_works_as_a_thin_event(stack, audit, kind):
    stack.stripe.put(sub(), T0)
    snapshot = checkout(stack, sub()) if kind.startswith("checkout") else updated(sub())
    event = stack.stripe.thin(snapshot | {"type": kind})
    assert outcomes(stack, event, event) == ["applied", "duplicate"]
    assert row(stack, "plan", "last_event_at") == ("pro", iso(T0))
    assert list(stack.stripe.calls).count("/v1/subscriptions/sub_A") == 1
    assert [entry["event_id"] for entry in audit()] == [event["id"]]


@pytest.mark.parametrize("order", [1, -1])
def test_a_change_that_comes_as_both_kinds_is_audited_once(stack, audit, unconfirmed, order):
    for second, state in enumerate((sub(), sub(seats=2), sub("canceled"))):
        stack.stripe.frozen_at = T0 + second
        event = stack.stripe.put(state, T0 + second)
        assert outcomes(stack, *[event, stack.stripe.thin(event)][::order])[0] == "applied"
        assert (len(audit()), unconfirmed()) == (second + 1, [])


@pytest.mark.parametrize("type", ["v2.core.event_destination.ping", "v1.invoice.paid"])
def test_a_ping_or_another_type_is_ignored(stack, type):
    event = objects.thin_event("", sub(), T0) | {"type": type, "related_object": None}
    assert stack.deliver(event) == (200, {"outcome": "ignored"})


@pytest.mark.parametrize(
    ("field", "value"),
    [("created", "yesterday"), ("created", "9999-01-01T00:00:00Z"), ("related_object", None)],
)
def test_a_malformed_thin_event_names_the_field(stack, field, value):
    status, body = stack.deliver(thin(stack, sub()) | {field: value})
    assert (status, field in body["message"]) == (400, True)


def test_a_thin_event_that_fails_is_kept_under_its_organization(stack, use_catalog):
    first, second = thin(stack, sub(plan="gold")), thin(stack, sub(plan="gold", seats=2), T0 + 1)
    assert outcomes(stack, first) == ["unknown_plan"]
    assert stack.admin("failures")["failed_events"][0]["organization_id"] == ORG
    use_catalog(WITH_GOLD)
    assert stack.admin("replay")["succeeded"][0]["outcome"] == "applied"

    stack.stripe.before_answer = lambda: 500
    assert stack.deliver(second).status == 503
    assert stack.admin("failures")["failed_events"][0]["organization_id"] == ORG


@pytest.mark.parametrize("status", [404, 500, None], ids=["deleted", "down", "still active"])
def test_a_thin_end_applies_whatever_the_fetch_gives(stack, status):
    stack.deliver(stack.stripe.put(sub(), T0))
    stack.stripe.before_answer = lambda: status
    assert outcomes(stack, stack.stripe.thin(deleted(sub(), T0 + 1))) == ["applied"]
    assert row(stack, "plan") == "free"


def test_a_connected_accounts_event_is_ignored_but_a_context_is_normal(stack, logs):
    assert outcomes(stack, updated(sub()) | {"account": "acct_other"}) == ["ignored"]
    assert (logs[-2]["level"], row(stack, "plan")) == ("WARNING", "free")
    assert outcomes(stack, updated(sub()) | {"context": "acct_ours", "account": None}) == [
        "applied"
    ]


def test_a_connected_accounts_thin_event_is_ignored_once_stripe_has_no_such_object(stack):
    theirs = objects.thin_event("customer.subscription.updated", sub(id="sub_theirs"), T0)
    assert outcomes(stack, theirs) == ["ignored"]
    assert stack.admin("failures")["count"] == 0

    stack.deliver(updated(sub()))  # the subscription is ours, but the key is another account's
    ours = objects.thin_event("customer.subscription.updated", sub(), T0 + 1)
    assert outcomes(stack, ours) == ["stripe_error"]


@pytest.fixture(params=["snapshot", "thin"])
def failed_payment(stack, request):
    event = checkout(stack, sub()) | {"type": "checkout.session.async_payment_failed"}
    return stack.stripe.thin(event) if request.param == "thin" else event


@pytest.fixture
def told(stack, metrics, failed_payment):
    """Whether the alarm, the doctor and explain each tell of the failed payment."""

    def ask():
        stack.admin("sweep")
        doctor = stack.admin("doctor")["findings"]
        return {
            metrics()["PaymentFailed"] == 1,
            any(failed_payment["id"] in (each["fix"] or "") for each in doctor),
            failed_payment["id"] in stack.admin("explain", organization_id=ORG)["summary"],
        }

    return ask


def test_a_failed_payment_is_told_until_it_is_dismissed(stack, failed_payment, told, metrics):
    assert outcomes(stack, updated(sub()), failed_payment) == ["applied", "unchanged"]
    assert (metrics()["PaymentFailed"], row(stack, "plan"), told()) == (1, "pro", {True})
    stack.deliver(failed_payment | {"id": "evt_of_the_other_kind"})
    assert stack.admin("dismiss", event_id=failed_payment["id"])["dismissed"]
    assert (outcomes(stack, failed_payment), told()) == (["duplicate"], {False})
    with pytest.raises(InvalidRequest, match="no failed payment"):
        stack.admin("dismiss", event_id=failed_payment["id"])


def test_or_until_its_subscription_ends(stack, failed_payment, told, sql):
    stack.deliver(failed_payment)
    assert told() == {True}
    stack.deliver(deleted(sub(), T0 + 1))
    assert (told(), sql("SELECT FROM failed_payments")) == ({False}, [])


def test_a_failed_event_can_be_dismissed_too(stack):
    stack.deliver(event := updated(sub(plan="gold")))
    stack.admin("dismiss", event_id=event["id"])
    assert (outcomes(stack, event), stack.admin("failures")["count"]) == (["duplicate"], 0)
