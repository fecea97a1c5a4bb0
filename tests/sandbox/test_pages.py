"""Stripe accepts our requests for Checkout and the portal. Nobody opens the pages."""

from itertools import combinations

import pytest

from tests.support.sandbox import ORG, URL

NO_CARD = {
    "payment_method_collection": "if_required",
    "subscription_data": {"trial_settings": {"end_behavior": {"missing_payment_method": "cancel"}}},
}
ORDERS = {
    "yearly with an add-on": {"interval": "year", "quantity": 3, "addons": {"extra": 2}},
    "euros": {"currency": "eur", "email": "buyer@example.com", "cancel_url": URL},
    "a trial": {"trial_days": 14},
    "a trial without a card": {"trial_days": 14, "options": NO_CARD},
    "options": {"options": {"allow_promotion_codes": True, "locale": "de"}},
    "tax ids": {"options": {"tax_id_collection": {"enabled": True}}},
}


@pytest.fixture
def open_sessions(sandbox, buyer):
    return lambda: sandbox.v1.checkout.sessions.list({"customer": buyer(), "status": "open"}).data


@pytest.mark.parametrize("order", ORDERS.values(), ids=list(ORDERS))
def test_checkout_opens(client, open_sessions, order):
    url = client.checkout(ORG, "pro", success_url=URL + "?id={CHECKOUT_SESSION_ID}", **order)
    (session,) = open_sessions()
    assert (url.kind, session.client_reference_id) == ("checkout", ORG)
    assert session.currency == order.get("currency", "usd")


def test_checkout_opens_with_tax(client, sandbox, open_sessions):
    if sandbox.v1.tax.settings.retrieve().status != "active":
        pytest.skip("Set up Stripe Tax in the sandbox's Dashboard.")
    client.checkout(ORG, "pro", success_url=URL, options={"automatic_tax": {"enabled": True}})
    assert open_sessions()[0].automatic_tax.enabled


def test_only_the_latest_order_can_be_paid(client, open_sessions):
    ids = []
    for plan in ("pro", "pro", "team"):
        client.checkout(ORG, plan, success_url=URL)
        (session,) = open_sessions()
        ids.append(session.id)
    assert ids[0] == ids[1] != ids[2]


def test_the_price_list_has_stripes_amounts(client):
    amounts = {each.interval: each.unit_amount for each in client.prices("eur").plans["pro"]}
    assert amounts == {"month": 1800, "year": 18_000}


def test_the_portal_opens(portal_settings, client, buyer):
    assert client.portal(ORG, URL).kind == "portal"


@pytest.fixture
def two_listed_prices(portal_settings, sandbox):
    """Return the ids of two prices that the portal's default configuration lists.

    They are the sandbox's own, because that configuration cannot list those that this run creates.
    """
    allowed = set(portal_settings["default_allowed_updates"] if portal_settings["enabled"] else ())
    if not allowed >= {"price", "quantity"}:
        pytest.skip("In the portal's settings, let customers switch plans and change the quantity.")
    ids = [id for each in portal_settings.get("products") or () for id in each["prices"]]
    prices = [
        price
        for price in map(sandbox.v1.prices.retrieve, ids)
        if price.active and price.unit_amount and price.recurring.usage_type == "licensed"
        if price.recurring.interval in ("month", "year") and price.recurring.interval_count == 1
    ]
    for one, other in combinations(prices, 2):
        if (one.currency, one.recurring.interval) == (other.currency, other.recurring.interval):
            return one.id, other.id
    pytest.skip("In the portal's settings, list two prices of one interval and currency.")


def test_the_portal_confirms_a_change(shop, two_listed_prices, use_catalog, subscriber, client):
    pro, team = two_listed_prices
    use_catalog(shop.catalog(pro=pro, team=team))
    subscriber.subscribe({"price": pro, "quantity": 1})
    for order in ({"plan": "team"}, {"quantity": 2}):
        url = client.checkout(ORG, success_url=URL, **order)
        assert (url.kind, url.reason) == ("portal", None), order
