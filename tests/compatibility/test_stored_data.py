"""The released code and today's code take turns on one database: an upgrade, then a rollback."""

from random import Random

import pytest

from entitlements.errors import MigrationError
from entitlements_tools.histories.generate import START, generate
from entitlements_tools.histories.playback import Playback
from entitlements_tools.histories.trial import chain_is_unbroken, is_right
from tests.support.races import race
from tests.support.released import released_stack
from tests.support.stripe_events import (
    CUSTOMER,
    ORG,
    T0,
    checkout,
    deleted,
    outcomes,
    row,
    sub,
    updated,
)

pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture
def database_url(postgres, new_database):
    return postgres.url(new_database("template0"))


@pytest.fixture
def today(make_stack, aws):
    return make_stack(EVENT_BUS_NAME="default")


@pytest.fixture
def released(released_tree, today):
    with released_stack(released_tree, today.environ) as stack:
        stack.stripe = today.stripe
        stack.admin("migrate")
        yield stack


def holds(new, old):
    """Whether `new` says all that `old` says. It may have more fields."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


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
    """A grant, a failed event, a wrong guess, an unlinked subscription and change events."""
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
    assert holds(answers(today), before)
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
        assert holds(today.read(playback.organization_id), released.read(playback.organization_id))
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
    assert released.admin("remove", organization_id=ORG) == {"removed": ORG}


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


def test_tables_that_the_release_put_on_another_search_path_are_not_left_behind(
    released_tree, today, make_stack, sql
):
    sql("CREATE SCHEMA entitlements")  # named like the login, so it is first on the path
    with released_stack(released_tree, today.environ) as released:
        released.admin("migrate")
        released.register(ORG)
    with pytest.raises(MigrationError, match=r"in the schema entitlements\. Set DATABASE_SCHEMA"):
        today.admin("migrate")
    told = make_stack(DATABASE_SCHEMA="entitlements")
    told.admin("migrate")
    assert row(told, "plan") == "free"
