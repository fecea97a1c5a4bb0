"""What a one-time payment gives, and when it stops."""

import json

import pytest

from entitlements.errors import MigrationError
from entitlements.handlers import HANDLERS
from entitlements_tools.stripe_simulator import objects
from tests.support.billing import SHIPPED
from tests.support.purchases import BY_SUPPORT, SELLING, Sale, bought, credits_of, line, spend
from tests.support.stripe_events import CUSTOMER, ORG, outcomes, row, sub, updated


def plan(stack):
    return row(stack, "effective_plan")


def test_a_plan_is_given_once_with_its_audit_row_and_never_touches_the_row(stack, audit, sql):
    before, (event,) = sql("TABLE plan_entitlements"), Sale(stack.stripe, "lifetime").events
    again = event | {"id": "evt_again"}
    assert outcomes(stack, event, event, again) == ["applied", "duplicate", "unchanged"]
    assert (plan(stack), sql("TABLE plan_entitlements")) == ("pro", before)
    assert [(e["action"], e["event_id"]) for e in audit()] == [
        ("billing.purchase.paid", event["id"])
    ]


def test_the_change_event_commits_with_it(stack, sql):
    stack.environ["EVENT_BUS_NAME"] = "default"
    outcomes(stack, *bought(stack, "lifetime", "founder").refund())
    details = [each["detail"] for each in sql("SELECT detail FROM outbox ORDER BY sequence")]
    steps = [
        (each["before"]["effective_plan"], each["after"]["effective_plan"]) for each in details
    ]
    assert steps == [("free", "team"), ("team", "team"), ("team", "pro"), ("pro", "free")]


def test_a_bought_plan_outlasts_a_subscription_and_revoke_but_not_a_hold(stack):
    bought(stack, "lifetime")
    outcomes(stack, updated(sub(seats=4)))
    assert stack.read(ORG)["limits"]["seats"] == 4
    outcomes(stack, updated(sub("canceled", seats=4), 2_000_000_000))
    stack.admin("revoke", organization_id=ORG)
    answer = stack.read(ORG)
    assert (answer["effective_plan"], answer["limits"]["seats"]) == ("pro", 1)
    assert (answer["status"], answer["has_active_access"]) == ("canceled", True)
    stack.admin("hold", organization_id=ORG, **BY_SUPPORT)
    assert row(stack, "effective_plan", "has_active_access") == ("free", False)


@pytest.mark.parametrize(("succeeds", "ends_on"), [(True, "pro"), (False, "free")])
def test_a_delayed_payment_counts_once_it_has_succeeded(stack, succeeds, ends_on):
    sale = bought(stack, "lifetime", is_delayed=True)
    assert plan(stack) == "free"
    outcomes(stack, *sale.finish_delayed_payment(succeeds))
    assert plan(stack) == ends_on


def test_only_a_full_refund_ends_it_and_one_that_fails_brings_it_back(stack, actions):
    sale = bought(stack, "lifetime")
    for step, ends_on in (
        (lambda: sale.refund(400), "pro"),
        (sale.refund, "free"),
        (sale.fail_refund, "pro"),
    ):
        outcomes(stack, *step())
        assert plan(stack) == ends_on
    assert actions() == ["purchase.paid", "purchase.refunded", "purchase.paid"]
    (purchase,) = stack.admin("explain", organization_id=CUSTOMER)["purchases"]
    assert (purchase["amount_refunded"], purchase["counts"]) == (400, True)


def test_a_refund_that_comes_before_its_checkout_gives_nothing(stack, actions):
    sale = Sale(stack.stripe, "lifetime")
    assert outcomes(stack, *sale.refund(), *sale.events) == ["unchanged"] * 3
    assert (plan(stack), actions()) == ("free", [])
    assert (
        "lifetime does not count: it was refunded"
        in stack.admin("explain", organization_id=ORG)["summary"]
    )


