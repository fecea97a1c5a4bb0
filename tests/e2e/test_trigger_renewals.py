"""What the scenarios of `entitlements trigger` do at a period's end, or to a waiting change."""

import time
from copy import deepcopy

import pytest

from entitlements.client import ChangeRefused, EntitlementsClient
from entitlements_tools.stripe_simulator import buyer
from entitlements_tools.stripe_simulator.objects import DAY
from entitlements_tools.stripe_simulator.payment_methods import DECLINED_CARD
from tests.support.stripe_events import ORG, row


@pytest.fixture
def client(url, no_rate_limits):
    return EntitlementsClient(endpoint_url=url, ttl=0)


def days_until(moment):
    return round((moment.timestamp() - time.time()) / DAY, 2)


def paid(stack):
    return [each["amount_paid"] for each in stack.stripe.invoices.values()]


def downgrade(client, **order):
    quote = client.preview(ORG, **order, downgrades="period_end")
    assert client.change(ORG, quote.quote).outcome == "scheduled"


def decline_payments(stack):
    (id,) = stack.stripe.subscriptions
    stack.stripe.courier.send(buyer.use_method(stack.stripe, id, DECLINED_CARD))


def test_renew_invoices_a_period_that_starts_now(stack, trigger, client):
    assert "has no subscription" in trigger("renew", exits=1)
    trigger("checkout")
    trigger("addon")
    for _ in range(3):
        story = trigger("renew")
        assert "renewed as pro x 1 and extra_projects x 1 by the month" in story
        assert "25.00 USD was paid" in story
    summary = client.summary(ORG)
    assert (summary.reason, summary.next_amount, paid(stack)) == (None, 2500, [2500] * 3)
    assert days_until(summary.next_payment_at) == 30
    assert client.get(ORG).current_period_end == summary.next_payment_at
    assert stack.admin("reconcile", dry_run=True)["drifted"] == 0


@pytest.mark.parametrize(
    ("interval", "order", "renewal", "days"),
    [
        ("month", {"plan": "pro"}, 2000, 30),
        ("year", {"plan": "pro", "interval": "month"}, 2000, 30),
        ("month", {"plan": "pro", "interval": "year"}, 20_000, 365),
    ],
)
def test_renew_applies_a_downgrade_and_billing_goes_on_from_there(
    stack, trigger, client, interval, order, renewal, days
):
    trigger(f"checkout --plan team --interval {interval}")
    downgrade(client, **order)
    assert "was waiting has applied. The subscription renewed as pro x 1" in trigger("renew")
    summary = client.summary(ORG)
    assert (row(stack, "plan"), summary.scheduled_change, paid(stack)) == ("pro", None, [renewal])
    assert (summary.next_amount, days_until(summary.next_payment_at)) == (renewal, days)

    quote = client.preview(ORG, quantity=2)
    assert (quote.amount_due, client.change(ORG, quote.quote).outcome) == (renewal, "changed")
    downgrade(client, quantity=1)
    assert days_until(client.summary(ORG).scheduled_change.at) == days
    assert "has applied" in trigger("renew")
    assert "has applied" not in trigger("renew")
    assert (paid(stack), row(stack, "seats")) == ([renewal] * 4, 1)


def test_renew_ends_a_subscription_that_is_set_to_cancel(stack, trigger, client):
    for start in ("checkout", "trial"):
        trigger(start)
        client.cancel(ORG)
        assert "it ended, and nothing was invoiced" in trigger("renew")
        assert (row(stack, "plan"), paid(stack)) == ("free", [])
        assert client.summary(ORG).reason == "no_subscription"


def test_renew_ends_a_trial(stack, trigger, client):
    trigger("trial --interval year")
    assert "The trial ended" in trigger("renew")
    summary = client.summary(ORG)
    assert (row(stack, "status"), summary.trial_ends_at, paid(stack)) == ("active", None, [20_000])
    assert days_until(summary.next_payment_at) == 365


@pytest.fixture
def trial_without_a_card(stack, trigger, client):
    def start(behavior):
        settings = {"trial_settings": {"end_behavior": {"missing_payment_method": behavior}}}
        options = {"payment_method_collection": "if_required", "subscription_data": settings}
        client.checkout(ORG, "pro", trial_days=14, success_url="http://app.test", options=options)
        (session,) = stack.stripe.sessions
        stack.stripe.courier.send(buyer.pay(stack.stripe, session))

    return start


