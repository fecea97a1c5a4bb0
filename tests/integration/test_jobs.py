"""One bad item stops no job for the others, and a job that stops is noticed."""

import psycopg
import pytest
from botocore.exceptions import ClientError
from flask import request

from entitlements.operations import publish, reconcile
from entitlements.stripe_access import api
from tests.support.stripe_events import (
    ORG,
    T0,
    WITH_GOLD,
    item,
    outcomes,
    row,
    sub,
    updated,
)

pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture
def damage(sql):
    """Makes a stored subscription unreadable, so that working on it raises an unexpected error."""
    return lambda id: sql("UPDATE subscriptions SET sightings = '[7]' WHERE id = %s", id)


@pytest.fixture
def two(stack):
    """A bad and a good subscription of two organizations."""
    stack.register("org_2", "cus_2")
    pair = sub(id="sub_bad"), sub(id="sub_good", customer="cus_2")
    outcomes(stack, *map(updated, pair))
    return pair


def errors(problems, key):
    return {each[key]: each["error"] for each in problems}


def test_replay_goes_on(stack, two, damage, use_catalog):
    events = [updated(each | {"items": sub(plan="gold")["items"]}, T0 + 1) for each in two]
    outcomes(stack, events[0], events[1] | {"created": T0 + 2})
    use_catalog(WITH_GOLD)
    damage("sub_bad")
    answer = stack.admin("replay")
    assert errors(answer["failed"], "event_id") == {events[0]["id"]: "internal_error"}
    assert row(stack, "plan", org="org_2") == "gold"


def test_reconcile_goes_on(stack, two, damage):
    for each in reversed(two):
        stack.stripe.put(each | {"status": "unpaid"}, T0)
    damage("sub_bad")
    report = stack.admin("reconcile")
    assert errors(report["problems"], "subscription_id") == {"sub_bad": "internal_error"}
    assert row(stack, "effective_plan", org="org_2") == "free"


def test_reconcile_goes_on_when_stripe_fails_on_one_list_of_items(stack):
    stack.stripe.put(sub(), T0)
    stack.stripe.put(sub(id="sub_bad", items=[item(f"addon{n}") for n in range(11)]), T0)
    stack.stripe.before_answer = lambda: 500 if "items" in request.path else None
    report = stack.admin("reconcile")
    assert errors(report["problems"], "subscription_id") == {"sub_bad": "stripe_unavailable"}
    assert row(stack, "plan") == "pro"


def test_confirming_goes_on(stack, two, damage, sql):
    for each in two:
        stack.stripe.put(each, T0)
    sql("UPDATE subscriptions SET unconfirmed_since = now()")
    damage("sub_bad")
    answer = stack.admin("sweep")
    assert (answer["confirmed"], len(answer["problems"])) == (["sub_good"], 1)


def test_settling_links_goes_on_and_the_failure_is_counted(stack, damage, sql, metrics):
    outcomes(stack, *(updated(sub(id=f"sub_{n}", customer=f"cus_{n}")) for n in "ab"))
    sql("INSERT INTO organizations VALUES ('a', 'cus_a'), ('b', 'cus_b')")
    damage("sub_a")
    answer = stack.admin("sweep")
    assert errors(answer["problems"], "organization_id") == {"a": "internal_error"}
    assert (row(stack, "plan", org="b"), metrics()["SweepFailures"]) == ("pro", 1)


def test_publishing_goes_on_when_one_event_fails_its_whole_call(stack, monkeypatch, sql, aws):
    stack.environ["EVENT_BUS_NAME"] = "default"
    outcomes(stack, *(updated(sub(seats=n), T0 + n) for n in range(1, 13)))
    sql("UPDATE outbox SET detail = '\"bad\"' WHERE sequence = 2")

    class Bus:
        def put_events(self, Entries):
            if any("bad" in entry["Detail"] for entry in Entries):
                raise ClientError({"Error": {"Code": "ValidationException"}}, "PutEvents")
            return {"Entries": [{}] * len(Entries)}

    monkeypatch.setattr(publish, "aws_client", lambda service: Bus())
    assert stack.admin("sweep")["published"] == 11
    assert sql("SELECT sequence FROM outbox") == [{"sequence": 2}]


