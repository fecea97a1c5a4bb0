"""Changes where the state in Stripe matters. The contract suite has the usual ones."""

import time

import pytest
import requests
from flask import request

from entitlements.billing import sync
from entitlements.errors import ChangeRefused, StripeRefusedKey, StripeUnavailable
from entitlements_tools.stripe_simulator import buyer, objects
from entitlements_tools.stripe_simulator.payment_methods import (
    BANK_DEBIT,
    CARD,
    CARD_WITH_3D_SECURE,
    DECLINED_CARD,
)
from tests.support.billing import pass_time, refusal
from tests.support.stripe_events import DAY, ORG, SMALL_CATALOG, row, sub


@pytest.fixture
def writes(stack):
    """Collect the requests from now on that could change something in Stripe."""
    seen = []

    def note():
        if request.method != "GET" and "create_preview" not in request.path:
            seen.append(request.path)

    def start():
        stack.stripe.before_answer = note
        return seen

    return start


def with_another(key, quantity):
    def add(subscription):
        items = subscription["items"]["data"]
        new = objects.item(objects.price(key), quantity, items[0]["current_period_end"])
        return objects.with_items(subscription, [*items, new])

    return add


@pytest.mark.parametrize(
    ("reason", "state"),
    [
        ("payment_pending", {"status": "incomplete"}),
        ("set_to_cancel", {"cancel_at": 4_000_000_000}),
        ("unsupported_payment_method", {"default_payment_method": None, "default_source": "ba_1"}),
        ("metered", with_another("extra_projects", None)),
    ],
)
def test_what_is_not_the_plain_case_is_refused_and_nothing_is_sent(
    stack, subscribe, ask, writes, reason, state
):
    id = subscribe()
    quote, was = ask("preview", quantity=2)["quote"], stack.stripe.subscriptions[id]
    stack.stripe.subscriptions[id] = state(was) if callable(state) else was | state
    sent = writes()
    assert refusal(ask, "preview", quantity=2) == refusal(ask, "change", quote=quote) == reason
    assert (ask("summary")["reason"], sent) == (reason, [])


def test_an_old_price_stays_but_gets_no_new_quantity_once_it_is_archived(stack, subscribe, ask):
    id = subscribe()
    (item,) = stack.stripe.subscriptions[id]["items"]["data"]
    item["price"]["lookup_key"] = None
    stack.stripe.prices.append(objects.price("pro_monthly", id="dearer") | {"unit_amount": 9000})
    assert ask("preview", quantity=2)["amount_due"] == 2000
    item["price"]["active"] = False
    assert refusal(ask, "preview", quantity=2) == "archived_price"
    assert ask("preview", addons={"extra_projects": 1})["amount_due"] == 500


def test_an_addon_on_a_subscription_of_its_own_is_not_sold_twice(stack, subscribe, order, ask):
    order()
    customer, end = row(stack, "stripe_customer_id"), int(time.time()) + 30 * DAY
    items = [objects.item(stack.stripe.price("price_sim_extra_projects"), 5, end)]
    stack.deliver(stack.stripe.put(sub(customer=customer, items=items), stack.stripe.tick()))
    assert order(addons={"extra_projects": 6})["reason"] == "several_subscriptions"
    assert order(currency="eur")["reason"] == "other_currency"
    subscribe()
    assert refusal(ask, "preview", addons={"extra_projects": 0}) == "several_subscriptions"
    assert ask("preview", plan="team")["limits"]["projects"] == 250
    assert ask("cancel", now=True)["addons"] == {}


def test_time_that_is_not_paid_for_is_not_credited(stack, subscribe, ask):
    subscribe("team")
    (invoice,) = stack.stripe.invoices.values()
    invoice["status"] = "open"
    assert refusal(ask, "preview", plan="pro") == "payment_pending"
    requests.post(ask("summary")["payment_url"])
    assert ask("preview", plan="pro")["amount_due"] == 0


def test_a_removal_needs_no_card_and_collects_no_balance(stack, subscribe, ask, charges):
    id = subscribe(method=BANK_DEBIT, addons={"extra_projects": 1})
    customer = stack.stripe.customers[stack.stripe.subscriptions[id]["customer"]]
    customer["balance"] = 900
    quote = ask("preview", addons={"extra_projects": 0})
    assert ask("change", quote=quote["quote"])["answer"]["addons"] == {}
    assert (quote["amount_due"], charges()) == (0, [])
    assert ask("summary")["next_amount"] == pytest.approx(2000 + 900 - 500, abs=1)


