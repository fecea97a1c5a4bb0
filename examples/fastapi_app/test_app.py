"""The application's own tests. They need no database, no Stripe and no network."""

import html
import re
from datetime import timedelta
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from entitlements.testing import FakeClient
from examples.fastapi_app.app import create_app
from examples.fastapi_app.people import People
from examples.fastapi_app.web import ORG
from examples.fastapi_app.wording import day, money


@pytest.fixture
def fake():
    return FakeClient(Path(__file__).with_name("catalog.toml"))


@pytest.fixture
def start(fake, tmp_path):
    def start():
        app = create_app(fake, People(tmp_path / "people.sqlite"))
        return TestClient(app, follow_redirects=False)

    return start


@pytest.fixture
def browser(start):
    return start()


def press(browser, page, label):
    """Submit the form that has this button, and follow a redirect within the application."""
    action = re.search(rf'action="([^"]+)"[^>]*><button[^>]*>{label}<', page.text)[1]
    answer = browser.post(html.unescape(action))
    return browser.get("/billing") if answer.headers.get("location") == "/billing" else answer


def order(browser, label):
    return press(browser, browser.get("/billing"), label)


def test_the_pricing_page_shows_only_what_has_a_price(browser, fake):
    fake.set_price("team", 123_456)
    monthly, yearly = browser.get("/").text.split('id="year"')
    assert all(each in monthly for each in ("$20.00", "$1,234.56", "For small teams"))
    assert ("$200.00" in yearly, "Team" in yearly, "Partner" in monthly) == (True, False, False)


def test_amounts_follow_their_currency():
    amounts = [money(1500, currency) for currency in ("eur", "jpy", "krw", "kwd")]
    assert amounts == ["€15.00", "¥1,500", "KRW 1,500", "KWD 1.500"]


def test_export_comes_with_the_upgrade(browser, fake):
    assert browser.get("/export").status_code == 402
    assert "checkout" in press(browser, browser.get("/"), "Choose Pro").headers["location"]
    fake.pay(ORG)
    assert "You are on Pro" in browser.get("/billing/back", follow_redirects=True).text
    assert browser.get("/export").status_code == 200


def test_an_invitation_holds_a_seat_for_a_week(browser, fake):
    assert [browser.post(f"/people/{n}/invite").status_code for n in ("ann", "bob")] == [303, 402]
    fake.advance(timedelta(days=8))
    assert fake.claim(ORG, "seats", "bob")
    assert browser.post("/people/ann/accept").status_code == 402


def test_people_outlive_a_restart_and_a_removal_that_failed(browser, start, fake):
    browser.post("/people/ann/invite")
    fake.outage = True
    assert browser.post("/people/ann/remove").status_code == 503
    fake.outage = False
    assert "ann: invited" in start().get("/people").text


def test_a_withdrawn_invitation_cannot_be_accepted(browser, fake):
    for action in ("invite", "remove", "accept"):
        browser.post(f"/people/ann/{action}")
    assert ("ann: not" in browser.get("/people").text, fake.status(ORG)["seats"].used) == (True, 0)


def test_a_double_click_searches_once(browser, fake):
    page = browser.get("/")
    assert all("search 1 of" in press(browser, page, "Search").text for _ in range(2))
    assert "search 2 of" in press(browser, browser.get("/"), "Search").text


@pytest.mark.parametrize(
    ("method", "path"),
    [("GET", "/nowhere"), ("GET", "/search"), ("POST", "/billing/order?interval=week")],
)
def test_a_wrong_address_gets_a_page(browser, method, path):
    page = browser.request(method, path)
    assert (page.is_client_error, "no such page" in page.text) == (True, True)


def test_searches_run_out_and_refill(browser, fake):
    assert [browser.post("/search").status_code for _ in range(4)] == [200, 200, 200, 429]
    fake.advance(timedelta(days=31))
    assert browser.post("/search").status_code == 200


