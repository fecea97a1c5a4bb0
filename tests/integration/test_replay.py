import json

import pytest

from entitlements.errors import InvalidRequest
from entitlements.operations import replay
from entitlements.storage import retention
from entitlements_tools.stripe_simulator.objects import embedded
from tests.support.stripe_events import (
    ORG,
    T0,
    WITH_GOLD,
    checkout,
    item,
    outcomes,
    row,
    sub,
    updated,
)


def test_a_failure_is_kept_with_its_cause_and_listed_without_its_body(stack, sql):
    event = updated(sub(plan="gold", description="ada@example.com"))
    outcomes(stack, event, event)
    assert sql("SELECT body FROM failed_events") == [{"body": json.dumps(event).encode()}]
    listed = stack.admin("failures")
    (failure,) = listed["failed_events"]
    expected = {"event_id": event["id"], "organization_id": ORG, "error": "unknown_plan"}
    assert failure.items() >= (expected | {"attempts": 2}).items()
    assert "ada@" not in json.dumps([listed, stack.admin("explain", organization_id=ORG)])


def test_replay_applies_what_is_mended_in_stripes_order_and_says_why_the_rest_fails(
    stack, use_catalog, audit
):
    first, second = (updated(sub(plan="gold", seats=n), T0 + n) for n in (1, 2))
    stranger = checkout(stack, sub(id="sub_B", customer="cus_2"))
    outcomes(stack, second, first, stranger)

    use_catalog(WITH_GOLD)
    answer = stack.admin("replay")
    assert [each["event_id"] for each in answer["succeeded"]] == [first["id"], second["id"]]
    assert [each["error"] for each in answer["failed"]] == ["unknown_customer"]
    assert [(e["event_id"], e["payload"]["cause"]) for e in audit()][-1] == (second["id"], "replay")
    assert outcomes(stack, second) == ["duplicate"]

    stack.register("org_2", "cus_2")
    assert stack.admin("replay", event_id=stranger["id"])["succeeded"][0]["outcome"] == "applied"
    assert stack.admin("failures")["count"] == 0
    with pytest.raises(InvalidRequest, match="no failed event"):
        stack.admin("replay", event_id=stranger["id"])


def test_stripes_own_retry_clears_the_record(stack, use_catalog):
    event = updated(sub(plan="gold"))
    stack.deliver(event)
    use_catalog(WITH_GOLD)
    stack.deliver(event)
    assert stack.admin("failures")["count"] == 0


def test_replay_never_undoes_a_newer_event(stack):
    outcomes(stack, updated(sub(plan="gold")), updated(sub(), T0 + 1))
    assert stack.admin("replay")["succeeded"][0]["outcome"] == "stale_ordering"
    assert row(stack, "plan") == "pro"


def test_replay_pages_the_items_that_the_event_left_out(stack):
    many = sub(items=[*(item(f"addon{n}") for n in range(19)), item("pro", 3)])
    stack.stripe.put(many, T0)
    assert outcomes(stack, updated(embedded(many))) == ["unknown_plan"]
    assert stack.admin("replay")["succeeded"][0]["outcome"] == "applied"
    assert row(stack, "plan", "seats") == ("pro", 3)
    assert list(stack.stripe.calls) == ["/v1/subscription_items"]


def test_events_that_go_on_failing_do_not_keep_later_ones_from_their_turn(stack, monkeypatch):
    monkeypatch.setattr(replay, "MOST_PER_ANSWER", 2)
    events = [updated(sub(plan="gold"), T0 + second) for second in range(3)]
    outcomes(stack, *events)
    rest = stack.admin("replay", cursor=stack.admin("replay")["cursor"])
    assert ([each["event_id"] for each in rest["failed"]], rest["cursor"]) == (
        [events[2]["id"]],
        None,
    )


def test_the_sweep_forgets_old_ids_and_bodies_in_batches_but_no_audit_row(
    stack, sql, audit, metrics, monkeypatch
):
    monkeypatch.setattr(retention, "BATCH", 2)
    for second, days in enumerate((89, 91, 92, 93)):
        stack.deliver(event := updated(sub(seats=second + 1), T0 + second))
        aged = "SET processed_at = now() - make_interval(days => %s) WHERE id = %s"
        sql(f"UPDATE processed_events {aged}", days, event["id"])
    for days in (29, 31):
        stack.deliver(event := updated(sub(plan="gold"), T0 + days))
        aged = "SET first_failed_at = now() - make_interval(days => %s) WHERE id = %s"
        sql(f"UPDATE failed_events {aged}", days, event["id"])
    sql("UPDATE audit_logs SET created_at = '2001-01-01'")

    assert [stack.admin("sweep")["pruned"] for _ in range(2)] == [
        {"event_ids": 3, "failed_events": 1},
        {"event_ids": 0, "failed_events": 0},
    ]
    assert (len(audit()), round(metrics()["FailedEventSeconds"] / 86_400)) == (4, 29)


def test_a_failure_recorded_while_its_retry_commits_is_cleared_by_the_sweep(stack, sql):
    stack.deliver(event := updated(sub(plan="gold")))
    sql("INSERT INTO processed_events VALUES (%s)", event["id"])
    stack.admin("sweep")
    assert stack.admin("failures")["count"] == 0


def test_no_failure_is_recorded_for_an_event_that_has_been_processed(stack, sql):
    event = stack.stripe.thin(stack.stripe.put(sub(), T0))

    def another_delivery_wins():
        sql("INSERT INTO processed_events (id) VALUES (%s)", event["id"])
        return 500

    stack.stripe.before_answer = another_delivery_wins
    assert (stack.deliver(event).status, stack.admin("failures")["count"]) == (503, 0)
