import pytest

from entitlements.core.catalog import parse_catalog
from entitlements.core.catalog_format import UNLIMITED
from entitlements.purchases.rules import (
    LineItem,
    Sale,
    action_for,
    one_time_prices,
    purchases_in,
    unknown_prices,
)
from tests.support.billing import SHIPPED
from tests.support.purchases import SELLING

FROM = 1_577_836_800  # the packs' credits_from
CATALOG = parse_catalog((SELLING + '[ignore]\nlookup_keys = ["mug"]').encode(), "catalog")
WITHOUT = parse_catalog(SHIPPED.encode(), "catalog")


def line(name, quantity=1, **price):
    return {"price": {"id": f"price_{name}", "lookup_key": name, **price}, "quantity": quantity}


def sale(*lines, status="succeeded", refunds=(), disputes=(), at=FROM, captured=900, **more):
    listed = [{"amount": amount, "status": word} for amount, word in refunds]
    charge = {
        "created": at,
        "amount": 1000,
        "amount_captured": captured,
        "refunds": {"data": listed},
    }
    session = {"id": "cs_1", "customer": "cus_1", "created": 5, "payment_status": "paid"}
    session |= {"currency": "eur", "amount_total": 1000, "lines": lines or [line("pack")]}
    payment = {"id": "pi_1", "status": status, "latest_charge": charge}
    return Sale.model_validate(session | {"payment_intent": payment, "disputes": disputes} | more)


def purchase(of, *stored, catalog=CATALOG, now=FROM + 9):
    (found,) = purchases_in(of, stored, "org", catalog, now)
    return found


@pytest.mark.parametrize(
    ("facts", "status"),
    [
        ({}, "paid"),
        *(({"status": each}, "pending") for each in ("processing", "requires_action", "new")),
        *(({"status": each}, "failed") for each in ("requires_payment_method", "canceled")),
        ({"payment_intent": None}, "paid"),
        ({"payment_intent": None, "payment_status": "no_payment_required"}, "paid"),
        ({"payment_intent": None, "payment_status": "unpaid"}, "pending"),
        ({"payment_intent": {"id": "pi_1", "status": "succeeded"}}, "paid"),
        ({"refunds": [(899, "succeeded")]}, "paid"),
        ({"refunds": [(899, "succeeded"), (1, "pending")]}, "refunded"),
        ({"refunds": [(900, "failed"), (900, "canceled"), (900, "requires_action")]}, "paid"),
        ({"refunds": [(999, "succeeded")], "captured": 0}, "paid"),
        ({"refunds": [(1000, "succeeded")], "captured": 0, "disputes": ["lost"]}, "refunded"),
        ({"disputes": ["won", "warning_needs_response", "warning_closed"]}, "paid"),
        *(
            ({"disputes": ["won", each]}, "disputed")
            for each in ("needs_response", "lost", "prevented", "appeal_under_review")
        ),
    ],
)
def test_the_status_of_a_sale(facts, status):
    assert sale(**facts).status == status


def test_a_purchase_has_what_stripe_and_the_catalog_say():
    found = purchase(sale(line("short", 3), refunds=[(10, "succeeded")]))
    assert found.described(CATALOG) == {
        "session_id": "cs_1",
        "price_id": "price_short",
        "customer_id": "cus_1",
        "organization_id": "org",
        "name": "short",
        "quantity": 3,
        "plan": None,
        "credits": {"api_calls": 150},
        "expires_after_days": 10,
        "status": "paid",
        "paid_at": "2020-01-01T00:00:00Z",
        "payment_intent": "pi_1",
        "currency": "eur",
        "amount": 1000,
        "amount_refunded": 10,
        "counts": True,
        "why_not": None,
    }


def test_an_order_that_cost_nothing_is_dated_by_its_session():
    found = purchase(sale(line("lifetime", None), payment_intent=None, amount_total=None))
    assert (found.paid_at, found.amount, found.quantity, found.counts) == (5, 0, 1, True)
    assert found.described(CATALOG)["plan"] == "pro"


def test_lines_with_one_price_add_up_and_none_is_no_purchase():
    lines = line("pack", 2), line("lifetime", 0), line("pack", 3), line("mug")
    assert purchase(sale(*lines)).credits == {"api_calls": 2500}
    assert purchase(sale(line("pack", UNLIMITED))).credits == {"api_calls": UNLIMITED}


def test_a_pack_from_before_credits_from_gives_nothing():
    early = purchase(sale(at=FROM - 1))
    assert (early.credits, early.counts, "credits_from" in early.why_not) == ({}, False, True)


def test_only_a_purchase_that_has_given_something_keeps_it():
    other = {"credits": {"api_calls": 1}, "organization_id": None}
    for status, kept in (("paid", 1), ("refunded", 1), ("pending", 1)):
        found = purchase(sale(), purchase(sale())._replace(status=status, **other))
        assert (found.credits["api_calls"], found.status, found.organization_id) == (
            kept,
            "paid",
            None,
        )
    assert purchase(sale(), purchase(sale(at=1))).credits == {"api_calls": 500}
    lifetime = sale(line("lifetime"))
    assert purchase(lifetime, purchase(lifetime)._replace(plan="team")).plan == "team"


def test_a_debit_that_is_still_pending_at_credits_from_counts():
    for now, counts in ((FROM - 1, False), (FROM, True)):
        pending = purchase(sale(status="processing", at=1), now=now)
        assert purchase(sale(at=1), pending).counts == counts


def test_a_stored_purchase_needs_no_entry():
    pending = purchase(sale(status="processing"))
    assert purchase(sale(), pending, catalog=WITHOUT) == purchase(sale())


def test_there_is_an_audit_row_whenever_it_starts_or_stops_counting():
    paid = purchase(sale())
    pending, refunded, disputed = (
        paid._replace(status=s) for s in ("pending", "refunded", "disputed")
    )
    for was, found, verb in (
        *((each, paid, "paid") for each in (None, pending, refunded, disputed)),
        (paid, refunded, "refunded"),
        (paid, disputed, "disputed"),
        *(
            (was, found, None)
            for was, found in ((paid, paid), (None, refunded), (disputed, refunded))
        ),
    ):
        assert action_for(was, found) == (verb and f"billing.purchase.{verb}")


def test_only_a_paid_line_that_nothing_knows_is_unknown():
    lines, stored = (
        map(line, ("pack", "mug", "hat", "old")),
        purchase(sale())._replace(price_id="price_old"),
    )
    paid = sale(*lines)
    assert [each.id for each in unknown_prices(paid, [stored], CATALOG)] == ["price_hat"]
    assert unknown_prices(sale(line("hat"), status="processing"), [], CATALOG) == []


def test_only_lines_under_one_time_are_ours_in_a_subscriptions_session():
    lines = [line("pack"), line("mug"), line("hat"), line("short", recurring={"interval": "month"})]
    found = one_time_prices([LineItem.model_validate(each) for each in lines], CATALOG)
    assert [each.id for each in found] == ["price_pack"]
