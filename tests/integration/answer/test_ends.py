"""Each end that changes an answer has one audit row and one change event."""

import time
from random import Random

import psycopg
import pytest

from entitlements import writer
from entitlements.core import changes as core_changes
from entitlements.operations import sweep
from entitlements_tools.histories.answer_oracle import CATALOG
from entitlements_tools.histories.ends_trial import EndsTrial
from entitlements_tools.local_stack.stack import with_catalog
from tests.support.races import race
from tests.support.stripe_events import (
    DAY,
    FULL_CATALOG,
    ORG,
    deleted,
    iso,
    outcomes,
    row,
    sub,
    updated,
)

NOW = int(time.time())
LATE, VOID = sub("past_due"), {"behavior": "void"}


@pytest.fixture
def on_day(stack):
    def go_to(day):
        stack.frozen_at = NOW + day * DAY
        return stack.frozen_at

    go_to(0)
    return go_to


@pytest.fixture
def ended(audit):
    """Return the days of the audited ends."""
    days = {iso(NOW + day * DAY): day for day in range(100)}
    return lambda: [days[at] for each in audit() if (at := each["payload"].get("ended_at"))]


def test_in_generated_histories(stack):
    with with_catalog(stack, CATALOG) as selling:
        assert all(EndsTrial(selling, Random(seed), f"n{seed}").run() for seed in range(25))


def test_those_fail_if_a_write_does_not_settle_first(stack, monkeypatch):
    monkeypatch.setattr("entitlements.ends.audit_ends", lambda *arguments: 0)
    with with_catalog(stack, CATALOG) as selling:
        assert not all(EndsTrial(selling, Random(seed), f"n{seed}").run() for seed in range(25))


def test_the_sweep_announces_the_end_of_a_grace_once(stack, on_day, changes, audit, aws):
    stack.deliver(updated(LATE, NOW, was=sub()))
    on_day(6)
    assert stack.admin("sweep")["ended"] == 0
    on_day(7)
    assert [stack.admin("sweep")["ended"] for _ in range(2)] == [1, 0]

    _, event = changes()
    assert [event[each]["effective_plan"] for each in ("before", "after")] == ["pro", "free"]
    entry = audit()[-1]
    assert (entry["action"], entry["payload"]["cause"]) == ("billing.term.ended", "time")
    assert entry["payload"]["changes"]["effective_plan"] == {"before": "pro", "after": "free"}


def test_a_renewal_that_comes_before_the_sweep_settles_the_pause_first(stack, on_day, ended, audit):
    running = sub(period_end=NOW + DAY, pause_collection=None)
    stack.deliver(updated(running | {"pause_collection": VOID}, NOW, was=running))
    stack.deliver(updated(sub(period_end=NOW + 31 * DAY, pause_collection=VOID), on_day(1)))
    assert (stack.admin("sweep")["ended"], ended()) == (0, [1])
    assert audit()[-1]["action"] == "billing.subscription.updated"


def test_an_end_during_a_write_is_left_for_the_sweep(stack, on_day, adjust, ended, monkeypatch):
    adjust("hold", expires_at=iso(NOW + DAY))
    days = iter([0, 1])  # it decides once without the lock, and once with it

    def slow(*arguments):
        on_day(next(days))
        return core_changes.decide(*arguments)

    monkeypatch.setattr(writer, "decide", slow)
    stack.deliver(updated(sub()))
    assert (ended(), stack.admin("sweep")["ended"], ended()) == ([], 1, [1])


def test_a_sweep_and_a_writer_that_race_audit_it_once(stack, on_day, adjust, ended, sql):
    adjust("grant", plan="team", expires_at=iso(NOW + DAY))
    on_day(1)
    race(sql, "audit_logs", lambda: stack.admin("sweep"), lambda: stack.deliver(updated(sub())))
    assert ended() == [1]


@pytest.mark.parametrize(
    ("grace", "changed_on", "expected"),
    [(3, 1, [3]), (3, 5, [3]), (9, 5, [9]), (9, 8, [7, 9]), (8, 20, [7]), (None, 5, [])],
    ids=["shorter", "over by then", "longer", "running again", "still over", "none"],
)
def test_another_grace_moves_the_end(
    stack, on_day, use_catalog, ended, grace, changed_on, expected
):
    stack.deliver(updated(LATE, NOW, was=sub()))
    on_day(changed_on)
    stack.admin("sweep")
    setting = f"past_due_grace_days = {grace}" if grace else ""
    use_catalog(FULL_CATALOG.replace("past_due_grace_days = 7", setting))
    for day in (changed_on, 30):
        on_day(day)
        stack.admin("sweep")
    assert ended() == expected


