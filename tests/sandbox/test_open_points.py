"""Questions that Stripe's documentation does not answer.

The simulator does not guess, so these tests skip on it. On a sandbox, a test fails if the service
relies on a behaviour that Stripe lacks. If we would only like the behaviour, the test is an xfail
that shows Stripe's answer. Once such a test passes, the service can stop avoiding that case.
"""

from contextlib import contextmanager

import pytest
import stripe

from entitlements.billing import portal
from entitlements.billing.runtime import BillingApi
from entitlements.core.clocks import step_of
from entitlements.stripe_access.api import as_subscription
from entitlements_tools.stripe_simulator.payment_methods import CARD, DECLINED_CARD
from entitlements_tools.stripe_simulator.protocol import Unconfirmed
from tests.support.sandbox import ORG, URL

PENDING = {"payment_behavior": "pending_if_incomplete", "proration_behavior": "always_invoice"}


def words_of(error):
    if error.code == Unconfirmed.CODE:
        pytest.skip(error.user_message)
    return f"{error.http_status}, {error.code}, {error.param}: {error.user_message}"


@contextmanager
def we_would_like():
    try:
        yield
    except stripe.InvalidRequestError as error:
        pytest.xfail(f"Stripe refuses it: {words_of(error)}")
    except AssertionError as error:
        pytest.xfail(f"Stripe does otherwise: {error}")


def test_an_archived_price_takes_a_new_quantity(subscriber, sandbox, shop, use_catalog):
    """The service refuses this as `archived_price`."""
    price = sandbox.price(sandbox.product("old"), 1000)
    use_catalog(shop.catalog(pro=price.id))
    subscriber.subscribe({"price": price.id, "quantity": 1})
    sandbox.v1.prices.update(price.id, {"active": False})
    items = [{"id": subscriber.first_item().id, "quantity": 2}]
    with we_would_like():
        sandbox.v1.subscriptions.update(subscriber.id, {"items": items, **PENDING})
        assert subscriber.first_item().quantity == 2


def test_a_pending_update_can_remove_an_item(subscriber, sandbox, shop):
    """The service refuses this as `remove_separately`."""
    subscriber.subscribe(shop.item("pro"), shop.item("extra"))
    subscriber.use_card(DECLINED_CARD)

    def ids_by_price():
        return {each.price.id: each.id for each in subscriber.subscription()["items"].data}

    before = ids_by_price()
    items = [
        {"id": before[shop.item("pro")["price"]], **shop.item("team")},
        {"id": before[shop.item("extra")["price"]], "deleted": True},
    ]
    with we_would_like():
        sandbox.v1.subscriptions.update(subscriber.id, {"items": items, **PENDING})
        assert ids_by_price() == before, "the items changed before the payment"
        subscriber.pay_the_open_invoice()
        subscriber.webhooks_lead_to(effective_plan="team", addons={})


def schedule_by_hand(sandbox, subscriber, *later_items):
    """Schedule these items as the service would, end the period, and return the amount paid."""
    schedules = sandbox.v1.subscription_schedules
    made = schedules.create({"from_subscription": subscriber.id})
    first = made.phases[0]
    present = {name: first[name] for name in ("start_date", "end_date")}
    present["items"] = [{"price": each.price, "quantity": each.quantity} for each in first["items"]]
    later = {"items": list(later_items), "duration": {"interval": "month", "interval_count": 1}}
    schedules.update(made.id, {"phases": [present, later], "proration_behavior": "none"})
    subscriber.advance_past_the_period()
    return subscriber.invoices()[0].amount_paid


def test_a_subscription_on_an_archived_price_can_wait(subscriber, sandbox, shop, use_catalog):
    """The service refuses this as `archived_price`."""
    price = sandbox.price(sandbox.product("old"), 3000)
    use_catalog(shop.catalog(team=price.id))
    subscriber.subscribe({"price": price.id, "quantity": 1})
    sandbox.v1.prices.update(price.id, {"active": False})
    with we_would_like():
        assert schedule_by_hand(sandbox, subscriber, shop.item("pro")) == 2000


def test_an_items_discount_follows_it_to_a_new_price(subscriber, sandbox, shop):
    """The service refuses this as `custom_items`, as it does mixed intervals in the next test."""
    subscriber.subscribe(shop.item("team") | {"discounts": [{"coupon": sandbox.coupon(50)}]})
    later = shop.item("pro") | {"discounts": [{"discount": subscriber.first_item().discounts[0]}]}
    with we_would_like():
        assert schedule_by_hand(sandbox, subscriber, later) == 1000


def test_mixed_intervals_can_wait(subscriber, sandbox, shop):
    with we_would_like():
        subscriber.subscribe(shop.item("team"), shop.item("extra", 1, "year"))
        later = shop.item("pro"), shop.item("extra", 1, "year")
        assert schedule_by_hand(sandbox, subscriber, *later) == 2000


@pytest.mark.parametrize("setting", ["default_payment_method", "discounts"])
def test_what_is_changed_while_a_downgrade_waits_survives(
    subscriber, sandbox, shop, client, setting
):
    """The docs advise to order the downgrade again after such a change."""
    subscriber.subscribe(shop.item("team"))
    client.change(ORG, client.preview(ORG, "pro", downgrades="period_end").quote)
    value = (
        [{"coupon": sandbox.coupon(50)}] if setting == "discounts" else subscriber.use_card(CARD)
    )
    with we_would_like():
        changed = sandbox.v1.subscriptions.update(subscriber.id, {setting: value})
        subscriber.advance_past_the_period()
        assert subscriber.subscription()[setting] == changed[setting]


