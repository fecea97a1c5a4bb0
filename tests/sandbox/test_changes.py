"""Changing and cancelling a subscription. Each charge is read from Stripe's invoices."""

import pytest

from entitlements.client import ChangeRefused
from entitlements_tools.stripe_simulator.payment_methods import (
    CARD,
    CARD_WITH_3D_SECURE,
    DECLINED_CARD,
)
from tests.support.sandbox import DAY, ORG


def billed(items):
    return {each.name: (each.quantity, each.interval) for each in items}


def charge_for(client, subscriber, quote):
    """Confirm the quote twice, as a double click would, and return the amount charged."""
    earlier = {each.id for each in subscriber.invoices()}
    for _ in range(2):
        changed = client.change(ORG, quote.quote)
        assert (changed.outcome, changed.answer.limits) == ("changed", quote.limits)
    new = [each for each in subscriber.invoices() if each.id not in earlier]
    assert [each.status for each in new] in ([], ["paid"])
    return sum(each.amount_paid for each in new)


@pytest.mark.parametrize(
    ("plan", "extras", "order", "limits", "costs"),
    [
        pytest.param("pro", 1, {"quantity": 3}, (3, 30), True, id="a seat"),
        pytest.param("pro", 0, {"addons": {"extra": 2}}, (2, 40), True, id="an add-on on"),
        pytest.param("pro", 1, {"addons": {"extra": 0}}, (2, 20), False, id="an add-on off"),
        pytest.param("pro", 1, {"plan": "team"}, (2, 210), True, id="an upgrade"),
        pytest.param("team", 1, {"plan": "pro"}, (2, 30), False, id="a downgrade"),
    ],
)
def test_a_change_costs_what_was_quoted(
    subscriber, shop, client, plan, extras, order, limits, costs
):
    subscriber.subscribe(shop.item(plan, 2), *[shop.item("extra")] * extras)
    subscriber.advance(10 * DAY)
    quote = client.preview(ORG, **order)
    assert (quote.limits["seats"], quote.limits["projects"]) == limits
    assert (quote.amount_due > 0) == costs
    subscriber.advance(600)  # the customer thinks it over
    assert charge_for(client, subscriber, quote) == quote.amount_due
    assert quote.to_balance * 0.99 <= client.summary(ORG).balance <= quote.to_balance
    subscriber.webhooks_lead_to(limits=quote.limits)

    renewal = client.summary(ORG).next_amount  # less any credit
    subscriber.advance_past_the_period()
    assert subscriber.invoices()[0].amount_paid == renewal


def test_going_yearly_moves_every_item_and_stays_within_the_quote(subscriber, shop, client):
    subscriber.subscribe(shop.item("pro", 2), shop.item("extra"))
    subscriber.advance(10 * DAY)
    quote = client.preview(ORG, interval="year")
    subscriber.advance(14 * 60)  # the credit for the unused time shrinks meanwhile
    assert 45_000 - 4500 < charge_for(client, subscriber, quote) <= quote.amount_due < 45_000
    summary = client.summary(ORG)
    assert billed(summary.items) == {"pro": (2, "year"), "extra": (1, "year")}
    assert summary.next_payment_at.timestamp() >= subscriber.now + 365 * DAY
    assert summary.next_amount == 45_000


@pytest.mark.parametrize("pending", [-10_000, 5000])
def test_a_pending_invoice_item_is_neither_quoted_nor_charged(
    subscriber, sandbox, shop, client, pending
):
    subscriber.subscribe(shop.item("pro"), shop.item("extra"))
    item = {"customer": subscriber.customer, "amount": pending, "currency": "usd"}
    sandbox.v1.invoice_items.create(item)
    for order, amount in [({"quantity": 4}, 6000), ({"addons": {"extra": 0}}, 0)]:
        quote = client.preview(ORG, **order)
        assert charge_for(client, subscriber, quote) == quote.amount_due == amount


def test_a_change_is_refused_while_the_renewal_is_a_draft(subscriber, shop, client):
    subscriber.subscribe(shop.item("team"))
    subscriber.advance_past_the_period(by=600)
    with pytest.raises(ChangeRefused, match="payment_pending"):
        client.preview(ORG, "pro")


def test_a_charge_is_found_by_its_invoice_after_another_change(subscriber, shop, client):
    subscriber.subscribe(shop.item("pro"))
    first = client.preview(ORG, quantity=2)
    client.change(ORG, first.quote)
    client.change(ORG, client.preview(ORG, "team").quote)
    assert client.change(ORG, first.quote).outcome == "changed"


def test_a_price_of_an_archived_product_gets_a_new_quantity(
    subscriber, sandbox, shop, client, use_catalog
):
    price = sandbox.price(sandbox.product("old"), 1000)
    use_catalog(shop.catalog(pro=price.id))
    subscriber.subscribe({"price": price.id, "quantity": 1})
    sandbox.v1.products.update(price.product, {"active": False})
    assert charge_for(client, subscriber, client.preview(ORG, quantity=2)) == 1000


def test_a_debt_that_was_written_off_can_be_paid(subscriber, sandbox, shop, client):
    subscriber.subscribe(shop.item("pro"))
    subscriber.use_card(DECLINED_CARD)
    subscriber.advance_past_the_period()
    (debt,) = subscriber.invoices(status="open")
    sandbox.v1.invoices.mark_uncollectible(debt.id)
    assert client.summary(ORG).payment_amount == 2000
    sandbox.v1.invoices.pay(debt.id, {"payment_method": subscriber.use_card(CARD)})
    subscriber.webhooks_lead_to(status="active")