def test_a_fetch_that_was_overtaken_is_repeated(stack, actions):
    sale = Sale(stack.stripe, "lifetime")

    def refund_meanwhile():
        stack.stripe.before_answer = lambda: None
        outcomes(stack, *sale.refund())

    stack.stripe.before_answer = refund_meanwhile
    assert (outcomes(stack, *sale.events), plan(stack), actions()) == (["unchanged"], "free", [])


def test_a_dispute_takes_back_what_is_left_and_winning_it_refills_nothing(stack, audit):
    sale = bought(stack, line("pack", 2))
    spend(stack, 400)
    outcomes(stack, *map(stack.stripe.thin, sale.dispute()))
    assert (credits_of(stack), audit()[-1]["payload"]["purchase"]["spent"]) == (
        0,
        {"api_calls": 300},
    )
    outcomes(stack, *sale.close_dispute("won"))
    assert credits_of(stack) == 700


@pytest.mark.parametrize(("case_type", "ends_on"), [("block", "pro"), ("resolution", "free")])
def test_a_prevented_dispute_ends_it_only_if_the_money_went_back(stack, case_type, ends_on):
    events = bought(stack, "lifetime").dispute("prevented")
    (dispute,) = stack.stripe.disputes.values()
    dispute["payment_method_details"] = {"card": {"case_type": case_type}}
    outcomes(stack, *events)
    assert plan(stack) == ends_on


def test_a_line_without_a_price_is_passed_over(stack):
    sale = Sale(stack.stripe, "mug", "lifetime")
    stack.stripe.carts[sale.id]["items"][0]["price"] = None
    assert outcomes(stack, *sale.events) == ["applied"]


def test_migrate_keeps_the_quota_of_a_pack_whose_payment_is_pending(stack, use_catalog):
    bought(stack, "pack", is_delayed=True)
    with pytest.raises(MigrationError, match="unspent credits"):
        use_catalog(SHIPPED.replace('api_calls = "month"', ""))


def test_all_lines_and_refunds_are_fetched(stack):
    sale = bought(stack, *["pack"] * 11, "lifetime")
    assert (credits_of(stack), plan(stack)) == (5500, "pro")
    events = [sale.refund(1000) for _ in range(12)]
    outcomes(stack, events[0][0])
    assert (credits_of(stack), plan(stack)) == (0, "free")


def test_an_order_that_cost_nothing_counts(stack):
    bought(stack, line("lifetime", amount=0))
    assert plan(stack) == "pro"


def test_a_key_that_cannot_see_refunds_gives_nothing_and_says_why(stack, findings):
    stack.stripe.forbidden = ("GET /v1/refunds",)
    reply = stack.deliver(*Sale(stack.stripe, "lifetime").events)
    assert (reply.status, plan(stack)) == (500, "free")
    assert "Charges and Refunds" in reply.body["message"]
    assert "may not read Charges and Refunds" in findings("one_time")
    stack.stripe.forbidden = ()
    stack.admin("replay")
    assert plan(stack) == "pro"


def test_an_unlinked_customers_purchase_is_stored_and_fails_until_it_is_linked(stack, findings):
    sale = Sale(stack.stripe, "lifetime", customer="cus_new")
    assert outcomes(stack, *sale.events, *sale.refund(1)) == ["unknown_customer", *["unlinked"] * 2]
    assert "lifetime of cus_new" in findings("one_time")
    assert stack.admin("failures")["failed_events"][0]["customer_id"] == "cus_new"
    many = [{"organization_id": "new", "stripe_customer_id": "cus_new"}]
    stack.admin("register", organizations=many)
    assert stack.read("new")["effective_plan"] == "pro"
    assert (outcomes(stack, *sale.events), stack.admin("failures")["count"]) == (["unchanged"], 0)


def test_a_guests_purchase_fails_until_it_is_refunded(stack, run):
    stack.environ["UNKNOWN_CUSTOMERS"] = "ignore"
    assert outcomes(stack, *Sale(stack.stripe, "pack", customer="cus_new").events) == ["unlinked"]
    sale = Sale(stack.stripe, "lifetime", customer=None)
    reply = stack.deliver(*sale.events)
    assert (reply.outcome, sale.payment in reply.body["message"]) == ("unknown_customer", True)
    assert sale.payment in run("reconcile")
    sale.refund()
    assert stack.admin("replay")["failed"] == []