def test_the_preview_in_a_trial_is_of_the_renewal(subscriber, sandbox, shop, client):
    """The service quotes 0 without asking, and leaves `next_amount` out if it is in doubt."""
    subscriber.subscribe(shop.item("pro"), trial_period_days=7)
    details = {"items": [{"id": subscriber.first_item().id, "quantity": 3}]}
    details["proration_behavior"] = "none"
    with we_would_like():
        params = {"subscription": subscriber.id, "subscription_details": details}
        of_a_change = sandbox.v1.invoices.create_preview(params).amount_due
        assert (of_a_change, client.summary(ORG).next_amount) == (6000, 2000)


def test_there_is_no_preview_when_it_is_set_to_cancel(subscriber, sandbox, shop, client):
    """We rely on nothing being due, because `summary` reports that without asking Stripe."""
    subscriber.subscribe(shop.item("pro"))
    client.cancel(ORG)
    try:
        invoice = sandbox.v1.invoices.create_preview({"subscription": subscriber.id})
    except stripe.InvalidRequestError as error:
        said, code = words_of(error), error.code
    else:
        assert invoice.amount_due == 0
        said, code = "it previews an invoice with nothing due", None
    if code != "invoice_upcoming_none":
        pytest.xfail(f"Stripe does otherwise: {said}")


def test_a_price_in_another_currency_is_refused(subscriber, sandbox, shop, record_property):
    """We rely on a subscription keeping its currency, because a quote is in that."""
    subscriber.subscribe(shop.item("pro"))
    price = sandbox.price(sandbox.product("pounds"), 9000, currency="gbp")
    items = [{"id": subscriber.first_item().id, "price": price.id, "quantity": 1}]
    with pytest.raises(stripe.InvalidRequestError) as refusal:
        sandbox.v1.subscriptions.update(subscriber.id, {"items": items, **PENDING})
    record_property("Stripe", words_of(refusal.value))
    assert (refusal.value.http_status, len(subscriber.invoices())) == (400, 1)


def test_a_thin_event_says_what_it_changed(subscriber, sandbox, shop):
    """Without `changes`, a grace can get the wrong start, and the service logs a warning."""
    subscriber.subscribe(shop.item("pro"))
    subscriber.use_card(DECLINED_CARD)
    subscriber.advance_past_the_period()
    subscriber.webhooks_lead_to(status="past_due")
    fetched = as_subscription(subscriber.subscription().to_dict(for_json=True))

    def get(path="", **params):
        return sandbox.sdk.raw_request("get", f"/v2/core/events{path}", **params).data

    def updates():
        listed = get(object_id=subscriber.id)["data"]
        return [each for each in listed if each["type"] == "v1.customer.subscription.updated"]

    def shows_the_failure():
        changes[:] = [get(f"/{each['id']}").get("changes") for each in updates()]
        steps = [step_of(each, fetched) for each in changes]
        return all(steps) and any("status" in each["before"] for each in changes)

    changes = []
    with we_would_like():
        if not sandbox.poll(updates):
            pytest.skip("Stripe lists no thin events. Add a destination for them to the sandbox.")
        assert sandbox.poll(shows_the_failure), f"`changes` are {changes}"


@pytest.mark.parametrize(
    ("listed", "updates"),
    [
        pytest.param(["team"], ["price", "quantity"], id="without the current price"),
        pytest.param(["pro", "team"], ["price"], id="with quantities off"),
    ],
)
def test_the_portal_confirms_an_upgrade(
    portal_settings, subscriber, sandbox, shop, client, monkeypatch, logs, listed, updates
):
    """If the portal cannot, the service returns its front page with the reason `not_in_portal`.

    The sandbox must already have a default configuration. Otherwise the one that this test creates
    could become the default, which cannot be archived.
    """
    subscriber.subscribe(shop.item("pro", 2))
    prices = [shop.prices[name, "month"] for name in listed]
    features = {
        "payment_method_update": {"enabled": True},
        "subscription_update": {
            "enabled": True,
            "default_allowed_updates": updates,
            "products": [{"product": each.product, "prices": [each.id]} for each in prices],
            "proration_behavior": "always_invoice",
        },
    }
    configurations = sandbox.v1.billing_portal.configurations
    try:
        id = configurations.create({"name": sandbox.name, "features": features}).id
    except stripe.InvalidRequestError as error:
        pytest.fail(f"Stripe refuses the configuration: {words_of(error)}")
    sandbox.cleanup.callback(configurations.update, id, {"active": False})

    def post(api, path, params, *more, post=BillingApi.post):
        """Add the test's configuration, because we must not edit the sandbox's default one."""
        ours = {"configuration": id} if path == portal.SESSIONS else {}
        return post(api, path, params | ours, *more)

    monkeypatch.setattr(BillingApi, "post", post)
    url = client.checkout(ORG, "team", success_url=URL)
    with we_would_like():
        assert url.reason is None, [each for each in logs if "cannot confirm" in str(each)]