def test_a_chore_that_fails_stops_no_other(stack, sql, metrics):
    stack.environ["EVENT_BUS_NAME"] = "bus"
    outcomes(stack, stack.stripe.put(sub(), T0), updated(sub(seats=2)), updated(sub(seats=3)))
    sql("ALTER TABLE outbox RENAME detail TO away")
    stack.stripe.put(sub(seats=3), T0)
    answer = stack.admin("sweep")
    assert errors(answer["problems"], "chore") == {"publish": "database_error"}
    assert (answer["confirmed"], metrics()["SweepFailures"]) == (["sub_A"], 1)


def test_the_row_follows_the_last_of_two_links_made_in_sql(stack, sql, database_url):
    outcomes(stack, updated(sub(customer="cus_2")))
    outcomes(stack, updated(sub(id="sub_B", customer="cus_3", plan="team")))
    sql("UPDATE organizations SET stripe_customer_id = 'cus_2'")
    with psycopg.connect(database_url) as uncommitted:
        uncommitted.execute("UPDATE organizations SET stripe_customer_id = 'cus_3'")
        assert stack.admin("sweep")["problems"] == []
    stack.admin("sweep")
    assert row(stack, "plan") == "team"


def test_a_page_that_keeps_failing_backs_off_and_the_next_night_starts_over(
    stack, monkeypatch, sql
):
    monkeypatch.setattr(api, "PAGE_SIZE", 1)
    stack.stripe.put(sub(id="sub_old", customer="cus_2", created=T0 - 1), T0)
    stack.stripe.put(sub(), T0)
    stack.stripe.before_answer = lambda: 500 if "starting_after" in request.args else None
    stack.admin("reconcile", background=True)
    calls = []
    for _ in range(4):
        stack.stripe.calls.clear()
        stack.admin("sweep")
        calls.append(bool(stack.stripe.calls))
    assert calls == [True, True, False, False]

    stack.stripe.put(sub("canceled"), T0)
    assert stack.admin("reconcile", background=True)["drifted"] == 1


def test_a_night_that_begins_while_a_sweep_holds_the_run_starts_over_too(stack, monkeypatch, sql):
    monkeypatch.setattr(api, "PAGE_SIZE", 1)
    for id in ("sub_A", "sub_B"):
        stack.stripe.put(sub(id=id), T0)
    stack.stripe.before_answer = lambda: stack.admin("reconcile", background=True) and None
    assert stack.admin("reconcile", background=True, seconds=0)["cursor"]
    assert sql("SELECT cursor FROM reconcile_run") == [{"cursor": None}]


@pytest.mark.parametrize("only", [{}, {"organization_id": "org_free"}], ids=["all", "one"])
def test_reconcile_corrects_an_edited_row_that_has_no_subscription(stack, sql, audit, only):
    stack.register("org_free")
    sql("UPDATE plan_entitlements SET plan = 'team' WHERE organization_id = 'org_free'")
    for dry_run, plan in ((True, "team"), (False, "free")):
        (found,) = stack.admin("reconcile", dry_run=dry_run, **only)["differences"]
        assert found["row"] == {"plan": {"stored": "team", "stripe": "free"}}
        assert row(stack, "plan", org="org_free") == plan
    assert audit()[-1]["payload"]["cause"] == "reconcile"


def test_it_pages_through_the_rows_and_names_one_that_was_deleted(stack, sql, monkeypatch):
    monkeypatch.setattr(reconcile, "ROWS_PER_STEP", 4)
    sql("INSERT INTO organizations SELECT 'n' || generate_series(0, 9)")
    sql("UPDATE plan_entitlements SET seats = 5")
    sql("DELETE FROM plan_entitlements WHERE organization_id = %s", ORG)
    parts = [stack.admin("reconcile", seconds=0)]
    while cursor := parts[-1]["cursor"]:
        parts.append(stack.admin("reconcile", seconds=0, cursor=cursor))
    assert [part["drifted"] for part in parts] == [4, 4, 2]
    assert errors(parts[-1]["problems"], "organization_id") == {ORG: "entitlement_not_found"}