def test_an_unknown_line_sets_off_the_alarm_unless_it_is_ignored(stack, use_catalog, metrics, logs):
    sale = bought(stack, "mug", "lifetime")
    assert (plan(stack), metrics().get("UnknownPlan")) == ("pro", 1)
    assert ("'mug'" in json.dumps(logs), sale.id in json.dumps(logs)) == (True, False)
    assert "'mug'" in stack.admin("reconcile", dry_run=True)["problems"][0]["message"]
    use_catalog(SELLING + '[ignore]\nlookup_keys = ["mug"]')
    bought(stack, "mug")
    assert "UnknownPlan" not in metrics()


def test_a_line_of_ours_in_a_subscriptions_session_sets_off_the_alarm(stack, metrics):
    stack.stripe.put(sub(), 1)
    event = objects.checkout_event(sub(), 2)
    session = event["data"]["object"]
    stack.stripe.sessions[session["id"]] = session
    stack.stripe.carts[session["id"]] = {"items": [line("pack")]}
    assert (outcomes(stack, event), metrics()["UnknownPlan"], credits_of(stack)) == (
        ["applied"],
        1,
        0,
    )


def test_without_one_time_stripe_is_asked_nothing(stack, use_catalog):
    use_catalog(SHIPPED)
    sale = Sale(stack.stripe, "lifetime")
    assert set(outcomes(stack, *sale.events, *sale.refund(1), *sale.dispute())) == {"ignored"}
    assert not stack.stripe.calls
    stack.admin("reconcile", background=True)
    stack.billing("sync", ORG)
    assert set(stack.stripe.calls) == {"/v1/subscriptions"}


def test_a_purchase_keeps_what_it_gave_and_can_be_refunded_without_its_entry(stack, use_catalog):
    sale = bought(stack, "pack", "lifetime")
    use_catalog(SELLING.replace("api_calls = 500", "api_calls = 9"))
    stack.admin("reconcile")
    assert credits_of(stack) == 500
    use_catalog(SHIPPED.replace("[plans.pro]", '[plans.plus]\nrenamed_from = ["pro"]'))
    assert plan(stack) == "plus"
    outcomes(stack, *sale.refund())
    assert (credits_of(stack), plan(stack)) == (0, "free")


def test_migrate_keeps_a_bought_plan_and_a_quota_with_credits(stack, use_catalog):
    bought(stack, "lifetime", "pack")
    with pytest.raises(MigrationError, match=r"'pro' .* bought it for good"):
        use_catalog(SHIPPED.replace("[plans.pro]", "[plans.plus]"))
    without_the_quota = SHIPPED.replace('api_calls = "month"', "")
    with pytest.raises(MigrationError, match=r"'api_calls' .* unspent credits"):
        use_catalog(without_the_quota)
    (credit,) = stack.admin("explain", organization_id=ORG)["credits"]
    stack.admin("revoke_credit", organization_id=ORG, id=credit["id"])
    assert use_catalog(without_the_quota)["applied"] == []


def test_the_doctor_names_what_is_missing_and_who_pays_twice(stack, findings):
    assert findings("one_time").startswith("ok")
    bought(stack, "founder")
    outcomes(stack, updated(sub()))
    assert "owns team, and still pays for pro" in findings("one_time")
    stack.environ["USAGE_ENABLED"] = "false"
    assert "nothing can spend the credits of one_time.pack" in findings("one_time")
    endpoint = {"url": "https://a.example/webhooks/stripe", "status": "enabled", "livemode": False}
    stack.stripe.webhook_endpoints = [endpoint | {"id": "we_1", "enabled_events": list(HANDLERS)}]
    assert "does not send charge.dispute.closed" in findings("endpoint")
    assert (findings("catalog")[:2], findings("billing")[:2]) == ("ok", "ok")
    stack.stripe.prices.remove(stack.stripe.price("price_sim_pack"))
    assert "'pack', which none of Stripe's one-time prices has" in findings("catalog")
