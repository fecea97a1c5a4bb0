"""A walk through every action, and another application's tables to run it beside."""

import json

from entitlements_tools.local_stack.gateway import http_event
from entitlements_tools.stripe_simulator import buyer, objects
from tests.support.purchases import BY_SUPPORT, bought, spend
from tests.support.stripe_events import ORG, T0, checkout, deleted, outcomes, row, sub, updated

ADD_ON = objects.item(objects.price("extra_projects"), 1, T0)
_THEIRS = """
DO $$ BEGIN CREATE ROLE anon; EXCEPTION WHEN duplicate_object THEN END $$;
CREATE TABLE public.organizations (id int);
CREATE TABLE public.plans (price int);
CREATE TABLE public.subscriptions (id int);
CREATE TABLE public.schema_migrations (version bigint);
INSERT INTO public.schema_migrations VALUES (20260101);
CREATE FUNCTION public.take_lock(text, text) RETURNS text LANGUAGE sql RETURN (1 / 0)::text;
CREATE FUNCTION public.to_timestamp(bigint) RETURNS timestamptz RETURN to_timestamp(1.0 / 0);
CREATE FUNCTION public.to_timestamp(integer) RETURNS timestamptz RETURN to_timestamp(1.0 / 0);
ALTER DEFAULT PRIVILEGES FOR ROLE {owner} GRANT ALL ON TABLES TO anon;
ALTER DEFAULT PRIVILEGES FOR ROLE {owner} GRANT ALL ON SEQUENCES TO anon;
ALTER DEFAULT PRIVILEGES FOR ROLE {owner} GRANT ALL ON FUNCTIONS TO anon;
ALTER DEFAULT PRIVILEGES FOR ROLE {owner} GRANT ALL ON SCHEMAS TO anon;
"""
_OUTSIDE_OUR_SCHEMA = """
SELECT concat(relname, relacl, pg_relation_size(oid)) AS fact FROM pg_class
WHERE relnamespace = 'public'::regnamespace
UNION SELECT concat(proname, proacl) FROM pg_proc WHERE pronamespace = 'public'::regnamespace
UNION SELECT concat(nspname, nspacl) FROM pg_namespace WHERE nspname = 'public'
UNION SELECT datacl::text FROM pg_database WHERE datname = current_database()
UNION SELECT concat(rolname, rolconfig, rolconnlimit) FROM pg_roles WHERE rolname = '{owner}'
UNION SELECT defaclacl::text FROM pg_default_acl
ORDER BY fact
"""


def their_application(sql, owner):
    """Create another application's objects, with clashing names and Supabase's default privileges.

    Returns a check that they are unchanged.
    """
    sql(_THEIRS.format(owner=owner))
    before = sql(_OUTSIDE_OUR_SCHEMA.format(owner=owner))
    return lambda: sql(_OUTSIDE_OUR_SCHEMA.format(owner=owner)) == before


def walk_every_query(stack):
    """`stack` has ORG linked to its customer, and change events switched on."""
    events = [
        checkout(stack, sub()),
        updated(sub(seats=2)),
        updated(sub(plan="gold"), T0 + 1),
        updated(sub(id="sub_B", customer="cus_2")),
    ]
    assert outcomes(stack, *events) == ["applied", "stale_ordering", "unknown_plan", "unlinked"]
    assert stack.admin("sweep")["confirmed"] == ["sub_A"]
    assert len(stack.admin("explain", organization_id=ORG)["failed_events"]) == 1
    assert stack.register(ORG, "cus_2", replace=True)["subscription_id"] == "sub_B"
    assert outcomes(stack, deleted(sub(id="sub_B", customer="cus_2"), T0 + 2)) == ["applied"]
    assert row(stack, "plan") == "free"
    assert stack.functions["read"]({"organization_ids": [ORG, "nobody"]})["missing"] == ["nobody"]
    assert stack.admin("replay")["succeeded"][0]["outcome"] == "unlinked"
    assert stack.admin("reconcile", background=True)["checked"] == 1
    stack.stripe.add_customer("cus_2")
    assert stack.admin("reconcile", organization_id=ORG)["problems"] == []
    checks = {each["check"]: each["status"] for each in stack.admin("doctor")["findings"]}
    assert checks.pop("owners") == "warning"  # sub_A's customer was replaced
    not_set_up = {"catalog", "endpoint", "billing", "changes"}  # moto cannot run billing
    assert {checks[name] for name in checks.keys() - not_set_up} == {"ok"}
    many = [{"organization_id": "org_3", "stripe_customer_id": "cus_1"}]
    assert stack.admin("register", organizations=many)["registered"] == 1
    assert stack.admin("remove", organization_id="org_3", forget_subscriptions=True)["removed"]
    stack.admin("grant", organization_id=ORG, plan="team", reason="trial", actor="sales")
    assert len(stack.admin("revoke", organization_id=ORG)["revoked"]) == 1
    usual = {"organization_id": ORG, "reason": "deal", "actor": "sales"}
    stack.admin("override", **usual, limit="seats", value=5)
    stack.admin("hold", **usual)
    assert outcomes(stack, updated(sub(id="sub_D", customer="cus_2", items=[ADD_ON]))) == [
        "applied"
    ]
    assert stack.admin("unhold", **usual)["lifted"]
    assert stack.admin("clear_override", **usual, limit="seats")["cleared"]
    assert row(stack, "addons") == {"extra_projects": 1}

    unpaid = checkout(stack, sub(id="sub_C", customer="cus_2"))
    unpaid = stack.stripe.thin(unpaid | {"type": "checkout.session.async_payment_failed"})
    assert outcomes(stack, unpaid) == ["unchanged"]
    assert stack.admin("dismiss", event_id=unpaid["id"])
    lost = sub(id="sub_lost", customer="cus_2")
    outcomes(stack, updated(lost), updated(lost | {"status": "past_due"}))
    swept = stack.admin("sweep")
    assert (swept["published"] > 0, len(swept["problems"]), len(swept["postponed"])) == (True, 1, 1)


