"""A downgrade that waits, where the state in Stripe matters. The contract suite has the rest."""

import pytest
from flask import request

from entitlements.billing.runtime import BillingApi
from entitlements.errors import StripeUnavailable
from entitlements_tools.stripe_simulator import buyer
from tests.support.billing import WAITING, pass_the_period, pass_time, refusal
from tests.support.stripe_events import DAY, ORG, row


@pytest.fixture(autouse=True)
def downgrades_wait(stack, use_catalog):
    use_catalog(WAITING)
    stack.stripe.sell(stack.catalog)


def schedules(stack):
    return [each["status"] for each in stack.stripe.schedules.values()]


def fail_the_second_call(stack):
    """Let Stripe make the schedule, and then fail every request about it."""
    stack.stripe.before_answer = lambda: 500 if "schedules/" in request.path else None


def test_it_lands_by_webhook_alone_with_one_audit_row(stack, subscribe, change, audit, charges):
    id = subscribe("team", interval="year")
    pass_time(stack, 20 * DAY)
    rows = len(audit())
    assert change(plan="pro", interval="month")["outcome"] == "scheduled"
    pass_the_period(stack, id, -1)
    assert (row(stack, "effective_plan"), len(audit()), charges()) == ("team", rows, [])
    stack.stripe.calls.clear()
    pass_time(stack, 1)
    assert (row(stack, "effective_plan"), len(audit())) == ("pro", rows + 1)
    pass_the_period(stack, id)
    assert (charges(), schedules(stack), list(stack.stripe.calls)) == ([2000] * 2, ["released"], [])


def test_an_order_can_ask_for_it_at_once(stack, subscribe, ask):
    subscribe("team", interval="year")
    quote = ask("preview", plan="pro", downgrades="now")
    assert (quote["effective_at"], quote["to_balance"]) == (None, pytest.approx(20_000, abs=1))


def test_a_change_that_stopped_halfway_is_finished_by_its_repeat(stack, subscribe, ask, no_pauses):
    subscribe("team")
    quote = ask("preview", plan="pro")["quote"]
    fail_the_second_call(stack)
    with pytest.raises(StripeUnavailable):
        ask("change", quote=quote)
    stack.stripe.before_answer = lambda: None
    assert (ask("summary")["scheduled_change"], ask("summary")["reason"]) == (None, None)
    assert (ask("change", quote=quote)["outcome"], schedules(stack)) == ("scheduled", ["active"])


@pytest.mark.parametrize("action", ["portal", "checkout", "change"])
@pytest.mark.parametrize("left_by", ["a landing", "a failure"])
def test_a_schedule_with_nothing_left_to_do_is_released(
    stack, subscribe, ask, order, change, no_pauses, action, left_by
):
    id = subscribe("team")
    if left_by == "a landing":
        change(plan="pro")
        pass_the_period(stack, id)
    else:
        fail_the_second_call(stack)
        with pytest.raises(StripeUnavailable):
            change(plan="pro")
        stack.stripe.before_answer = lambda: None
    assert schedules(stack) == ["active"]
    answer = {
        "portal": lambda: ask("portal", return_url="https://app.example"),
        "checkout": lambda: order("team", quantity=2),
        "change": lambda: change(quantity=2),
    }[action]()
    assert (schedules(stack), answer.get("reason")) == (["released"], None)


def test_the_portal_releases_neither_what_waits_nor_what_is_being_made(
    stack, subscribe, ask, change
):
    subscribe("team")

    def open_the_portal():
        if request.path == "/v1/subscription_schedules":
            stack.stripe.before_answer = lambda: None
            ask("portal", return_url="https://app.example")

    stack.stripe.before_answer = open_the_portal
    assert change(plan="pro")["outcome"] == "scheduled"
    ask("portal", return_url="https://app.example")
    assert schedules(stack) == ["active"]


def test_the_portal_opens_though_the_key_cannot_release(stack, subscribe, ask, change):
    id = subscribe("team")
    change(plan="pro")
    pass_the_period(stack, id)
    for forbidden in ("POST /v1/subscription_schedules", "GET /v1/subscription"):
        stack.stripe.forbidden = (forbidden,)
        assert ask("portal", return_url="https://app.example")["url"]


def test_resume_leaves_a_schedule_of_the_portals(stack, subscribe, ask):
    id = subscribe("team")
    buyer.change(stack.stripe, id, stack.stripe.price("price_sim_pro_monthly"), 1)
    ask("resume")
    assert (refusal(ask, "preview", plan="pro"), schedules(stack)) == ("scheduled", ["active"])


def test_a_quote_that_no_longer_holds_leaves_what_waits(stack, subscribe, ask, change):
    customer = stack.stripe.customers[stack.stripe.subscriptions[subscribe("team")]["customer"]]
    change(plan="pro")
    quote = ask("preview", quantity=2)["quote"]
    customer["balance"] = 900
    assert (refusal(ask, "change", quote=quote), schedules(stack)) == ("stale_quote", ["active"])


