"""Changing and cancelling a subscription: on the fake, through Invoke, and over HTTP."""

import pytest

from entitlements.client import ChangeRefused, EntitlementNotFound, InvalidRequest
from tests.support.worlds import DONE, ID


def reason_for(call, *arguments, **order):
    with pytest.raises(ChangeRefused) as refusal:
        call(ID, *arguments, **order)
    return refusal.value.reason


def billed(summary):
    return {each.name: (each.quantity, each.unit_amount) for each in summary.items}


def test_a_subscriber_with_an_addon_pays_more_and_less(world):
    client = world.client
    world.set_plan("pro", quantity=2)
    for order, amount, seats, projects in [
        ({"quantity": 3}, 2000, 3, 20),
        ({"addons": {"extra_projects": 2}}, 1000, 3, 40),
        ({"plan": "team"}, 6000, 3, 220),
        ({"interval": "year"}, 130_000 - 13_000, 3, 220),
        ({"addons": {"extra_projects": 0}}, 0, 3, 200),
        ({"quantity": 4}, 40_000 - 10_000, 4, 200),  # less the add-on's credit
        ({"plan": "pro"}, 0, 4, 20),
    ]:
        quote = client.preview(ID, **order)
        assert (quote.amount_due, quote.currency) == (pytest.approx(amount, abs=10), "usd")
        assert (quote.limits["seats"], quote.limits["projects"]) == (seats, projects)
        for _ in range(2):
            changed = client.change(ID, quote.quote)
            assert (changed.outcome, changed.payment_url) == ("changed", None)
            assert (changed.answer.limits, changed.answer.features) == (
                quote.limits,
                quote.features,
            )
    summary = client.summary(ID)
    assert (summary.interval, billed(summary)) == ("year", {"pro": (4, 20_000)})


def test_a_summary_is_enough_for_a_billing_page(world):
    client = world.client
    assert client.summary(ID).model_dump(exclude_defaults=True) == {"reason": "no_subscription"}
    world.set_plan("pro", quantity=2, addons={"extra_projects": 1}, status="trialing")
    summary, end = client.summary(ID), client.get(ID).current_period_end
    assert billed(summary) == {"pro": (2, 2000), "extra_projects": (1, 500)}
    assert summary.model_dump(exclude={"items"}, exclude_defaults=True) == {
        "status": "trialing",
        "interval": "month",
        "currency": "usd",
        "next_amount": 4500,
        "next_payment_at": end,
        "trial_ends_at": end,
    }


def test_a_declined_card_gives_nothing_until_the_invoice_is_paid(world):
    client = world.client
    world.set_plan("pro")
    world.set_payment_method("declined_card")
    quote = client.preview(ID, "team")
    for _ in range(2):
        changed = client.change(ID, quote.quote)
        assert (changed.outcome, changed.answer.effective_plan) == ("payment_needed", "pro")
    summary = client.summary(ID)
    assert (summary.payment_url, summary.payment_amount) == (changed.payment_url, quote.amount_due)
    assert (summary.pending_items, quote.items[0].name) == (quote.items, "team")
    world.pay(changed.payment_url)
    assert (client.get(ID).effective_plan, client.summary(ID).payment_url) == ("team", None)
    assert client.change(ID, quote.quote).outcome == "changed"


def test_a_trial_needs_no_card_and_keeps_its_end(world):
    client = world.client
    world.set_plan("pro", status="trialing")
    world.set_payment_method(None)
    end, quote = client.get(ID).current_period_end, client.preview(ID, "team", interval="year")
    answer = client.change(ID, quote.quote).answer
    assert (quote.amount_due, answer.plan, answer.status) == (0, "team", "trialing")
    assert answer.current_period_end == end


@pytest.mark.parametrize("status", ["past_due", "unpaid"])
def test_a_customer_whose_payment_failed_can_pay_and_go_on(world, status):
    client = world.client
    world.set_plan("pro", status=status)
    summary = client.summary(ID)
    assert (summary.status, summary.reason) == (status, "payment_failed")
    assert reason_for(client.preview, "team") == "payment_failed"
    world.pay(summary.payment_url)
    assert (client.get(ID).payment_failed, client.summary(ID).reason) == (False, None)