@pytest.mark.parametrize(
    ("behavior", "says", "plan"),
    [
        ("cancel", "without a card, so it ended", "free"),
        ("pause", "without a card, so it is paused", "free"),
        ("create_invoice", "so it is past due", "pro"),
    ],
)
def test_a_trial_without_a_card_ends_as_checkout_said(
    trigger, client, trial_without_a_card, behavior, says, plan
):
    trial_without_a_card(behavior)
    assert says in trigger("renew")
    assert client.get(ORG).effective_plan == plan


def test_a_paused_subscription_does_not_renew_but_can_recover(
    trigger, client, trial_without_a_card
):
    trial_without_a_card("pause")
    trigger("renew")
    for scenario in ("renew", "update", "payment-fails", "unpaid", "cancel-at-period-end"):
        assert "is paused" in trigger(scenario, exits=1)
    trigger("recover")
    answer = client.get(ORG)
    assert (answer.effective_plan, days_until(answer.current_period_end)) == ("pro", 30)
    assert "was paid" in trigger("renew")


def test_renew_with_a_declined_card_drops_an_unpaid_change_and_is_past_due(stack, trigger, client):
    trigger("checkout")
    decline_payments(stack)
    assert client.change(ORG, client.preview(ORG, "team").quote).outcome == "payment_needed"
    story = trigger("renew")
    assert ("never paid for expired" in story, "could not be charged" in story) == (True, True)
    assert row(stack, "plan", "status") == ("pro", "past_due")
    assert days_until(client.get(ORG).past_due_since) == 0
    assert client.summary(ORG).payment_amount == 2000
    assert "An earlier invoice is still open" in trigger("renew")


def test_an_unpaid_subscription_renews_without_a_charge_and_can_recover(stack, trigger, client):
    trigger("checkout")
    trigger("unpaid")
    assert "was not charged" in trigger("renew")
    trigger("recover")
    assert (client.summary(ORG).reason, paid(stack)) == (None, [2000, 2000])


def test_renew_makes_an_earlier_quote_stale(trigger, client):
    trigger("checkout")
    quote = client.preview(ORG, "team")
    trigger("renew")
    with pytest.raises(ChangeRefused, match="stale_quote"):
        client.change(ORG, quote.quote)


def test_renew_leaves_other_organizations_and_the_clock_alone(stack, trigger, run, client):
    run("trigger", "trial", "other")
    ((id, subscription),) = deepcopy(stack.stripe.subscriptions).items()
    before = stack.read("other"), client.summary("other")
    trigger("checkout")
    trigger("renew")
    assert stack.stripe.subscriptions[id] == subscription
    assert (stack.read("other"), client.summary("other")) == before
    assert stack.stripe.now() < time.time() + 60


def test_update_applies_a_waiting_downgrade(stack, trigger, client):
    trigger("checkout --plan team")
    downgrade(client, plan="pro")
    story = trigger("update")
    assert (row(stack, "plan"), client.summary(ORG).scheduled_change) == ("pro", None)
    assert "The change that was waiting has applied" in story


def test_a_new_interval_discards_a_waiting_downgrade(trigger, client):
    trigger("checkout --plan team")
    downgrade(client, plan="pro")
    story = trigger("change-plan --interval year")
    summary = client.summary(ORG)
    assert (summary.scheduled_change, summary.next_amount) == (None, 40_000)
    assert "discarded" in story


def test_a_cancellation_discards_a_waiting_downgrade(trigger, client):
    trigger("checkout --plan team")
    downgrade(client, plan="pro")
    assert "discarded" in trigger("cancel-at-period-end")
    summary = client.summary(ORG)
    assert (summary.scheduled_change, days_until(summary.cancel_at)) == (None, 30)


def test_a_period_that_has_not_started_is_credited_only_once(trigger, client):
    for words in ("checkout", "update", "update"):
        trigger(words)
    quote = client.preview(ORG, interval="year")
    assert quote.amount_due == pytest.approx(20_000 - 2000, abs=5)
