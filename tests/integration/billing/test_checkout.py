"""What an order sells, and to whom."""

import pytest

from entitlements.client import EntitlementNotFound, InvalidRequest
from entitlements_tools.stripe_simulator import objects
from tests.support.stripe_events import ORG, T0, item, row, sub

DONE = "https://app.example/done"


def cart(stack, page):
    found = stack.stripe.carts[page["url"].rpartition("/")[2]]
    return [
        (each["price"]["id"].removeprefix("price_sim_"), each["quantity"])
        for each in found["items"]
    ]


def flow(stack, page):
    return stack.stripe.portal_changes.get(page["url"].rpartition("/")[2])


def test_from_free_to_pro_to_team_to_free_through_the_client(stack, client, submit, audit):
    url = client.checkout(ORG, "pro", success_url=DONE, quantity=3, email="a@example.com")
    assert (url.kind, submit({"url": url}).headers["Location"]) == ("checkout", DONE)
    assert client.sync(ORG).limits["seats"] == client.get(ORG).limits["seats"] == 3
    (customer,) = stack.stripe.customers.values()
    assert (customer["email"], customer["id"]) == (
        "a@example.com",
        row(stack, "stripe_customer_id"),
    )

    url = client.checkout(ORG, "team", success_url=DONE)
    assert (url.kind, submit({"url": url}).headers["Location"]) == ("portal", DONE)
    assert row(stack, "plan", "seats") == ("team", 3)
    portal = {"url": client.portal(ORG, DONE)}
    submit(portal, "cancel", subscription=row(stack, "subscription_id"))
    assert client.sync(ORG).effective_plan == "free"
    assert [each["payload"]["plan"] for each in audit()][-3:] == ["pro", "team", "free"]
    assert client.checkout(ORG, "pro", success_url=DONE).kind == "checkout"


def test_prices_come_from_the_catalog_by_interval(stack, order):
    assert cart(stack, order("team", interval="year")) == [("team_yearly", 1)]
    page = order(quantity=2, addons={"extra_projects": 4})
    assert cart(stack, page) == [("pro_monthly", 2), ("extra_projects", 4)]


def test_a_named_price_comes_before_its_product_and_a_metered_one_has_no_quantity(
    stack, order, use_catalog
):
    use_catalog("""
        [plans.free]
        [plans.pro]
        prices = ["price_live", "price_sim_new"]
        products = ["prod_pro"]
        [plans.team]
        products = ["prod_team"]
    """)
    metered = objects.price("calls", product="prod_team")
    metered["recurring"]["usage_type"] = "metered"
    stack.stripe.prices = [objects.price(key, product="prod_pro") for key in ("old", "new")]
    stack.stripe.prices += [metered, objects.price("gone", product="prod_team") | {"active": False}]
    assert (cart(stack, order()), cart(stack, order("team"))) == ([("new", 1)], [("calls", None)])


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"plan": "gold"}, r"no \[plans.gold\]. Its plans are: free, pro, team"),
        ({"plan": "team", "interval": "year"}, "no active yearly price.*catalog"),
        ({"options": {"line_items": []}}, "options.line_items: cannot be set"),
        ({"options": {"api_key": "sk_test_x"}}, "options.api_key: Stripe has no such parameter"),
        ({"options": {"alow_promotion_codes": True}}, "perhaps allow_promotion_codes"),
        ({"options": {"automatic_tax": {"enabled": "yes"}}}, "enabled: should be true or false"),
        ({"plan": "team"}, "several active monthly prices: team_monthly, team_yearly. In the cat"),
        ({"quantity": 0}, "quantity"),
        ({"email": "nobody"}, "email"),
        *(
            ({name: url}, name)
            for name, url in [
                ("success_url", "/done"),
                ("success_url", "javascript:alert(1)"),
                ("success_url", "https://app.example@evil.example/"),
                ("cancel_url", "https://app.example/\r\nSet-Cookie: a"),
                ("cancel_url", "https://app.example:port/"),
            ]
        ),
    ],
)
def test_an_order_that_cannot_be_sold_says_why_and_makes_nothing(stack, order, change, complaint):
    stack.stripe.price("price_sim_team_yearly")["recurring"]["interval"] = "month"
    with pytest.raises(InvalidRequest, match=complaint):
        order(**change)
    assert (stack.stripe.customers, stack.stripe.sessions) == ({}, {})


def test_an_unknown_organization_is_not_made_up(stack, client):
    for call in (
        lambda: client.checkout("nobody", "pro", success_url=DONE),
        lambda: client.portal("nobody", DONE),
        lambda: client.sync("nobody"),
    ):
        with pytest.raises(EntitlementNotFound):
            call()
    assert stack.stripe.customers == {}


def test_a_payer_gets_the_portal_before_the_webhook_has_come(stack, order, submit, held):
    submit(order())
    page = order("team", quantity=5)
    assert (row(stack, "plan"), page["kind"]) == ("free", "portal")
    assert (flow(stack, page)["price"]["lookup_key"], flow(stack, page)["quantity"]) == (
        "team_monthly",
        5,
    )