def test_each_refusal_has_its_reason(world):
    client = world.client
    assert reason_for(client.preview, "pro") == reason_for(client.resume) == "no_subscription"
    world.set_plan("pro", quantity=2, addons={"extra_projects": 1})
    assert reason_for(client.preview, "pro") == "no_change"
    assert reason_for(client.preview, "team", addons={"extra_projects": 0}) == "remove_separately"
    assert reason_for(client.change, "quote_of_nobody") == "stale_quote"
    replaced, _ = client.preview(ID, quantity=3), client.preview(ID, quantity=4)
    assert reason_for(client.change, replaced.quote) == "stale_quote"
    for method, reason in [
        (None, "no_payment_method"),
        ("bank_debit", "unsupported_payment_method"),
    ]:
        world.set_payment_method(method)
        assert reason_for(client.preview, "team") == client.summary(ID).reason == reason
    world.hold()
    assert reason_for(client.preview, "team") == reason_for(client.resume) == "on_hold"
    with pytest.raises(InvalidRequest, match="gold"):
        client.preview(ID, "gold")
    with pytest.raises(EntitlementNotFound):
        client.summary("nobody")


def test_a_limit_does_not_fall_below_its_claims_unless_the_caller_allows_it(world):
    client = world.client
    world.set_plan("pro", quantity=3)
    client.set_claims(ID, "seats", ["ann", "bob"])
    assert reason_for(client.preview, quantity=1) == "over_limit"
    quote = client.preview(ID, quantity=2)
    client.claim(ID, "seats", "cy")
    assert reason_for(client.change, quote.quote) == "over_limit"
    client.change(ID, client.preview(ID, quantity=1, allow_over_limit=True).quote)
    assert client.preview(ID, quantity=2).limits["seats"] == 2  # raising a limit is never refused


def test_cancelling_and_resuming_can_be_repeated(world):
    client = world.client
    assert client.cancel(ID).plan == "free"
    world.set_plan("pro", addons={"extra_projects": 1})
    for _ in range(2):
        answer, summary = client.cancel(ID), client.summary(ID)
        assert (answer.effective_plan, answer.cancel_at_period_end) == ("pro", True)
        assert (summary.cancel_at, summary.next_amount) == (answer.current_period_end, None)
    assert reason_for(client.preview, "team") == summary.reason == "set_to_cancel"
    assert [client.resume(ID).cancel_at for _ in range(2)] == [None, None]
    assert [client.cancel(ID, now=True).effective_plan for _ in range(2)] == ["free", "free"]


def test_cancelling_discards_a_change_that_is_not_paid_for(world):
    client = world.client
    world.set_plan("pro")
    world.set_payment_method("declined_card")
    assert client.change(ID, client.preview(ID, "team").quote).payment_url
    client.cancel(ID)
    assert client.summary(ID).payment_url is None


def test_an_unpaid_subscription_ends_at_once_so_that_the_customer_can_buy_again(world):
    world.set_plan("pro", status="unpaid")
    assert world.client.cancel(ID).subscription_id is None
    assert world.client.checkout(ID, "pro", success_url=DONE).kind == "checkout"


def waiting(client, *arguments, **order):
    quote = client.preview(ID, *arguments, **order, downgrades="period_end")
    assert client.change(ID, quote.quote).outcome == "scheduled"
    return quote


@pytest.mark.parametrize(
    ("interval", "order", "renewal"),
    [
        ("month", {"plan": "pro"}, 6500),
        ("month", {"quantity": 1}, 4500),
        ("month", {"addons": {"extra_projects": 0}, "quantity": 2}, 8000),
        ("year", {"interval": "month"}, 12_500),
    ],
)
def test_a_downgrade_waits_for_the_periods_end(world, interval, order, renewal):
    client = world.client
    world.set_plan("team", quantity=3, addons={"extra_projects": 1}, interval=interval)
    before = client.get(ID)
    quote = waiting(client, **order)
    assert (quote.amount_due, quote.to_balance, quote.replaces) == (0, 0, None)
    assert client.change(ID, quote.quote).answer.limits == before.limits
    summary = client.summary(ID)
    assert summary.scheduled_change.at == quote.effective_at == before.current_period_end
    assert (summary.scheduled_change.items, summary.next_amount) == (quote.items, renewal)

    world.pass_days(31 if interval == "month" else 366)
    answer, summary = client.get(ID, max_age=0), client.summary(ID)
    assert (answer.limits, answer.features) == (quote.limits, quote.features)
    assert (summary.items, summary.scheduled_change, summary.reason) == (quote.items, None, None)
    assert (summary.next_amount, summary.balance) == (renewal, 0)
    assert client.change(ID, quote.quote).outcome == "changed"


