"""Check, through Stripe's own SDK, that the simulator is as strict as Stripe."""

import pytest
import requests
import stripe

from entitlements_tools.stripe_simulator.account import BILLING_KEY
from entitlements_tools.stripe_simulator.objects import seconds_of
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
        ({"allow_promotion_codes": "maybe"}, "should be true or false"),
        ({"line_items": [{"quantity": "two"}]}, "should be a whole number"),
        ({"mode": "rental"}, "should be one of"),
        ({}, "is required"),
    ],
)
def test_it_ignores_no_parameter(sdk, params, complaint):
    with pytest.raises(stripe.InvalidRequestError, match=complaint):
        sdk.checkout.sessions.create({"mode": "subscription"} | params)


def test_it_refuses_what_it_does_not_implement(sdk):
    with pytest.raises(stripe.InvalidRequestError, match="does not implement"):
        sdk.customers.create({"balance": 5})


@pytest.mark.parametrize(
    ("params", "account", "complaint"),
    [
        ({"automatic_tax": {"enabled": True}}, {}, r"customer_update\[address\]"),
        ({"tax_id_collection": {"enabled": True}}, {}, r"customer_update\[name\]"),
        ({"automatic_tax": {"enabled": True}}, {"has_stripe_tax": False}, "Tax is not set up"),
        ({}, {"manages_payments_by_default": True}, "tax code"),
        ({"customer_update": {"name": "auto"}}, {"manages_payments_by_default": True}, "cannot be"),
        ({}, {"archived_products": {"prod_sim_pro_monthly"}}, "not active"),
        ({"currency": "eur"}, {}, "does not support eur"),
    ],
)
def test_it_refuses_the_sessions_that_stripe_refuses(stack, sdk, params, account, complaint):
    vars(stack.stripe).update(account)
    usual = {
        "mode": "subscription",
        "customer": sdk.customers.create().id,
        "success_url": "https://a.b",
    }
    usual["line_items"] = [{"price": "price_sim_pro_monthly", "quantity": 1}]
    with pytest.raises(stripe.InvalidRequestError, match=complaint):
        sdk.checkout.sessions.create(usual | params)


def test_its_replies_have_the_fields_that_the_sdk_requires(stack, sdk, order, submit):
    submit(order())
    customer = sdk.customers.list().data[0]
    for reply in (
        customer,
        sdk.billing_portal.sessions.create({"customer": customer.id}),
        *(each.list().data[0] for each in (sdk.subscriptions, sdk.prices, sdk.products)),
        sdk.checkout.sessions.list().data[0],
    ):
        hints = {n: str(hint) for n, hint in type(reply).__annotations__.items() if n.islower()}
        required = {n for n, hint in hints.items() if "Optional" not in hint and "None" not in hint}
        assert required - reply.to_dict().keys() == set(), reply.object


def test_a_new_interval_moves_the_anchor_only_in_classic_mode(stack, order, submit):
    submit(order())
    (bought,) = stack.stripe.subscriptions.values()
    stack.stripe.tick()  # in the second of the purchase, a moved anchor would look the same
    for mode, interval, moves in (("flexible", "year", False), ("classic", "month", True)):
        stack.stripe.subscriptions[bought["id"]]["billing_mode"] = {"type": mode}
        submit(order(interval=interval))
        changed = stack.stripe.subscriptions[bought["id"]]
        anchor, (item,) = changed["billing_cycle_anchor"], changed["items"]["data"]
        assert (anchor != bought["billing_cycle_anchor"]) == moves
        assert item["current_period_end"] == anchor + seconds_of(item["price"])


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


@pytest.mark.parametrize(("rounding", "dollars"), [("up", 30), ("down", 20)])
def test_a_package_price_is_charged_as_the_pay_page_shows_it(sdk, submit, rounding, dollars):
    """The session sells 25 units, at 10 dollars for each package of 10."""
    price = sdk.prices.create(
        {
            "product": sdk.products.create({"name": "Credits"}).id,
            "currency": "usd",
            "unit_amount": 1000,
            "transform_quantity": {"divide_by": 10, "round": rounding},
        }
    )
    session = sdk.checkout.sessions.create(
        {
            "mode": "payment",
            "customer": sdk.customers.create().id,
            "line_items": [{"price": price.id, "quantity": 25}],
            "success_url": "https://app.example/done",
        }
    )
    assert f"Total: {dollars}.00 USD" in requests.get(session.url).text
    submit(session)
    paid = sdk.checkout.sessions.retrieve(session.id)
    assert paid.amount_total == sdk.payment_intents.retrieve(paid.payment_intent).amount
    assert paid.amount_total == dollars * 100
