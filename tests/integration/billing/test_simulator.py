"""The simulator is as strict as Stripe, through Stripe's own SDK."""

import pytest
import requests
import stripe

from entitlements_tools.simulator.account import BILLING_KEY
from tests.support.stripe_events import row


@pytest.fixture
def sdk(stack):
    base = {"api": stack.environ["STRIPE_API_BASE"]}
    return stripe.StripeClient(BILLING_KEY, base_addresses=base, max_network_retries=0).v1


@pytest.mark.parametrize(
    ("params", "complaint"),
    [
        ({"payment_method_types": ["card"]}, "Stripe has no such parameter"),
        ({"line_items": [{"prize": "p"}]}, "Stripe has no such parameter"),
        ({"allow_promotion_codes": True}, "does not implement"),
        ({"line_items": [{"tax_rates": ["t"]}]}, "does not implement"),
        ({}, "is required"),
    ],
)
def test_it_ignores_no_parameter(sdk, params, complaint):
    with pytest.raises(stripe.InvalidRequestError, match=complaint):
        sdk.checkout.sessions.create({"mode": "subscription"} | params)


def test_idempotency_keys(stack, sdk):
    def create(key, **params):
        return sdk.customers.create(params, {"idempotency_key": key}).id

    assert create("a") == create("a") != create("b")
    with pytest.raises(stripe.IdempotencyError):
        create("a", email="other@example.com")

    codes = []

    def use_it_meanwhile():
        stack.stripe.before_answer = lambda: None
        with pytest.raises(stripe.StripeError) as raised:
            create("c")
        codes.append(raised.value.error.code)
        return 500

    stack.stripe.before_answer = use_it_meanwhile
    for _ in range(2):
        with pytest.raises(stripe.APIError):
            create("c")
    assert codes == ["idempotency_key_in_use"]


def test_lists_are_filtered_and_newest_first(stack, sdk, order):
    order(), order("team")
    first, second = stack.stripe.sessions

    def listed(**params):
        return [each.id for each in sdk.checkout.sessions.list(params).auto_paging_iter()]

    assert listed(limit=1) == [second, first]
    assert (listed(status="expired"), listed(customer="cus_other")) == ([first], [])
    with pytest.raises(stripe.InvalidRequestError, match="Only an open"):
        sdk.checkout.sessions.expire(first)


def test_the_pay_page_declines_abandons_and_holds_its_events_back(stack, order, submit):
    page = order(cancel_url="https://app.example/pricing")
    assert "Simulated" in requests.get(page["url"]).text
    assert "was declined" in submit(page, "decline").text
    assert submit(page, "abandon").headers["Location"] == "https://app.example/pricing"
    assert stack.stripe.subscriptions == {}
    assert submit(page, delay=60).headers["Location"].endswith(page["url"].rpartition("/")[2])
    assert row(stack, "plan") == "free"
    stack.stripe.courier.release_all()
    assert row(stack, "plan") == "pro"
