"""`buy`, where the state in Stripe matters. The contract suite has the rest."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from entitlements.errors import CustomerConflict, InvalidRequest
from entitlements_tools.stripe_simulator import buyer, payments
from entitlements_tools.stripe_simulator.routes.customers import delete_customer
from tests.support.billing import refusal
from tests.support.purchases import BY_SUPPORT, SELLING, bought, credits_of, line
from tests.support.stripe_events import CUSTOMER, ORG

URL = "https://app.example/done"


@pytest.fixture
def ask(stack):
    """Call `buy`, and return the id of its session."""

    def ask(action, **arguments):
        return stack.billing(action, ORG, success_url=URL, **arguments)["url"].rpartition("/")[2]

    return ask


def open_session_ids(stack):
    return [id for id, each in stack.stripe.sessions.items() if each["status"] == "open"]


def test_each_pack_has_its_own_page_and_sync_delivers_them(stack, ask):
    for id in [ask("buy", name="pack") for _ in range(2)]:
        buyer.pay(stack.stripe, id)
    stack.billing("sync", ORG)
    assert credits_of(stack) == 1000


def test_only_one_page_for_a_plan_can_be_paid(stack, ask):
    others = [ask("buy", name="pack"), ask("checkout", plan="pro")]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: ask("buy", name=name), ["lifetime", "founder"] * 2))
    assert len(open_session_ids(stack)) <= 3
    latest = ask("buy", name="lifetime", cancel_url=URL)
    assert open_session_ids(stack) == [*others, latest]


@pytest.mark.parametrize(
    ("action", "order"), [("buy", {"name": "lifetime"}), ("checkout", {"plan": "pro"})]
)
def test_a_plan_is_not_sold_again_though_its_webhook_has_not_come(stack, ask, action, order):
    buyer.pay(stack.stripe, ask("buy", name="lifetime"))
    with pytest.raises(InvalidRequest, match="owns pro for good"):
        ask(action, **order)
    assert open_session_ids(stack) == []


def test_a_plan_is_not_sold_while_a_payment_is_pending(stack, ask):
    id = ask("buy", name="lifetime")
    payments.complete(stack.stripe, id, is_delayed=True)
    assert refusal(ask, "buy", name="founder") == "payment_pending"
    payments.finish_delayed_payment(stack.stripe, id, succeeds=False)
    assert [ask("buy", name="lifetime")] == open_session_ids(stack)


@pytest.mark.parametrize("how", ["cancel", "hold"])
def test_our_pages_expire_but_not_the_applications_own(stack, ask, how):
    ask("buy", name="pack"), ask("buy", name="lifetime")
    own = payments.open_session(stack.stripe, CUSTOMER, [line("mug")])
    if how == "cancel":
        stack.billing("cancel", ORG, now=True)
    else:
        stack.admin("hold", organization_id=ORG, **BY_SUPPORT)
        with pytest.raises(InvalidRequest, match="on hold"):
            ask("buy", name="pack")
    assert open_session_ids(stack) == [own]


def test_it_inherits_tax_but_no_codes_and_nothing_of_a_subscriptions(stack, ask, use_catalog):
    names = ("allow_promotion_codes", "automatic_tax", "payment_method_", "subscription_data")
    text = SELLING
    for name in names:
        text = text.replace(f"# {name}", name)
    use_catalog(text)
    options = {"payment_intent_data": {"description": "Calls"}}
    sent = stack.stripe.carts[ask("buy", name="pack", options=options)]["params"]
    assert [name for name in sent if name.startswith(names)] == ["automatic_tax"]
    assert sent["payment_intent_data"] == {"description": "Calls"}


def test_a_subscriptions_page_cannot_offer_a_pack(ask):
    options = {"optional_items": [{"price": "price_sim_pack", "quantity": 1}]}
    with pytest.raises(InvalidRequest, match=r"cannot offer one_time\.pack"):
        ask("checkout", plan="pro", options=options)


def test_no_pack_is_sold_before_its_credits_from(ask, use_catalog, findings):
    use_catalog(SELLING.replace("2020-01-01", "2090-01-01"))
    with pytest.raises(InvalidRequest, match="gives nothing before"):
        ask("buy", name="pack")
    assert "one_time.pack gives nothing before 2090" in findings("one_time")


def test_a_key_that_cannot_read_disputes_still_sells_subscriptions(stack, ask):
    bought(stack, "pack")
    stack.stripe.forbidden = ("GET /v1/disputes",)
    next(iter(stack.stripe.charges.values()))["disputed"] = True
    buyer.pay(stack.stripe, ask("checkout", plan="pro"))
    assert stack.billing("sync", ORG)["plan"] == "pro"


def test_no_pack_is_sold_while_usage_is_off(stack, ask):
    stack.environ["USAGE_ENABLED"] = "false"
    with pytest.raises(InvalidRequest, match="usage is off"):
        ask("buy", name="pack")
    assert [ask("buy", name="lifetime")] == open_session_ids(stack)


@pytest.mark.parametrize("is_delayed", [False, True])
def test_a_customer_whose_purchase_counts_is_never_replaced(stack, ask, is_delayed):
    bought(stack, "lifetime", is_delayed=is_delayed)
    delete_customer(stack.stripe, CUSTOMER)
    with pytest.raises(CustomerConflict, match="purchases would be lost"):
        ask("checkout", plan="team")
    assert stack.read(ORG)["stripe_customer_id"] == CUSTOMER


def test_the_commands_buy_spend_dispute_and_refund(stack, run):
    assert "effective_plan pro" in " ".join(run("trigger", "buy", ORG).split())
    run("trigger", "buy", ORG, "--name", "pack")
    for scenario, left in (("dispute", 0), ("win-dispute", 500), ("refund", 0)):
        run("trigger", scenario, ORG)
        assert credits_of(stack) == left
    assert "Choose from: lifetime" in run("trigger", "buy", ORG, "--name", "mug", exits=1)
    id = run("credit", ORG, "api_calls", "70", "--reason", "sorry", "--json")["credit"]["id"]
    assert "70 credits left" in run("usage", ORG, "--history")
    run("revoke-credit", ORG, id)
    explained = run("explain", ORG)
    for words in ("lifetime gives pro", "its purchase is refunded", "sorry", "it was revoked"):
        assert words in explained
