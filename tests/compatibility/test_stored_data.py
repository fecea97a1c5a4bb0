"""The released code and today's code take turns on one database: an upgrade, then a rollback."""

import time
from random import Random

import pytest

from entitlements.errors import MigrationError
from entitlements.operations.migrate import migrate
from entitlements_tools.histories.generate import START, generate
from entitlements_tools.histories.playback import Playback
from entitlements_tools.histories.trial import chain_is_unbroken, is_right
from entitlements_tools.local_stack.stack import Stack
from tests.support.races import race
from tests.support.released import FIRST, released_stack, within
from tests.support.stripe_events import (
    CUSTOMER,
    DAY,
    FULL_CATALOG,
    ORG,
    T0,
    checkout,
    deleted,
    iso,
    item,
    outcomes,
    row,
    sub,
    updated,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_pauses")]
first_only = pytest.mark.parametrize("release", [FIRST])


@pytest.fixture
def database_url(postgres, new_database):
    return postgres.url(new_database("template0"))


@pytest.fixture
def today(make_stack, aws, released_tree):
    """Today's functions, with the catalog that the release shipped."""
    catalog = released_tree / "layers/shared/entitlements/catalog.toml"
    return make_stack(EVENT_BUS_NAME="default", CATALOG_PATH=str(catalog))


@pytest.fixture
def released(released_tree, today):
    with released_stack(released_tree, today.environ) as stack:
        stack.stripe = today.stripe
        stack.admin("migrate")
        yield stack


def histories(stack, count):
    random = Random(7)
    playbacks = [Playback(stack.stripe, f"c{n}", generate(random, f"c{n}")) for n in range(count)]
    for playback in playbacks:
        stack.register(playback.organization_id, playback.customer_id)
    return playbacks


def deliver_steps(stack, playbacks, steps):
    random = Random(steps)
    for playback in playbacks:
        for _ in range(min(steps, len(playback.to_come))):
            playback.step()
        random.shuffle(playback.undelivered)
        while playback.undelivered:
            assert stack.deliver(playback.undelivered.pop()).status == 200


def leave_loose_ends(stack):
    """Leave a grant, a failed event, a wrong guess, an unlinked subscription and change events."""
    stack.register(ORG, CUSTOMER)
    stack.admin("grant", organization_id=ORG, plan="team", reason="pilot", actor="sales")
    stack.stripe.put(sub(seats=3), T0)
    events = (
        updated(sub(seats=3)),
        updated(sub(seats=2)),
        updated(sub(plan="gold"), T0 + 1),
        updated(sub(id="sub_B", customer="cus_2", plan="team")),
    )
    assert outcomes(stack, *events) == ["applied", "applied", "unknown_plan", "unlinked"]
    return events


def tie_up_loose_ends(stack, events, sql):
    stack.stripe.frozen_at = T0 + 10**7
    assert outcomes(stack, events[0]) == ["duplicate"]
    waiting = len(sql("SELECT FROM outbox"))
    swept = stack.admin("sweep")
    assert (swept["published"], "sub_A" in swept["confirmed"]) == (waiting, True)
    assert waiting > 2
    assert [each["event_id"] for each in stack.admin("replay")["succeeded"]] == [events[2]["id"]]
    assert row(stack, "plan", "seats", "effective_plan") == ("pro", 3, "team")
    assert stack.register("org_2", "cus_2")["plan"] == "team"


def test_todays_code_migrates_what_the_release_stored_and_gives_the_same_answers(
    released, today, sql
):
    playbacks = histories(released, 30)
    deliver_steps(released, playbacks, 99)
    events = leave_loose_ends(released)
    ids = [ORG, *(each.organization_id for each in playbacks)]

    def answers(stack):
        return [
            stack.functions["read"]({"organization_ids": [*ids, "nobody"]}),
            stack.admin("failures"),
            *(stack.admin("explain", organization_id=id) for id in ids),
        ]

    before = answers(released)
    today.admin("migrate")
    assert within(answers(today), before) == before
    assert answers(released) == before

    tie_up_loose_ends(today, events, sql)
    assert all(is_right(today, each) for each in playbacks)
    assert today.admin("reconcile", dry_run=True)["differences"] == []


def test_the_release_works_after_a_rollback_and_todays_code_recovers_from_it(released, today, sql):
    today.admin("migrate")
    playbacks = histories(today, 30)
    deliver_steps(today, playbacks, 3)

    assert released.admin("migrate")["applied"] == []
    for playback in playbacks:
        answer = released.read(playback.organization_id)
        assert within(today.read(playback.organization_id), answer) == answer
    deliver_steps(released, playbacks, 3)
    today.stripe.frozen_at = START  # each history has its own clock, and none is behind this
    released.admin("sweep")
    released.admin("reconcile", background=True)
    events = leave_loose_ends(released)

    assert today.admin("migrate")["applied"] == []
    deliver_steps(today, playbacks, 99)
    tie_up_loose_ends(today, events, sql)
    for playback in playbacks:
        assert is_right(today, playback)
        assert chain_is_unbroken(today, playback.organization_id)


def test_the_release_finishes_what_todays_code_left(released, today, sql):
    today.admin("migrate")
    tie_up_loose_ends(released, leave_loose_ends(today), sql)
    assert outcomes(today, checkout(today, sub(seats=4), T0 + 10**8)) == ["applied"]
    assert outcomes(released, deleted(sub(), T0 + 10**8 + 1)) == ["applied"]
    assert released.admin("remove", organization_id=ORG)["removed"] == ORG


@pytest.mark.parametrize("order", [1, -1], ids=["released-first", "today-first"])
def test_during_a_deploy_each_notices_what_the_other_is_writing(released, today, sql, order):
    today.admin("migrate")
    today.register(ORG, CUSTOMER)
    first, second = (released, today)[::order]
    replies = race(
        sql,
        "audit_logs",
        lambda: first.deliver(updated(sub(id="sub_B", plan="team"))),
        lambda: second.deliver(updated(sub())),
    )
    assert [reply.outcome for reply in replies] == ["applied", "unchanged"]
    assert (row(today, "plan"), chain_is_unbroken(today, ORG)) == ("team", True)


@first_only
def test_tables_that_the_release_put_on_another_search_path_are_not_left_behind(
    released_tree, today, make_stack, sql
):
    sql("CREATE SCHEMA entitlements")  # it has the login's name, so it is first on the path
    with released_stack(released_tree, today.environ) as released:
        released.admin("migrate")
        released.register(ORG)
    with pytest.raises(MigrationError, match=r"in the schema entitlements\. Set DATABASE_SCHEMA"):
        today.admin("migrate")
    told = make_stack(DATABASE_SCHEMA="entitlements")
    told.admin("migrate")
    assert row(told, "plan") == "free"


@first_only
def test_stored_rows_get_their_add_ons_and_clocks_without_a_call_to_stripe(
    released, today, tmp_path, audit
):
    now = int(time.time())
    items = [item("pro", 3), item("storage", 2)]
    late = sub("past_due", id="sub_B", customer="cus_2")
    paused = sub(id="sub_C", customer="cus_3", pause_collection={"behavior": "void"})
    for number in (1, 2, 3):
        released.register(f"org_{number}", f"cus_{number}")
    released.deliver(today.stripe.put(sub(items=items), T0))
    released.deliver(updated(late, now - 20 * DAY, was=late | {"status": "active"}))
    released.deliver(today.stripe.put(paused, T0))
    today.stripe.put(late, T0)

    (tmp_path / "catalog.toml").write_text(FULL_CATALOG)
    today.environ["CATALOG_PATH"] = str(tmp_path / "catalog.toml")
    migrate(today.runtime())  # as a deploy does
    assert [row(today, "effective_plan", org=f"org_{n}") for n in (1, 2, 3)] == ["pro"] * 3
    today.admin("sweep")
    assert (row(today, "addons"), list(today.stripe.calls)) == ({"storage": 2}, [])
    assert row(today, "effective_plan", "past_due_since", org="org_2") == (
        "free",
        iso(now - 20 * DAY),
    )
    assert "billing.addons.updated" in [entry["action"] for entry in audit()]

    assert not row(today, "collection_paused", org="org_3")  # the release did not store it
    today.admin("reconcile")
    assert row(today, "collection_paused", org="org_3")


@first_only
def test_what_the_release_writes_after_a_rollback_leaves_no_add_on_or_clock_behind(
    released, today, tmp_path
):
    (tmp_path / "catalog.toml").write_text(FULL_CATALOG)
    modern = Stack(today.environ | {"CATALOG_PATH": str(tmp_path / "catalog.toml")})
    modern.admin("migrate")
    modern.register(ORG, CUSTOMER)
    now, addon = int(time.time()), sub(id="sub_B", plan="storage")
    outcomes(modern, updated(addon), updated(sub("past_due"), now - 20 * DAY, was=sub()))
    assert row(modern, "effective_plan", "addons") == ("free", {"storage": 1})

    outcomes(released, deleted(addon, T0 + 1), updated(sub(), now - 2 * DAY))
    outcomes(released, updated(sub("past_due"), now - DAY, was=sub()))
    assert row(modern, "effective_plan", "addons") == ("pro", {})
    modern.admin("sweep")
    assert row(modern, "effective_plan", "past_due_since") == ("pro", iso(now - DAY))
    modern.stop()


@first_only
def test_a_grace_keeps_its_start_through_an_event_that_the_release_handles(released, today):
    today.admin("migrate")
    today.register(ORG, CUSTOMER)
    today.deliver(updated(sub("past_due"), T0, was=sub()))
    released.deliver(updated(sub("past_due", seats=2), T0 + DAY, was=sub("past_due")))
    today.admin("sweep")
    assert row(today, "seats", "past_due_since") == (2, iso(T0))