def test_checkout_offers_no_page_that_would_downgrade_at_once(subscribe, order):
    subscribe("team")
    assert (order("pro")["reason"], order("team", quantity=2)["reason"]) == ("not_in_portal", None)


def test_a_hold_refuses_it(stack, subscribe, ask):
    subscribe("team")
    quote = ask("preview", plan="pro")["quote"]
    stack.admin("hold", organization_id=ORG, reason="A dispute", actor="risk")
    assert (refusal(ask, "change", quote=quote), schedules(stack)) == ("on_hold", [])


def findings(stack, check):
    found = stack.admin("doctor")["findings"]
    return " ".join(f"{e['status']}: {e['message']}" for e in found if e["check"] == check)


def test_the_doctor_names_a_waiting_price_that_the_catalog_has_lost(stack, subscribe, change):
    subscribe("team")
    change(plan="pro")
    assert "waits" not in findings(stack, "catalog")
    stack.stripe.price("price_sim_pro_monthly")["lookup_key"] = None
    assert "waits to change to the price price_sim_pro_monthly" in findings(stack, "catalog")


def test_the_doctor_says_when_the_portal_or_a_product_undoes_the_rules(stack, use_catalog):
    assert findings(stack, "billing").startswith("ok")
    closed = WAITING.replace('title = "Pro"', "for_sale = false\n#").replace(
        'title = "Team"', "max_quantity = 9"
    )
    use_catalog(closed + '[plans.enterprise]\nproducts = ["prod_deals"]\n')
    stack.stripe.sell(stack.catalog)
    del stack.stripe.portal["schedule_at_period_end"]
    found = findings(stack, "billing")
    for words in (
        "The portal downgrades at once",
        "plans.pro has `for_sale = false`, but the portal sells it",
        "sells more of plans.team than its `max_quantity`",
        "plans.enterprise names only its product, so anybody can buy it",
    ):
        assert words in found


def before_sending(monkeypatch, is_the_request, action):
    """Do something else once, just before a request goes to Stripe."""
    post, waiting = BillingApi.post, [action]

    def late_post(api, path, params, *more):
        if waiting and is_the_request(path, params):
            waiting.pop()()
        return post(api, path, params, *more)

    monkeypatch.setattr(BillingApi, "post", late_post)


@pytest.mark.parametrize(("then", "seats"), [("resume", None), ("cancel", None), ("order", 2)])
def test_a_slow_second_click_undoes_nothing_that_came_after_the_first(
    subscribe, ask, change, monkeypatch, then, seats
):
    subscribe("team", quantity=5)
    quote = ask("preview", plan="pro")["quote"]

    def first_click():
        ask("change", quote=quote)
        change(quantity=2) if then == "order" else ask(then)

    before_sending(monkeypatch, lambda path, params: "from_subscription" in params, first_click)
    assert refusal(ask, "change", quote=quote) == "stale_quote"
    waiting = ask("summary")["scheduled_change"]
    assert (waiting and waiting["items"][0]["quantity"]) == seats


def test_a_repeat_does_not_fill_a_schedule_that_the_portal_is_releasing(
    stack, subscribe, ask, monkeypatch, no_pauses
):
    subscribe("team")
    quote, reasons = ask("preview", plan="pro")["quote"], []
    fail_the_second_call(stack)
    with pytest.raises(StripeUnavailable):
        ask("change", quote=quote)
    stack.stripe.before_answer = lambda: None
    before_sending(
        monkeypatch,
        lambda path, params: path.endswith("/release"),
        lambda: reasons.append(refusal(ask, "change", quote=quote)),
    )
    ask("portal", return_url="https://app.example")
    assert (reasons, schedules(stack)) == (["stale_quote"], ["released"])


def test_it_stays_ours_when_stripe_splits_the_running_phase(stack, subscribe, ask, change):
    subscribe("team")
    change(plan="pro")
    pass_time(stack, DAY)
    (schedule,), now = stack.stripe.schedules.values(), stack.stripe.now()
    first, later = schedule["phases"]
    schedule["phases"] = [first | {"end_date": now}, first | {"start_date": now}, later]
    schedule["current_phase"] = {"start_date": now, "end_date": first["end_date"]}
    assert ask("preview", quantity=3)["replaces"] == "scheduled_change"
    ask("resume")
    assert schedules(stack) == ["released"]


@pytest.mark.parametrize(
    ("product", "price", "reason"),
    [
        ("prod_sim_pro_monthly", {}, "archived_price"),
        ("prod_sim_team_monthly", {}, "archived_price"),
        (None, {"active": False}, "archived_price"),
        (None, {"lookup_key": None}, "stale_quote"),
    ],
)
def test_a_price_that_is_gone_since_the_quote_leaves_what_waits(
    stack, subscribe, ask, change, product, price, reason
):
    subscribe("team", quantity=5)
    change(quantity=4)
    quote = ask("preview", plan="pro")["quote"]
    stack.stripe.archived_products.add(product)
    stack.stripe.price("price_sim_pro_monthly").update(price)
    assert (refusal(ask, "change", quote=quote), schedules(stack)) == (reason, ["active"])