@pytest.mark.parametrize("since", ["cancelled in the portal", "put on hold", "linked anew"])
def test_no_invoice_is_offered_that_would_not_buy_the_change(stack, subscribe, ask, since):
    id = subscribe(method=DECLINED_CARD)
    quote = ask("preview", interval="year")["quote"]
    assert ask("change", quote=quote)["payment_url"]
    if since == "cancelled in the portal":
        buyer.cancel(stack.stripe, id, at_once=False)
    elif since == "put on hold":
        stack.admin("hold", organization_id=ORG, reason="A dispute", actor="risk")
    else:
        stack.register(ORG, stack.stripe.add_customer("cus_new")["id"], replace=True)
    assert (ask("summary")["payment_url"], bool(refusal(ask, "change", quote=quote))) == (
        None,
        True,
    )


def test_a_charge_is_not_reported_as_a_failure_if_stripe_fails_afterwards(
    stack, subscribe, ask, no_pauses
):
    subscribe()
    quote = ask("preview", plan="team")["quote"]
    stack.stripe.before_answer = lambda: 500 if request.args.get("status") == "all" else None
    assert ask("change", quote=quote)["outcome"] == "changed"


def test_the_customers_method_counts_if_the_subscription_has_none(stack, subscribe, ask):
    found = stack.stripe.subscriptions[subscribe()]
    found["default_payment_method"] = None
    stack.stripe.customers[found["customer"]]["invoice_settings"]["default_payment_method"] = CARD
    assert ask("change", quote=ask("preview", quantity=2)["quote"])["outcome"] == "changed"


@pytest.mark.parametrize("method", [DECLINED_CARD, CARD_WITH_3D_SECURE])
def test_the_gate_opens_by_webhook_alone_once_the_invoice_is_paid(stack, subscribe, ask, method):
    subscribe(method=method)
    changed = ask("change", quote=ask("preview", plan="team")["quote"])
    assert (changed["outcome"], row(stack, "effective_plan")) == ("payment_needed", "pro")
    stack.stripe.calls.clear()
    requests.post(changed["payment_url"])
    assert (row(stack, "effective_plan"), list(stack.stripe.calls)) == ("team", [])


def test_a_second_change_voids_the_first_invoice(stack, subscribe, ask, charges):
    subscribe(method=DECLINED_CARD)
    first, second = (ask("change", quote=ask("preview", quantity=n)["quote"]) for n in (5, 2))
    assert [requests.post(each["payment_url"]).status_code for each in (first, second)] == [
        409,
        200,
    ]
    assert (row(stack, "seats"), charges()) == (2, [2000])


def test_the_next_read_has_the_change_without_a_webhook(stack, subscribe, ask, audit, held):
    subscribe()
    ask("change", quote=ask("preview", plan="team")["quote"])
    rows = len(audit())
    assert row(stack, "plan") == "team"
    for event in held:
        stack.deliver(event)
    assert (row(stack, "plan"), len(audit())) == ("team", rows)


@pytest.mark.parametrize("addons", [1, 11], ids=["two items", "more than Stripe embeds"])
def test_going_yearly_late_in_the_quotes_life_stays_within_the_quote(
    stack, use_catalog, subscribe, ask, charges, addons
):
    names = [f"addon_{n}" for n in range(addons)]
    tables = [f'[addons.{name}]\nlookup_keys = ["{name}", "{name}_yearly"]\n' for name in names]
    use_catalog(
        SMALL_CATALOG.replace('"pro_monthly"', '"pro_monthly", "pro_yearly"') + "".join(tables)
    )
    stack.stripe.sell(stack.catalog)
    id = subscribe(quantity=500, addons=dict.fromkeys(names, 1000))
    pass_time(stack, 10 * DAY)
    quote = ask("preview", interval="year")
    pass_time(stack, 899)
    assert ask("change", quote=quote["quote"])["outcome"] == "changed"
    assert quote["amount_due"] * 0.9999 < charges()[0] <= quote["amount_due"]
    items = stack.stripe.subscriptions[id]["items"]["data"]
    assert {each["current_period_end"] - stack.stripe.now() for each in items} == {365 * DAY}


