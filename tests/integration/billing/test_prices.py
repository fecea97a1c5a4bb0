"""The price list, and the doctor's check that the catalog can be sold."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from entitlements.client import StripeError
from tests.support.stripe_events import SMALL_CATALOG


def amounts(listed, name):
    return {(each.interval, each.currency): each.unit_amount for each in listed.plans[name]}


def test_it_has_what_checkout_would_offer(stack, client):
    stack.stripe.price("price_sim_pro_monthly")["currency_options"] = {"eur": {"unit_amount": 18}}
    stack.stripe.price("price_sim_team_monthly")["unit_amount"] = None
    stack.stripe.price("price_sim_team_yearly")["recurring"]["interval_count"] = 2
    listed = client.prices()
    assert amounts(listed, "pro") == {
        ("month", "eur"): 18,
        ("month", "usd"): 2000,
        ("year", "usd"): 20000,
    }
    assert (amounts(listed, "team"), listed.plans["free"]) == ({("month", "usd"): None}, [])
    assert amounts(client.prices("EUR"), "pro") == {("month", "eur"): 18}


def test_a_busy_page_asks_stripe_once_an_hour_across_instances(stack, client, sql):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(client.prices, [None, "usd", "eur", "xyz"] * 3))
    stack.stop()
    stack.stripe.price("price_sim_pro_monthly")["unit_amount"] = 1
    assert (amounts(client.prices(), "pro")["month", "usd"], len(stack.stripe.calls)) == (2000, 1)
    sql("UPDATE price_cache SET refresh_at = refresh_at - interval '1 hour'")
    assert amounts(client.prices(), "pro")["month", "usd"] == 1


def test_it_outlasts_an_outage_and_follows_the_catalog(stack, client, use_catalog):
    before = client.prices()
    stack.admin("doctor")  # this makes the price list due for a refresh
    stack.stripe.calls.clear()
    stack.stripe.before_answer = lambda: 403
    assert (client.prices(), client.prices(), len(stack.stripe.calls)) == (before, before, 1)
    use_catalog(SMALL_CATALOG)
    with pytest.raises(StripeError, match="403"):
        client.prices()
    stack.stripe.calls.clear()
    # It fails at once, without waiting for the next try.
    with pytest.raises(StripeError, match="Try again"):
        client.prices()
    assert not stack.stripe.calls


def archive_the_product(stripe):
    stripe.archived_products.add("prod_sim_pro_monthly")


def second_monthly_price(stripe):
    stripe.price("price_sim_pro_yearly")["recurring"]["interval"] = "month"


def price_in_euros(stripe):
    for price in stripe.prices:
        if "team" not in price["id"]:
            price["currency_options"] = {"eur": {"unit_amount": 1800}}


def portal(**settings):
    return lambda stripe: stripe.portal.update(settings)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda stripe: None, "ok: "),
        (archive_the_product, "problem: The product prod_sim_pro_monthly of plans.pro is archived"),
        (second_monthly_price, "problem: plans.pro cannot be sold monthly"),
        (lambda stripe: stripe.prices.pop(), "warning: addons.extra_projects has no price for"),
        (lambda stripe: setattr(stripe, "portal", None), "problem: The portal has no settings"),
        (
            lambda stripe: stripe.not_in_portal.add("price_sim_team_yearly"),
            "warning: The portal can",
        ),
        (price_in_euros, "warning: plans.team has no price in EUR"),
        (portal(enabled=False), "warning: The portal changes no subscription"),
        (portal(proration_behavior="none"), "warning: An upgrade in the portal is not charged"),
        (portal(trial_update_behavior="end_trial"), "warning: A change in the portal ends a trial"),
        (portal(default_allowed_updates=["price"]), "warning: The portal cannot change a quantity"),
    ],
)
def test_the_doctor_names_what_stands_in_the_way_of_a_sale(stack, change, complaint):
    change(stack.stripe)
    (found,) = findings(stack)
    assert found.startswith(complaint)


def test_the_doctor_warns_of_managed_payments(stack, use_catalog):
    stack.stripe.tax_codes["prod_sim_team_monthly"] = "txcd_10103001"
    use_catalog(SMALL_CATALOG)
    left, untaxed = findings(stack)
    assert ("leaves Managed Payments" in left, "warning: The product" in untaxed) == (True, True)
    use_catalog(SMALL_CATALOG + "[checkout]\nmanaged_payments.enabled = true")
    assert findings(stack) == [untaxed.replace("warning", "problem")]


def findings(stack):
    found = stack.admin("doctor")["findings"]
    return [f"{each['status']}: {each['message']}" for each in found if each["check"] == "billing"]