def test_an_outage_is_not_shown_as_a_refusal(browser, fake):
    fake.set_plan(ORG, "team")
    fake.outage = True
    assert browser.get("/export").status_code == 503


def test_a_seat_is_bought_once_after_its_amount_is_confirmed(browser, fake):
    fake.set_plan(ORG, "pro", currency="jpy")
    quote = order(browser, "Add a seat")
    assert ("¥2,000" in quote.text, fake.get(ORG).limits["seats"]) == (True, 1)
    for _ in range(2):
        assert "Pro, 2 seats" in press(browser, quote, "Confirm and pay").text


def test_a_stale_button_for_a_seat_removes_none(browser, fake):
    fake.set_plan(ORG, "pro")
    old_page = browser.get("/billing")
    fake.set_plan(ORG, "pro", quantity=5)
    assert "has changed since" in press(browser, old_page, "Add a seat").text


def test_buying_again_covers_the_members(browser, fake):
    fake.set_plan(ORG, "pro", quantity=3)
    fake.set_claims(ORG, "seats", ["ann", "bob", "cy"])
    fake.set_plan(ORG, "free")
    pricing = browser.get("/")
    assert "$60.00 for your 3 seats" in pricing.text
    press(browser, pricing, "Choose Pro")
    fake.pay(ORG)
    assert fake.get(ORG).limits["seats"] == 3


def test_a_downgrade_is_shown_while_it_waits_and_can_be_undone(browser, fake):
    fake.set_plan(ORG, "pro", quantity=3)
    renewal = day(fake.get(ORG).current_period_end)
    quote = order(browser, "Remove a seat")
    assert (f"From {renewal}" in quote.text, "$40.00 per month" in quote.text) == (True, True)
    waiting = press(browser, quote, "Confirm")
    assert f"On {renewal} your subscription changes to Pro with 2 seats" in waiting.text
    assert "your planned change to Pro with 2 seats" in order(browser, "Add a seat").text
    assert "changes to" not in press(browser, waiting, "Undo this change").text

    order(browser, "Yes, cancel")
    assert "Your subscription ends on" in press(browser, waiting, "Undo this change").text


def test_one_seat_fewer_adds_to_the_downgrade_that_waits(browser, fake):
    fake.set_plan(ORG, "team", quantity=3)
    first = press(browser, press(browser, browser.get("/"), "Choose Pro"), "Confirm")
    second = press(browser, press(browser, first, "Remove a seat"), "Confirm")
    assert "changes to Pro with 2 seats" in second.text
    assert "has changed since" in press(browser, first, "Undo this change").text

    fake.set_payment_method(ORG, "declined_card")
    assert "is discarded" in press(browser, order(browser, "Add a seat"), "Confirm and pay").text


def test_removing_a_seat_or_an_addon_keeps_the_other_removal(browser, fake):
    for first, second in (("Remove a seat", "Remove add-on"), ("Remove add-on", "Remove a seat")):
        fake.set_plan(ORG, "pro", quantity=3, addons={"support": 1})
        press(browser, order(browser, first), "Confirm")
        waiting = press(browser, order(browser, second), "Confirm")
        assert "changes to Pro with 2 seats, for $40.00" in waiting.text
        assert "Remove add-on" not in waiting.text
        press(browser, waiting, "Undo this change")


def test_the_pricing_page_shows_what_is_planned(browser, fake):
    fake.set_plan(ORG, "team", quantity=2, interval="year")
    press(browser, order(browser, "Remove a seat"), "Confirm")
    pricing = browser.get("/")
    assert "changes to Team with 1 seat" in pricing.text
    assert 'value="year" checked' in pricing.text
    assert "changes to" not in press(browser, pricing, "Undo this change").text
    order(browser, "Yes, cancel")
    assert "Your subscription ends on" in browser.get("/").text