def test_subscriptions_on_a_test_clock_are_fetched_by_id(stack, monkeypatch, metrics):
    monkeypatch.setattr(reconcile, "FETCHES_PER_STEP", 2)
    on_a_clock = [sub(id=f"sub_{n}", test_clock="clock_1") for n in range(5)]
    outcomes(stack, *(stack.stripe.put(each, T0) for each in on_a_clock))
    report = stack.admin("reconcile", background=True)
    assert (report["checked"], report["unlisted"], metrics()["Unresolved"]) == (5, [], 0)

    for each in on_a_clock:
        stack.stripe.put(each | {"status": "canceled"}, T0)
    assert (stack.admin("reconcile")["drifted"], row(stack, "plan")) == (5, "free")


def test_reconcile_names_a_payer_whose_row_was_deleted(stack, sql):
    stack.deliver(stack.stripe.put(sub(), T0))
    sql("DELETE FROM plan_entitlements")
    problems = stack.admin("reconcile")["problems"]
    assert errors(problems, "organization_id") == {ORG: "entitlement_not_found"}


@pytest.mark.parametrize("in_stripe", [[sub(plan="gold")], []], ids=["unknown price", "404"])
def test_it_corrects_an_edited_row_whose_subscription_cannot_be_checked(stack, sql, in_stripe):
    stack.deliver(updated(sub()))
    for each in in_stripe:
        stack.stripe.put(each, T0)
    sql("UPDATE plan_entitlements SET plan = 'team'")
    assert (stack.admin("reconcile")["drifted"], row(stack, "plan")) == (1, "pro")


@pytest.mark.parametrize("status", [429, 500])
def test_fetching_by_id_stops_with_a_cursor_while_stripe_fails(stack, status):
    stack.stripe.put(sub(), T0)
    outcomes(stack, *(stack.stripe.put(sub(id=f"sub_{n}", test_clock="c"), T0) for n in range(5)))
    stack.stripe.before_answer = lambda: status if "sub_" in request.path else None
    assert stack.admin("reconcile", seconds=0)["cursor"]
    assert len(set(stack.stripe.calls)) == 2


def test_a_run_that_began_as_a_dry_run_does_not_count_as_finished(stack, sql, monkeypatch):
    monkeypatch.setattr(api, "PAGE_SIZE", 1)
    for id in ("sub_A", "sub_B"):
        stack.stripe.put(sub(id=id), T0)
    before = sql("TABLE last_reconcile")
    cursor = stack.admin("reconcile", dry_run=True, seconds=0)["cursor"]
    assert stack.admin("reconcile", cursor=cursor)["cursor"] is None
    assert sql("TABLE last_reconcile") == before


def test_the_sweep_tells_of_a_nightly_run_that_fails(stack):
    stack.stripe.before_answer = lambda: 500
    stack.admin("reconcile", background=True)
    assert errors(stack.admin("sweep")["problems"], "chore") == {"reconcile": "stripe_unavailable"}


def test_a_removed_organizations_subscriptions_set_off_no_alarm(stack, sql, metrics):
    outcomes(stack, updated(sub()), updated(sub(seats=2)))
    sql("UPDATE subscriptions SET unconfirmed_since = now() - interval '1 hour'")
    stack.admin("remove", organization_id=ORG)
    stack.admin("sweep")
    stack.admin("reconcile", background=True)
    assert metrics().items() >= {"UnconfirmedSeconds": 0, "Unresolved": 0}.items()


def test_what_a_removed_organizations_failed_event_said_is_fetched(stack):
    outcomes(stack, updated(sub()), updated(sub(plan="gold"), T0 + 1))
    stack.stripe.put(sub("canceled"), T0)
    stack.admin("remove", organization_id=ORG)
    stack.admin("sweep")
    assert stack.register("org_2", "cus_1")["plan"] == "free"