def test_a_change_in_a_trial_needs_no_card_and_keeps_the_end(subscriber, shop, client):
    end = subscriber.subscribe(shop.item("pro"), card=None, trial_period_days=7).current_period_end
    for order in ({"plan": "team", "addons": {"extra": 1}}, {"interval": "year"}):
        quote = client.preview(ORG, **order)
        assert charge_for(client, subscriber, quote) == quote.amount_due == 0
    summary = client.summary(ORG)
    assert (summary.status, summary.trial_ends_at) == ("trialing", end)
    assert billed(summary.items) == {"team": (1, "year"), "extra": (1, "year")}
    assert summary.next_amount in (55_000, None)  # the amount may be unknown, but never wrong


@pytest.mark.parametrize("card", [DECLINED_CARD, CARD_WITH_3D_SECURE])
def test_nothing_is_given_until_the_invoice_is_paid(subscriber, shop, client, card):
    subscriber.subscribe(shop.item("pro"))
    subscriber.use_card(card)
    quote = client.preview(ORG, "team", addons={"extra": 1})
    for _ in range(2):
        changed = client.change(ORG, quote.quote)
        assert (changed.outcome, changed.answer.effective_plan) == ("payment_needed", "pro")
    assert changed.payment_url
    summary = client.summary(ORG)
    assert (summary.payment_amount, billed(summary.pending_items)) == (
        quote.amount_due,
        billed(quote.items),
    )
    subscriber.webhooks_lead_to(effective_plan="pro", status="active")

    assert subscriber.pay_the_open_invoice().amount_paid == quote.amount_due
    subscriber.webhooks_lead_to(effective_plan="team", limits=quote.limits)
    assert client.summary(ORG).payment_url is None


def test_an_unpaid_change_is_voided_by_the_next_and_expires(subscriber, shop, client):
    subscriber.subscribe(shop.item("pro"))
    subscriber.use_card(DECLINED_CARD)
    for order in ({"plan": "team"}, {"quantity": 2}):
        quote = client.preview(ORG, **order)
        assert client.change(ORG, quote.quote).outcome == "payment_needed"
        assert [each.amount_due for each in subscriber.invoices(status="open")] == [
            quote.amount_due
        ]
    subscriber.advance(DAY)
    assert subscriber.invoices(status="open") == []
    subscriber.webhooks_lead_to(status="active", limits={"seats": 1, "projects": 20})


@pytest.mark.parametrize("by", ["us", "the portal"])
def test_a_cancellation_can_be_undone(subscriber, shop, client, sandbox, by):
    end = subscriber.subscribe(shop.item("pro")).current_period_end
    if by == "us":
        client.cancel(ORG)
    else:  # the portal sets `cancel_at`, and not `cancel_at_period_end`
        params = {"cancel_at": int(end.timestamp()), "proration_behavior": "none"}
        sandbox.v1.subscriptions.update(subscriber.id, params)
    summary = client.summary(ORG)
    assert (summary.cancel_at, summary.next_amount, summary.reason) == (end, None, "set_to_cancel")

    client.resume(ORG)
    summary = client.summary(ORG)
    assert (summary.cancel_at, summary.next_amount, summary.reason) == (None, 2000, None)


def test_cancelling_now_ends_access_and_makes_no_invoice(subscriber, shop, client):
    subscriber.subscribe(shop.item("pro"))
    for _ in range(2):
        assert client.cancel(ORG, now=True).effective_plan == "free"
    assert (subscriber.subscription().status, len(subscriber.invoices())) == ("canceled", 1)
    assert client.summary(ORG).reason == "no_subscription"


@pytest.fixture
def scheduled_downgrade(subscriber, shop, sandbox):
    """Schedule a change from team to pro at the period's end, as the portal would."""
    subscriber.subscribe(shop.item("team"))
    schedules = sandbox.v1.subscription_schedules
    schedule = schedules.create({"from_subscription": subscriber.id})
    present = {name: schedule.phases[0][name] for name in ("start_date", "end_date")}
    phases = [
        {"items": [shop.item("team")], **present},
        {"items": [shop.item("pro")], "duration": {"interval": "month", "interval_count": 1}},
    ]
    schedules.update(schedule.id, {"phases": phases})


def test_a_schedule_blocks_changes_until_it_is_discarded(scheduled_downgrade, subscriber, client):
    summary = client.summary(ORG)
    assert billed(summary.scheduled_change.items) == {"pro": (1, "month")}
    assert (summary.scheduled_change.at, summary.next_amount) == (summary.next_payment_at, 2000)
    with pytest.raises(ChangeRefused, match="scheduled"):
        client.preview(ORG, quantity=2)

    client.cancel(ORG)
    client.resume(ORG)
    summary = client.summary(ORG)
    assert (summary.scheduled_change, summary.reason, summary.next_amount) == (None, None, 5000)


def test_a_schedule_that_has_run_blocks_nothing(scheduled_downgrade, subscriber, client):
    subscriber.advance_past_the_period()
    subscriber.webhooks_lead_to(effective_plan="pro")
    quote = client.preview(ORG, quantity=2)
    assert charge_for(client, subscriber, quote) == quote.amount_due > 0
    assert subscriber.subscription().schedule is None