def test_too_few_seats_are_announced_before_and_after_a_downgrade(browser, fake):
    fake.set_plan(ORG, "pro", quantity=2)
    waiting = press(browser, order(browser, "Remove a seat"), "Confirm")
    assert "more people than seats" not in waiting.text
    fake.set_claims(ORG, "seats", ["ann", "bob"])
    assert "you will have more people than seats" in browser.get("/billing").text

    fake.advance(timedelta(days=32))
    for path in ("/billing", "/people"):
        assert "You have more people than seats" in browser.get(path).text
    assert "has applied already" in press(browser, waiting, "Undo this change").text


def test_seats_from_a_grant_need_no_warning(browser, fake):
    fake.set_plan(ORG, "pro", quantity=2)
    press(browser, order(browser, "Remove a seat"), "Confirm")
    fake.set_claims(ORG, "seats", ["ann", "bob"])
    fake.grant(ORG, "partner")
    assert "more people than seats" not in browser.get("/billing").text
    assert "is limited to" not in order(browser, "Add a seat").text


def test_a_stale_tab_does_not_bring_back_a_downgrade_that_was_undone(browser, fake):
    fake.set_plan(ORG, "team", quantity=3)
    waiting = press(browser, press(browser, browser.get("/"), "Choose Pro"), "Confirm")
    press(browser, waiting, "Undo this change")
    assert "has changed since" in press(browser, waiting, "Remove a seat").text


def test_a_stale_resume_keeps_a_later_downgrade(browser, fake):
    fake.set_plan(ORG, "pro", quantity=2)
    cancelled = order(browser, "Yes, cancel")
    press(browser, cancelled, "Resume subscription")
    press(browser, order(browser, "Remove a seat"), "Confirm")
    assert "changes to Pro with 1 seat" in press(browser, cancelled, "Resume subscription").text


def test_the_page_of_an_earlier_subscription_cancels_nothing(browser, fake):
    fake.set_plan(ORG, "pro")
    assert browser.post("/billing/cancel?shown=sub_earlier").status_code == 409
    assert not fake.get(ORG).cancel_at_period_end


def test_a_confirmation_that_met_an_outage_can_be_repeated(browser, fake):
    fake.set_plan(ORG, "pro")
    quote = order(browser, "Add a seat")
    fake.outage = True
    failed = press(browser, quote, "Confirm and pay")
    fake.outage = False
    for _ in range(2):
        assert "Pro, 2 seats" in press(browser, failed, "Try again").text


def test_a_stale_tab_promises_no_period_that_is_unpaid(browser, fake):
    fake.set_plan(ORG, "pro")
    page = browser.get("/billing")
    fake.set_plan(ORG, "pro", status="past_due")
    assert "has changed since" in press(browser, page, "Yes, cancel").text


def test_a_credit_is_shown_before_and_after(browser, fake):
    fake.set_plan(ORG, "pro", interval="year")
    quote = browser.post("/billing/order?plan=team&interval=month")
    assert "Up to $160.00 for unused time" in quote.text
    assert "You have a credit of $160.00" in press(browser, quote, "Confirm").text


def test_an_old_quote_is_shown_again(browser, fake):
    fake.set_plan(ORG, "pro")
    quote = order(browser, "Add a seat")
    fake.advance(timedelta(hours=1))
    again = press(browser, quote, "Confirm and pay")
    assert "price may have changed" in again.text
    assert "Pro, 2 seats" in press(browser, again, "Confirm and pay").text


def test_an_addon_is_bought_and_removed(browser, fake):
    fake.set_plan(ORG, "pro")
    press(browser, order(browser, "Buy add-on"), "Confirm and pay")
    assert fake.get(ORG).allows("priority_support")
    press(browser, order(browser, "Remove add-on"), "Confirm")
    fake.advance(timedelta(days=32))
    assert not fake.get(ORG).allows("priority_support")


