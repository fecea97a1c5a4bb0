import pytest

from entitlements.errors import CustomerConflict, InvalidRequest
from tests.support.races import race
from tests.support.relay import relay_to
from tests.support.stripe_events import (
    CUSTOMER,
    ORG,
    T0,
    WITH_GOLD,
    checkout,
    iso,
    outcomes,
    row,
    sub,
    updated,
)


def test_it_is_idempotent_and_the_customer_may_come_later(stack, audit):
    first = stack.register("org_2")
    assert (first["plan"], first["status"], first["has_active_access"]) == ("free", "active", True)
    linked = first | {"stripe_customer_id": "cus_2"}
    assert stack.register("org_2", "cus_2") == stack.register("org_2") == linked
    assert stack.read("org_2") == linked
    assert not audit()
    assert outcomes(stack, updated(sub(customer="cus_2"))) == ["applied"]


def test_a_customer_has_one_organization_even_with_replace(stack, snapshot):
    before = snapshot()
    with pytest.raises(CustomerConflict, match=f"belongs to organization '{ORG}'"):
        stack.register("org_2", CUSTOMER, replace=True)
    assert snapshot() == before


def test_changing_the_customer_needs_replace_and_derives_the_row_anew(stack):
    stack.deliver(updated(sub(), T0 + 50))
    stack.deliver(updated(sub(id="sub_B", customer="cus_2", plan="team")))
    with pytest.raises(CustomerConflict, match="replace"):
        stack.register(ORG, "cus_2")
    assert stack.register(ORG, "cus_2", replace=True)["plan"] == "team"
    assert row(stack, "last_event_at") == iso(T0 + 50)
    assert outcomes(stack, updated(sub(seats=2), T0 + 60)) == ["unlinked"]


def test_what_came_before_the_link_applies_with_it(stack, audit):
    early = [updated(sub(customer="cus_2", seats=seats), T0 + seats) for seats in (3, 2)]
    assert outcomes(stack, *early) == ["unlinked", "unlinked"]
    answer = stack.register("org_2", "cus_2")
    assert (answer["plan"], answer["seats"], answer["last_event_at"]) == ("pro", 3, iso(T0 + 3))
    (entry,) = audit()
    assert (entry["action"], entry["payload"]["cause"]) == (
        "billing.subscription.activated",
        "register",
    )


def test_on_a_shared_account_a_strangers_checkout_is_kept_not_failed(make_stack):
    stack = make_stack(UNKNOWN_CUSTOMERS="ignore")
    assert stack.deliver(checkout(stack, sub())) == (200, {"outcome": "unlinked"})
    assert stack.register(ORG, CUSTOMER)["plan"] == "pro"


def test_a_price_that_was_unknown_before_the_link_applies_if_it_is_known_by_then(
    stack, use_catalog
):
    stack.deliver(updated(sub(customer="cus_2", plan="gold")))
    use_catalog(WITH_GOLD)
    assert stack.register("org_2", "cus_2")["plan"] == "gold"


def test_a_price_that_is_still_unknown_at_the_link_gives_nothing_and_is_reported(stack, metrics):
    stack.deliver(updated(sub(customer="cus_2", plan="gold")))
    assert stack.register("org_2", "cus_2")["plan"] == "free"
    assert metrics()["UnknownPlan"] == 1


def test_a_link_made_in_sql_applies_at_the_next_sweep(stack, sql):
    stack.deliver(updated(sub(customer="cus_2")))
    sql("INSERT INTO organizations VALUES ('org_2', 'cus_2')")
    assert stack.admin("sweep")["links_settled"] == 1
    assert row(stack, "plan", org="org_2") == "pro"
    assert stack.admin("sweep")["links_settled"] == 0


def test_of_two_organizations_racing_for_a_customer_one_gets_a_conflict(stack, sql):
    def second():
        with pytest.raises(CustomerConflict):
            stack.register("org_3", "cus_2")

    race(sql, "pending_links", lambda: stack.register("org_2", "cus_2"), second)
    assert sql("SELECT id FROM organizations ORDER BY id") == [{"id": ORG}, {"id": "org_2"}]


@pytest.mark.parametrize(
    "id", ["x'); DROP TABLE plans; --", "100% \\ %(id)s", "<b>", "007", "組織"]
)
def test_an_id_stays_text(stack, id):
    assert stack.register(id, "cus_';--")["organization_id"] == id
    assert outcomes(stack, updated(sub(customer="cus_';--"))) == ["applied"]
    assert row(stack, "plan", org=id) == "pro"


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        ({}, "organization_id"),
        ({"organization_id": " "}, "organization_id"),
        ({"organization_id": "a\0"}, "organization_id"),
        ({"organization_id": "\ud800"}, "organization_id"),
        ({"organization_id": "a", "customer_id": "cus_2"}, "customer_id"),
        ({"organization_id": "a", "stripe_customer_id": "sub_2"}, "stripe_customer_id"),
        ({"organization_id": "a", "replace": "yes"}, "replace"),
        ([], "request"),
    ],
)
def test_a_malformed_request_names_the_field(stack, request_, field):
    with pytest.raises(InvalidRequest, match=f"^{field}: "):
        stack.functions["register"](request_)


def register_many(stack, *pairs, replace=False):
    listed = [
        {"organization_id": id, "stripe_customer_id": c, "replace": replace} for id, c in pairs
    ]
    return stack.admin("register", organizations=listed)


def test_a_list_of_every_kind_ends_as_it_would_one_by_one(stack, sql, audit):
    stack.register("unlinked")
    stack.deliver(updated(sub()))
    stack.deliver(updated(sub(id="sub_B", customer="cus_paying", plan="team")))
    pairs = [("new", "cus_new"), ("bare", None), ("payer", "cus_paying"), ("unlinked", "cus_u")]
    pairs += [(ORG, "cus_other"), ("heir", CUSTOMER), ("twice", "cus_t1"), ("twice", "cus_t2")]
    for _ in range(2):
        assert register_many(stack, *pairs, replace=True) == {"registered": 8, "conflicts": []}
        found = sql("SELECT id, stripe_customer_id FROM organizations")
        assert dict(each.values() for each in found) == dict(pairs)
        assert [row(stack, "plan", org=id) for id in ("payer", "heir", ORG)] == [
            "team",
            "pro",
            "free",
        ]
        assert (sql("SELECT FROM pending_links"), len(audit())) == ([], 4)


def test_an_import_takes_a_few_statements_and_misses_no_event_that_races_it(
    stack, sql, database_url
):
    pairs = [(f"n{n}", f"cus_n{n}") for n in range(1000)]
    with relay_to(database_url) as relay:
        stack.environ["DATABASE_URL"] = relay.url
        event = updated(sub(customer="cus_n7"))
        race(
            sql, "subscriptions", lambda: stack.deliver(event), lambda: register_many(stack, *pairs)
        )
        stack.stop()
    assert sum(b"SELECT" in each or b"INSERT" in each for each in relay.sent) < 40
    stack.environ["DATABASE_URL"] = database_url
    assert row(stack, "plan", org="n7") == "pro"
