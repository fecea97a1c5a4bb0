import pytest
import requests

from entitlements.client import EntitlementsClient
from entitlements.stripe_access import api
from entitlements_tools.stripe_simulator.payment_methods import CARD
from tests.support.stripe_events import ORG


@pytest.fixture
def stack(make_stack, monkeypatch):
    """The local stack, with the catalog's prices in Stripe, and ORG without a customer."""
    monkeypatch.setattr(api, "RETRY_AFTER_SECONDS", (0.05, 0.2, 0.5, 1, 2))
    stack = make_stack()
    stack.stripe.sell(stack.catalog)
    stack.register(ORG)
    return stack


@pytest.fixture
def order(stack):
    usual = {"success_url": "https://app.example/done?session={CHECKOUT_SESSION_ID}"}
    return lambda plan="pro", **more: stack.billing("checkout", ORG, plan=plan, **usual | more)


@pytest.fixture
def submit():
    """Presses a button on a hosted page."""

    def press(page, action="succeed", **form):
        return requests.post(page["url"], {"action": action, **form}, allow_redirects=False)

    return press


@pytest.fixture
def held(stack):
    """Holds back all webhooks, and returns the list that collects their events."""
    events = []
    stack.stripe.courier.deliver = events.append
    return events


@pytest.fixture
def open_sessions(stack):
    return lambda: [each for each in stack.stripe.sessions.values() if each["status"] == "open"]


@pytest.fixture
def client(url):
    return EntitlementsClient(endpoint_url=url, ttl=60)


@pytest.fixture
def subscribe(stack, order, submit, no_rate_limits):
    """ORG buys in Checkout, with a method for later payments. Returns the subscription's id."""

    def subscribe(plan="pro", method=CARD, **more):
        submit(order(plan, **more), method=method)
        return list(stack.stripe.subscriptions)[-1]

    return subscribe


@pytest.fixture
def ask(stack):
    return lambda action, **arguments: stack.billing(action, ORG, **arguments)


@pytest.fixture
def change(ask):
    """Previews an order and confirms it."""
    return lambda **order: ask("change", quote=ask("preview", **order)["quote"])


@pytest.fixture
def charges(stack):
    """List what has been paid since Checkout, invoice by invoice."""
    invoices = stack.stripe.invoices
    return lambda: [each["amount_paid"] for each in invoices.values() if each["amount_paid"]][1:]