@pytest.mark.parametrize("undo", ["resume", "cancel"])
def test_a_waiting_change_is_discarded_and_a_repeat_does_not_bring_it_back(world, undo):
    client = world.client
    world.set_plan("team")
    world.set_payment_method("bank_debit")
    quote = waiting(client, "pro")
    getattr(client, undo)(ID)
    client.resume(ID)
    assert reason_for(client.change, quote.quote) == "stale_quote"
    world.pass_days(31)
    assert client.get(ID, max_age=0).effective_plan == "team"


def test_a_later_order_replaces_what_waits_even_if_its_payment_is_declined(world):
    client = world.client
    world.set_plan("team", quantity=3)
    world.set_payment_method("declined_card")
    first, second = waiting(client, "pro"), waiting(client, quantity=2)
    assert (second.replaces, second.items[0].name) == ("scheduled_change", "team")
    assert reason_for(client.change, first.quote) == "stale_quote"
    assert client.checkout(ID, quantity=4, success_url=DONE).reason == "scheduled"

    upgrade = client.preview(ID, quantity=4)
    assert (upgrade.replaces, upgrade.effective_at) == ("scheduled_change", None)
    assert client.summary(ID).scheduled_change.items == second.items
    assert client.change(ID, upgrade.quote).outcome == "payment_needed"
    assert client.summary(ID).scheduled_change is None
    assert waiting(client, "pro").replaces == "pending_payment"
    assert client.summary(ID).payment_url is None


def test_a_landing_evicts_nobody_and_needs_no_payment(world):
    client = world.client
    world.set_plan("pro", quantity=3)
    client.set_claims(ID, "seats", ["ann", "bob"])
    assert reason_for(client.preview, quantity=1, downgrades="period_end") == "over_limit"
    waiting(client, quantity=2)
    client.claim(ID, "seats", "cy")
    world.set_payment_method("declined_card")
    world.pass_days(31)
    answer, seats = client.get(ID, max_age=0), client.status(ID)["seats"]
    assert (answer.status, seats.used, seats.limit) == ("past_due", 3, 2)
    assert client.summary(ID).payment_amount == 4000


def test_a_quota_that_is_spent_is_not_credited_back(world):
    client = world.client
    world.set_plan("team")
    quote = client.preview(ID, "pro")
    client.consume(ID, "api_calls", amount=10_001)
    assert (
        reason_for(client.change, quote.quote) == reason_for(client.preview, "pro") == "quota_spent"
    )
    assert client.checkout(ID, "pro", success_url=DONE).reason == "quota_spent"
    assert client.checkout(ID, "pro", success_url=DONE, allow_over_limit=True).reason is None
    waiting(client, "pro")
    quote = client.preview(ID, "pro", allow_over_limit=True)
    assert client.change(ID, quote.quote).answer.effective_plan == "pro"
    assert quote.to_balance >= client.summary(ID).balance == pytest.approx(2000, abs=1)


def test_in_a_trial_a_downgrade_is_immediate_and_free(world):
    client = world.client
    world.set_plan("team", status="trialing")
    client.consume(ID, "api_calls", amount=10_001)
    quote = client.preview(ID, "pro", downgrades="period_end")
    assert (quote.effective_at, client.change(ID, quote.quote).answer.plan) == (None, "pro")


def test_a_quote_that_was_charged_stays_changed_after_later_changes(world):
    client = world.client
    world.set_plan("pro")
    first = client.preview(ID, quantity=2).quote
    client.change(ID, first)
    client.change(ID, client.preview(ID, "team").quote)
    client.cancel(ID, now=True)
    assert client.change(ID, first).outcome == "changed"


def test_checkout_gives_a_subscriber_the_reason_that_preview_gives(world):
    client = world.client
    world.set_plan("pro", quantity=3)
    client.set_claims(ID, "seats", ["ann", "bob"])
    assert client.checkout(ID, quantity=1, success_url=DONE).reason == "over_limit"
    client.cancel(ID)
    assert client.checkout(ID, "team", success_url=DONE).reason == "set_to_cancel"