@pytest.mark.parametrize(
    ("existing", "reason"),
    [
        ([sub(items=[item(), item("extra")])], "several_items"),
        ([sub("unpaid")], "payment_failed"),
        ([sub(), sub(id="sub_B")], "several_subscriptions"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_stripe_cannot_confirm_gets_the_front_page_and_a_reason(
    stack, order, existing, reason
):
    stack.register(ORG, "cus_1")
    for each in existing:
        stack.stripe.put(each, T0)
    page = order("team")
    assert (flow(stack, page), page["reason"], stack.stripe.sessions) == (None, reason, {})


def test_a_price_that_the_portal_lacks_gets_the_plain_portal(stack, order, submit, logs):
    submit(order())
    stack.stripe.not_in_portal.add("price_sim_team_monthly")
    assert order("team")["reason"] == "not_in_portal"
    assert any("settings may lack this price" in line["message"] for line in logs)


def test_an_add_on_alone_is_no_plan(stack, order):
    stack.register(ORG, "cus_1")
    stack.stripe.put(sub(items=[objects.item(objects.price("extra_projects"), 1, T0)]), T0)
    assert order()["kind"] == "checkout"


@pytest.mark.parametrize("deleted", [False, True], ids=["same customer", "deleted customer"])
def test_a_trial_is_given_once(stack, order, submit, deleted):
    submit(order(trial_days=14), "abandon")
    submit(order("team", trial_days=14))
    id, customer, status = row(stack, "subscription_id", "stripe_customer_id", "status")
    stack.deliver(stack.stripe.put(stack.stripe.subscriptions[id] | {"status": "canceled"}, T0))
    stack.stripe.customers[customer]["deleted"] = deleted
    submit(order(trial_days=14))
    assert (status, row(stack, "status")) == ("trialing", "active")
    assert (row(stack, "stripe_customer_id") != customer) == deleted


def test_a_trial_that_no_webhook_told_of_counts_too(stack, order, submit, held):
    submit(order(trial_days=14))
    (trial,) = stack.stripe.subscriptions.values()
    stack.stripe.put(trial | {"status": "canceled"}, T0)
    submit(order(trial_days=14))
    assert stack.billing("sync", ORG)["status"] == "active"


def test_the_link_decides_and_a_session_of_another_organization_is_counted(
    stack, order, submit, metrics, held
):
    page, customer = order(), row(stack, "stripe_customer_id")
    stack.register(ORG, "cus_other", replace=True)
    stack.register("heir", customer)
    submit(page)
    for event in held:
        stack.deliver(event)
    assert (row(stack, "plan"), row(stack, "plan", org="heir")) == ("free", "pro")
    assert metrics()["WrongOrganization"] == 1


def test_the_usual_checkout_sets_off_no_alarm(order, submit, metrics):
    submit(order())
    assert "WrongOrganization" not in metrics()


def test_an_organization_on_hold_is_sold_nothing(stack, order, open_sessions):
    order()
    stack.admin("hold", organization_id=ORG, reason="chargeback", actor="risk")
    with pytest.raises(InvalidRequest, match="on hold"):
        order()
    assert open_sessions() == []


def test_an_open_session_loses_its_trial_once_there_has_been_another(stack, order, submit):
    first = order(trial_days=14)
    stack.stripe.put(sub("canceled", customer=row(stack, "stripe_customer_id"), trial_end=T0), T0)
    submit(order(trial_days=14))
    assert (row(stack, "status"), submit(first).status_code) == ("active", 409)
    assert submit(order("team")).headers["Location"] == "https://app.example/done?session="


def move_lookup_key(stack, key):
    """Move the lookup key to a higher price, and archive the old one, on its subscriptions too."""
    old = stack.stripe.price(f"price_sim_{key}")
    stack.stripe.prices.append(old | {"id": "price_dearer", "product": "prod_new"})
    old |= {"active": False, "lookup_key": None}


def test_one_more_seat_stays_on_a_price_that_is_no_longer_sold(stack, order, submit):
    submit(order(quantity=5, interval="year"))
    move_lookup_key(stack, "pro_yearly")
    page = order(quantity=6)
    assert (flow(stack, page)["price"]["id"], page["reason"]) == ("price_sim_pro_yearly", None)
    submit(page)
    assert row(stack, "plan", "seats") == ("pro", 6)


def test_an_add_on_whose_lookup_key_has_moved_on_is_still_no_plan(stack, order):
    stack.register(ORG, "cus_1")
    addon = objects.item(stack.stripe.price("price_sim_extra_projects"), 5, T0)
    stack.deliver(stack.stripe.put(sub(items=[addon]), T0))
    move_lookup_key(stack, "extra_projects")
    assert cart(stack, order()) == [("pro_monthly", 1)]


def test_a_session_behind_a_hundred_one_off_sessions_is_still_expired(stack, order):
    first = order()
    (session,) = stack.stripe.sessions.values()
    for number in range(100):
        stack.stripe.sessions[f"cs_{number}"] = session | {"id": f"cs_{number}", "mode": "payment"}
    order("team")
    assert order() != first
    still_open = [s["mode"] for s in stack.stripe.sessions.values() if s["status"] == "open"]
    assert (still_open.count("subscription"), len(still_open)) == (1, 101)


def test_the_sessions_placeholder_never_reaches_the_portal(stack, order, submit):
    submit(order())
    for plan in ("team", "pro"):
        order(plan, cancel_url="https://app.example/back?s={CHECKOUT_SESSION_ID}")
    assert "CHECKOUT_SESSION_ID" not in str(stack.stripe.portal_sessions)
