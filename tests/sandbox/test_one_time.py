"""One-time payments. Only a browser can pay a Checkout page, so a bare payment stands in for it."""

import pytest

from entitlements.purchases import fetching
from entitlements.purchases.events import REVERSALS
from entitlements.stripe_access.api import StripeApi
from entitlements_tools.stripe_simulator.payment_methods import CARD
from entitlements_tools.stripe_simulator.routes.payments import DISPUTED_CARD
from tests.support.sandbox import ORG, URL


@pytest.fixture
def price(sandbox, shop, use_catalog):
    found = sandbox.price(sandbox.product("lifetime"), 9900, interval=None)
    use_catalog(f'{shop.catalog()}[one_time.lifetime]\nprices = ["{found.id}"]\nplan = "pro"')
    return found


@pytest.fixture
def api(stack):
    """Return a Stripe client with the key that the webhook uses."""
    settings = stack.environ
    return StripeApi(
        lambda _: settings["STRIPE_API_KEY"], settings["STRIPE_API_BASE"], patient=True
    )


@pytest.fixture
def session(price, client, sandbox, buyer):
    client.buy(
        ORG, "lifetime", success_url=URL, options={"payment_intent_data": {"description": "x"}}
    )
    (found,) = sandbox.v1.checkout.sessions.list({"customer": buyer(), "status": "open"}).data
    return found


def pay(sandbox, card):
    no_redirects = {"enabled": True, "allow_redirects": "never"}
    params = {"amount": 9900, "currency": "usd", "payment_method": card, "confirm": True}
    return sandbox.v1.payment_intents.create(
        params | {"automatic_payment_methods": no_redirects}
    ).id


def sale_paid_by(api, session, payment_id):
    """Return the sale that the open session would be if this payment had completed it."""
    found = api.retrieve("checkout/sessions", session.id, expand=["line_items"]).data
    payment = api.retrieve("payment_intents", payment_id, expand=["latest_charge.refunds"]).data
    return fetching.as_sale(api, found | {"status": "complete", "payment_intent": payment})


def test_buy_opens_and_an_open_page_gives_nothing(session, price, client, api, buyer):
    assert (session.mode, fetching.fetch_sale(api, session.id)) == ("payment", None)
    assert [each.price.id for each in fetching.fetch_lines(api, session.id)] == [price.id]
    assert fetching.completed_sessions(api, buyer(), None).data["data"] == []
    assert client.sync(ORG).effective_plan == "free"
    assert client.prices().one_time["lifetime"][0].unit_amount == 9900


def test_refunds_add_up(session, sandbox, api):
    id = pay(sandbox, CARD)
    for amount, status in ((900, "paid"), (9000, "refunded")):
        sandbox.v1.refunds.create({"payment_intent": id, "amount": amount})
        assert sale_paid_by(api, session, id).status == status


def test_a_dispute_is_found_and_its_event_leads_to_no_session(session, sandbox, api, stack):
    id = pay(sandbox, DISPUTED_CARD)
    assert sandbox.poll(lambda: sale_paid_by(api, session, id).status == "disputed")

    def events():
        listed = api.first("/v1/events", types=list(REVERSALS), created={"gte": session.created})
        return [each for each in listed if each["data"]["object"]["payment_intent"] == id]

    assert {stack.deliver(each).outcome for each in sandbox.poll(events)} == {"ignored"}


def test_the_doctor_finds_the_key_sufficient(price, stack):
    found = stack.admin("doctor")["findings"]
    assert [each["status"] for each in found if each["check"] == "one_time"] == ["ok"]