def test_the_oldest_comes_first_and_the_backlog_is_reported(
    stack, on_day, adjust, ended, sql, metrics, monkeypatch
):
    adjust("grant", plan="pro", expires_at=iso(NOW + DAY))
    sql("INSERT INTO organizations SELECT 'n' || generate_series(1, 150)")
    later = "SELECT id, 'free', %s, 'r', 'a' FROM organizations WHERE id <> %s"
    sql(f"INSERT INTO grants {later}", iso(NOW + 2 * DAY), ORG)
    on_day(3)
    with monkeypatch.context() as patch:
        patch.setattr(sweep, "SWEEP_SECONDS", 0)  # time for one organization
        stack.admin("sweep")
    assert (ended(), metrics()["UnsettledEndSeconds"]) == ([1], DAY)
    assert (stack.admin("sweep")["ended"], metrics()["UnsettledEndSeconds"]) == (0, 0)
    assert sql("SELECT FROM next_ends") == []


def test_an_expiry_that_is_set_in_plain_sql_is_found(stack, adjust, sql):
    adjust("grant", plan="pro")
    sql("UPDATE grants SET expires_at = now()")
    assert [stack.admin("sweep")["ended"] for _ in range(2)] == [1, 0]


def test_an_ended_plan_that_is_stored_during_another_write_is_not_missed(
    stack, changes, monkeypatch
):
    stack.deliver(updated(sub(), NOW))
    waiting = [deleted(sub(id="sub_old"))]

    def overtaken(*arguments):
        if waiting:
            outcomes(stack, waiting.pop())
        return core_changes.decide(*arguments)

    monkeypatch.setattr(writer, "decide", overtaken)
    stack.deliver(updated(sub(plan="storage"), NOW + 1))
    assert row(stack, "plan", "status") == ("free", "canceled")


@pytest.mark.parametrize("before", ["past_due_grace_days = 7", ""])
def test_a_grace_that_is_cut_to_before_the_last_write_is_audited(
    stack, on_day, use_catalog, ended, before
):
    use_catalog(FULL_CATALOG.replace("past_due_grace_days = 7", before))
    stack.deliver(updated(LATE, NOW, was=sub()))
    stack.deliver(updated(sub("past_due", seats=2), on_day(4), was=LATE))
    use_catalog(FULL_CATALOG.replace("days = 7", "days = 3"))
    assert ([stack.admin("sweep")["ended"] for _ in range(2)], ended()) == ([1, 0], [3])


def test_the_sweep_announces_the_end_of_a_pause(stack, on_day, ended):
    stack.deliver(updated(sub(period_end=NOW + DAY, pause_collection=VOID), NOW))
    on_day(1)
    assert (stack.admin("sweep")["ended"], ended()) == (1, [1])


def test_an_organization_with_many_ends_delays_no_other(stack, on_day, use_catalog, sql, audit):
    limits = ", ".join(f"n{n} = 1" for n in range(250))
    use_catalog(f"[plans.free]\nlimits = {{ {limits} }}")
    stack.register("other")
    sql(
        "INSERT INTO overrides SELECT %s, 'limit', 'n' || n, '2', to_timestamp(%s + n), 'r', 'a' "
        "FROM generate_series(0, 249) n",
        *(ORG, NOW + DAY),
    )
    sql(
        "INSERT INTO overrides VALUES ('other', 'hold', '', NULL, %s, 'r', 'a')", iso(NOW + 2 * DAY)
    )
    on_day(3)
    assert [stack.admin("sweep")["ended"] for _ in range(2)] == [251, 0]
    assert [each["organization_id"] for each in audit()].index("other") == 100
    times = [each["payload"]["ended_at"] for each in audit() if each["organization_id"] == ORG]
    assert times == [iso(NOW + DAY + n) for n in range(250)]


@pytest.mark.parametrize(
    "lock",
    [
        f"SELECT take_lock('organization', '{ORG}')",
        "SELECT take_lock('customer', 'cus_1')",
        f"SELECT FROM plan_entitlements WHERE organization_id = '{ORG}' FOR UPDATE",
    ],
)
def test_an_organization_that_is_locked_delays_no_other(
    stack, on_day, adjust, ended, database_url, monkeypatch, lock
):
    stack.register("other")
    adjust("hold", expires_at=iso(NOW + DAY))
    adjust("hold", organization_id="other", expires_at=iso(NOW + 2 * DAY))
    on_day(3)
    monkeypatch.setattr(sweep, "SWEEP_SECONDS", 0)  # time for one organization
    with psycopg.connect(database_url) as stuck:
        stuck.execute(lock)
        stack.admin("sweep")
    stack.admin("sweep")
    assert ended() == [2, 1]
