"""Add-ons, intervals and renewals in the scenarios of `entitlements trigger`."""

import re
import time
from copy import deepcopy

import pytest

from entitlements.client import ChangeRefused, EntitlementsClient
from entitlements_tools.scenarios.director import SCENARIO_NAMES
from entitlements_tools.stripe_simulator import buyer
from entitlements_tools.stripe_simulator.objects import DAY
from entitlements_tools.stripe_simulator.payment_methods import DECLINED_CARD
from tests.support.command import entitlements
from tests.support.stripe_events import FULL_CATALOG, ORG, SMALL_CATALOG, row


@pytest.fixture
def trigger(stack, run):
    stack.stripe.sell(stack.catalog)

    def trigger(words, exits=0):
        """Return what the command printed, on one line."""
        return " ".join(run("trigger", *words.split(), ORG, exits=exits).split())

    return trigger


@pytest.fixture
def client(url, no_rate_limits):
    return EntitlementsClient(endpoint_url=url, ttl=0)


def items(stack):
    return [i for each in stack.stripe.subscriptions.values() for i in each["items"]["data"]]


def bought(stack):
    """Return each item's lookup key, its quantity, and the days in its period."""
    return [
        (
            each["price"]["lookup_key"],
            each["quantity"],
            (each["current_period_end"] - each["current_period_start"]) / DAY,
        )
        for each in items(stack)
    ]


def test_an_addon_joins_the_subscription_and_follows_its_interval(stack, trigger):
    for words, plan, addon, quantity, days in (
        ("checkout --interval year", "pro_yearly", None, 0, 365),
        ("addon", "pro_yearly", "extra_projects_yearly", 1, 365),
        ("addon --addon extra_projects", "pro_yearly", "extra_projects_yearly", 2, 365),
        ("change-plan --plan team", "team_yearly", "extra_projects_yearly", 2, 365),
        ("update", "team_yearly", "extra_projects_yearly", 2, 365),
        ("change-plan --interval month", "team_monthly", "extra_projects", 2, 30),
    ):
        assert "200 applied" in trigger(words)
        assert bought(stack) == [(plan, 1, days)] + ([(addon, quantity, days)] if addon else [])
        assert len({each["current_period_start"] for each in items(stack)}) == 1
        assert all(each["price"] in stack.stripe.prices for each in items(stack))
    assert row(stack, "plan", "addons") == ("team", {"extra_projects": 2})
    assert stack.admin("reconcile", dry_run=True)["drifted"] == 0


def test_a_trial_keeps_its_end_through_every_change(stack, trigger):
    for words in ("trial", "addon", "change-plan --interval year"):
        trigger(words)
    assert bought(stack) == [("pro_yearly", 1, 14), ("extra_projects_yearly", 1, 14)]


def test_without_a_plan_an_addon_gets_a_subscription_of_its_own(stack, trigger):
    trigger("addon --interval year")
    trigger("addon")
    assert bought(stack) == [("extra_projects_yearly", 2, 365)]
    assert row(stack, "plan", "addons") == ("free", {"extra_projects": 2})
    assert "has no plan" in trigger("change-plan", exits=1)
    trigger("cancel")
    assert row(stack, "addons") == {}

    trigger("addon --interval year")
    assert len({each["id"] for each in items(stack)}) == 2
    cards = [each["default_payment_method"] for each in stack.stripe.subscriptions.values()]
    assert cards == ["pm_card_visa"] * 2


def test_what_cannot_be_bought_changes_nothing(stack, trigger, use_catalog, snapshot):
    use_catalog(FULL_CATALOG.replace('["pro_monthly",', '["pro_monthly", "pro_yearly",'))
    stack.stripe.sell(stack.catalog)
    trigger("checkout")
    trigger("addon")
    before = snapshot(), bought(stack)
    for words, exits, message in (
        ("addon --addon gold", 1, "Choose from: storage, support"),
        ("change-plan --interval year", 1, "addons.storage has no price by the year"),
        ("change-plan --interval month", 1, "is on pro by the month"),
        ("checkout --plan team --interval year", 1, "plans.team has no price by the year"),
        ("checkout --interval week", 2, "month or year"),
        ("checkout --addon storage", 2, "takes an add-on"),
        ("cancel --interval year", 2, "take an interval"),
    ):
        assert message in trigger(words, exits)
    assert (snapshot(), bought(stack)) == before


def test_an_addon_cannot_have_another_interval_than_its_subscription(trigger):
    trigger("checkout")
    assert "is paid by the month" in trigger("addon --interval year", exits=1)


def test_a_plan_that_is_only_sold_by_the_year_needs_no_interval(stack, trigger, use_catalog):
    use_catalog(SMALL_CATALOG.replace("team_monthly", "team_annual"))
    stack.stripe.prices = []
    trigger("checkout")
    assert "as it has no price by the month" in trigger("change-plan --plan team")
    assert bought(stack) == [("team_annual", 1, 365)]
    assert "sells no add-on" in trigger("addon", exits=1)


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
def test_renew_lands_a_downgrade_and_billing_goes_on_from_there(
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


def test_update_lands_a_waiting_downgrade(stack, trigger, client):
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


def test_the_help_lists_every_scenario():
    words = re.findall(r"[\w-]+", entitlements("trigger", "--help").stdout)
    assert set(SCENARIO_NAMES) - set(words) == set()