def test_a_quote_that_is_old_anothers_or_too_low_charges_nothing(stack, subscribe, ask, writes):
    customer = stack.stripe.customers[stack.stripe.subscriptions[subscribe()]["customer"]]
    stack.register("other")
    customer["balance"], sent = -500, writes()
    quote = ask("preview", quantity=2)["quote"]
    with pytest.raises(ChangeRefused, match="stale_quote"):
        stack.billing("change", "other", quote=quote)
    customer["balance"] = 0
    assert refusal(ask, "change", quote=quote) == "stale_quote"
    quote = ask("preview", quantity=2)["quote"]
    pass_time(stack, 900)
    assert (refusal(ask, "change", quote=quote), sent) == ("stale_quote", [])


def test_a_scheduled_downgrade_is_shown_and_cancelling_discards_it(stack, subscribe, ask):
    id = subscribe("team")
    buyer.schedule_change(stack.stripe, id, stack.stripe.price("price_sim_pro_monthly"))
    summary = ask("summary")
    assert summary["scheduled_change"]["at"] == summary["next_payment_at"]
    assert (summary["scheduled_change"]["items"][0]["name"], summary["next_amount"]) == (
        "pro",
        2000,
    )
    assert refusal(ask, "preview", quantity=2) == "scheduled"
    assert (ask("cancel")["cancel_at_period_end"], ask("resume")["cancel_at"]) == (True, None)
    assert (ask("summary")["scheduled_change"], ask("summary")["reason"]) == (None, None)


def test_a_schedule_whose_last_phase_has_begun_stops_no_change(stack, subscribe, ask):
    buyer.schedule_change(stack.stripe, subscribe(), stack.stripe.price("price_sim_pro_monthly"))
    (schedule,) = stack.stripe.schedules.values()
    schedule["current_phase"] = schedule["phases"][-1]
    assert ask("change", quote=ask("preview", quantity=2)["quote"])["answer"]["seats"] == 2


def test_with_mixed_intervals_it_ends_with_the_longest_period(stack, subscribe, ask):
    id = subscribe(interval="year")
    found = stack.stripe.subscriptions[id] = with_another("extra_projects", 1)(
        stack.stripe.subscriptions[id]
    )
    yearly, monthly = found["items"]["data"]
    monthly["current_period_end"] = stack.stripe.now() + DAY
    ask("cancel")
    assert stack.stripe.subscriptions[id]["cancel_at"] == yearly["current_period_end"]


def test_claims_do_not_count_while_usage_is_off(stack, subscribe, ask):
    subscribe(quantity=2)
    stack.usage("set_claims", ORG, name="seats", keys=["ann", "bob"])
    assert refusal(ask, "preview", quantity=1) == "over_limit"
    stack.environ["USAGE_ENABLED"] = "false"
    stack.stop()
    assert ask("preview", quantity=1)["limits"]["seats"] == 1


def test_with_the_released_key_these_calls_name_what_is_missing(stack, subscribe, order, ask):
    stack.stripe.forbidden = ("POST /v1/subscriptions/", "DELETE", "GET /v1/payment_methods")
    stack.stripe.forbidden += ("GET /v1/invoices", "POST /v1/invoices")
    subscribe()
    assert (order("team")["reason"], ask("sync")["plan"]) == (None, "pro")
    for action, arguments in (("summary", {}), ("preview", {"quantity": 2}), ("cancel", {})):
        with pytest.raises(StripeRefusedKey, match="write Subscriptions, write Invoices, read Pay"):
            ask(action, **arguments)
    (finding,) = (each for each in stack.admin("doctor")["findings"] if each["check"] == "changes")
    assert (finding["status"], "is off" in finding["message"]) == ("ok", True)


def test_a_page_that_is_loaded_in_a_loop_cannot_exhaust_stripe(
    stack, order, submit, ask, monkeypatch
):
    slow = sync.PER_ORGANIZATION.refill * 1000
    monkeypatch.setattr(sync, "PER_ORGANIZATION", sync.PER_ORGANIZATION._replace(refill=slow))
    submit(order())
    stack.stripe.calls.clear()
    assert {ask("summary")["status"] for _ in range(50)} == {"active"}
    with pytest.raises(StripeUnavailable, match="too often"):
        ask("preview", quantity=2)
    assert list(stack.stripe.calls).count("/v1/subscriptions") == sync.PER_ORGANIZATION.size
    (id,) = stack.stripe.subscriptions
    stack.stripe.courier.send(buyer.cancel(stack.stripe, id, at_once=False))
    with pytest.raises(StripeUnavailable, match="too often"):  # the last summary is out of date
        ask("summary")
    ask("resume")
    assert ask("summary")["cancel_at"] is None