def test_a_subscriber_changes_plan_and_interval(browser, fake):
    fake.set_plan(ORG, "pro", addons={"support": 1})
    press(browser, press(browser, browser.get("/"), "Choose Team"), "Confirm and pay")
    billing = press(browser, order(browser, "Pay yearly"), "Confirm and pay").text
    assert ("You are on Team" in billing, "$450.00" in billing) == (True, True)


def test_a_declined_card_leads_to_the_invoice(browser, fake):
    fake.set_plan(ORG, "pro")
    fake.set_payment_method(ORG, "declined_card")
    declined = press(browser, order(browser, "Add a seat"), "Confirm and pay")
    assert "Once it is paid, you have Pro with 2 seats" in browser.get("/billing").text
    assert "your unpaid change to Pro with 2 seats" in order(browser, "Buy add-on").text
    for page in (declined, browser.get("/billing")):
        assert "invoice" in press(browser, page, "Pay the invoice").headers["location"]
    fake.pay(ORG)
    assert "Pro, 2 seats" in press(browser, declined, "Pay the invoice").text


def test_a_bank_debit_uses_the_portal_or_else_needs_a_card(browser, fake):
    fake.set_plan(ORG, "pro")
    fake.set_payment_method(ORG, "bank_debit")
    assert "portal" in order(browser, "Add a seat").headers["location"]
    assert (
        "portal" in press(browser, order(browser, "Buy add-on"), "Add a card").headers["location"]
    )


def test_a_cancelled_subscription_can_be_resumed(browser, fake):
    fake.set_plan(ORG, "pro", status="trialing")
    assert "Your trial ends on" in browser.get("/billing").text
    assert "Your subscription ends on" in order(browser, "Yes, cancel").text
    refused = press(browser, browser.get("/"), "Choose Team")
    assert "Your next payment" in press(browser, refused, "Resume subscription").text


@pytest.mark.parametrize(("is_paid_meanwhile", "plan"), [(False, "free"), (True, "pro")])
def test_only_a_period_that_is_not_paid_for_ends_at_once(browser, fake, is_paid_meanwhile, plan):
    fake.set_plan(ORG, "pro", status="past_due")
    page = browser.get("/billing")
    if is_paid_meanwhile:
        fake.pay(ORG)
    press(browser, page, "Yes, cancel")
    assert fake.get(ORG).effective_plan == plan


def test_refusals_are_in_the_customers_words(browser, fake):
    assert "choose a plan" in browser.post("/billing/order?quantity=2").text
    assert "cannot offer that" in browser.post("/billing/order?plan=nonsense").text
    fake.set_plan(ORG, "pro", quantity=2)
    for name in ("ann", "bob"):
        browser.post(f"/people/{name}/invite")
    assert "remove someone first" in order(browser, "Remove a seat").text
    fake.hold(ORG)
    assert "Contact us" in browser.post("/billing/order?plan=team").text


@pytest.mark.parametrize("status", ["past_due", "unpaid"])
@pytest.mark.parametrize("path", ["/", "/billing", "/people", "/export"])
def test_a_failed_payment_shows_a_banner_until_it_is_paid(browser, fake, status, path):
    fake.set_plan(ORG, "pro", status=status)
    page = browser.get(path)
    assert "payment failed" in page.text
    assert "invoice" in press(browser, page, "Pay the invoice").headers["location"]
    fake.pay(ORG)
    assert "payment failed" not in browser.get(path).text


def test_a_pack_is_offered_when_the_searches_are_spent(browser, fake):
    *_, refused = (browser.post("/search") for _ in range(4))
    assert f"They refill on {day(fake.status(ORG)['searches'].resets_at)}" in refused.text
    assert re.search(r"Another 50 cost \$[1-9]", refused.text)
    page = press(browser, refused, "Buy 50 more searches")
    assert page.headers["location"] == "https://stripe.invalid/checkout"
    fake.pay(ORG)
    assert "Extra ones left: 49" in browser.post("/search").text