def walk_the_optional_parts(stack):
    stack.stripe.sell(stack.catalog)
    stack.register("buyer")
    order = {"plan": "pro", "success_url": "https://example.com", "trial_days": 7}
    page = stack.billing("checkout", "buyer", **order)
    buyer.pay(stack.stripe, page["url"].rpartition("/")[2])
    assert stack.billing("sync", "buyer")["status"] == "trialing"
    assert stack.usage("set_claims", "buyer", name="seats", keys=["a", "b"])["used"] == 2
    assert stack.admin("usage")["over_limit"].keys() == {"buyer"}
    assert stack.usage("release", "buyer", name="seats", key="b")["used"] == 1
    assert stack.usage("claim", "buyer", name="projects", key="p")["allowed"]
    assert stack.usage("consume", "buyer", name="api_calls", key="k")["used"] == 1
    assert stack.usage("refund", "buyer", name="api_calls", key="k")["used"] == 0
    assert stack.usage("status", "buyer") == stack.admin("usage", organization_id="buyer")
    key = stack.admin("create_key", name="walk", scopes=["read", "register", "usage"])["key"]
    for method, path, body in (
        ("POST", "/v1/organizations", {"organization_id": "other", "stripe_customer_id": "cus_9"}),
        ("GET", "/v1/organizations/buyer", {}),
        (
            "POST",
            "/v1/usage/consume",
            {"organization_id": "buyer", "name": "api_calls", "key": "h"},
        ),
    ):
        event = http_event(method, path, {"Authorization": f"Bearer {key}"}, json.dumps(body))
        assert stack.functions["api"](event)["statusCode"] == 200
    assert stack.admin("revoke_key", name=stack.admin("keys")["keys"][0]["name"])
    assert stack.admin("remove", organization_id="buyer")


def walk_what_billing_has_gained(stack):
    """Run the actions of billing that the released code lacks."""
    assert stack.functions["billing"]({"action": "prices"})["plans"]["pro"]
    stack.register("changer")
    page = stack.billing("checkout", "changer", plan="pro", success_url="https://example.com")
    buyer.pay(stack.stripe, page["url"].rpartition("/")[2])
    quote = stack.billing("preview", "changer", quantity=2)["quote"]
    for _ in range(2):
        assert stack.billing("change", "changer", quote=quote)["answer"]["seats"] == 2
    assert {stack.billing("summary", "changer")["status"] for _ in range(7)} == {"active"}
    assert stack.billing("cancel", "changer")["cancel_at"]
    assert stack.billing("resume", "changer")["cancel_at"] is None
    assert stack.admin("remove", organization_id="changer")


def walk_the_purchases(stack):
    """`stack` has the catalog SELLING."""
    stack.stripe.sell(stack.catalog)
    stack.register("owner")
    page = stack.billing("buy", "owner", name="lifetime", success_url="https://example.com")
    buyer.pay(stack.stripe, page["url"].rpartition("/")[2])
    customer = stack.billing("sync", "owner")["stripe_customer_id"]
    sale = bought(stack, "pack", customer=customer)
    gift = stack.admin("credit", organization_id="owner", name="api_calls", amount=5, **BY_SUPPORT)
    stack.admin("revoke_credit", organization_id="owner", id=gift["credit"]["id"])
    assert spend(stack, 10_001, "owner", key="k")["credits"] == 499
    assert stack.usage("refund", "owner", name="api_calls", key="k")["credits"] == 500
    periods = stack.admin("usage", organization_id="owner", history=True)["periods"]
    assert stack.usage("history", "owner")["periods"] == periods
    assert outcomes(stack, *sale.dispute()) == ["applied"]
    sale.close_dispute("won")
    for drifted in (1, 0):
        report = stack.admin("reconcile", background=True)
        assert len([each for each in report["differences"] if "purchases" in each]) == drifted
    assert stack.register("owner", "cus_else", replace=True)["effective_plan"] == "free"
    key = stack.admin("create_key", name="heirs", scopes=["register"])["key"]
    body = json.dumps({"organization_id": "heir", "stripe_customer_id": customer})
    stack.functions["api"](
        http_event("POST", "/v1/organizations", {"Authorization": f"Bearer {key}"}, body)
    )
    assert stack.read("heir")["effective_plan"] == "pro"
    for of in ("answers", "prices"):
        assert stack.functions["read"]({"census": of})["after"] is None
    assert len(stack.admin("explain", organization_id=customer)["credits"]) == 1
    assert {e["status"] for e in stack.admin("doctor")["findings"] if e["check"] == "one_time"} == {
        "ok"
    }
    assert stack.admin("remove", organization_id="heir")
