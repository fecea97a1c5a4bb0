from random import Random

import pytest

from entitlements.errors import EntitlementNotFound, InvalidRequest, StripeUnavailable
from entitlements.operations import reconcile, sweep
from entitlements.stripe_access import api
from entitlements_tools.histories.generate import generate
from entitlements_tools.histories.playback import Playback
from entitlements_tools.histories.trial import chain_is_unbroken, is_right
from entitlements_tools.local_stack.functions import Context
from tests.support.stripe_events import (
    ORG,
    SMALL_CATALOG,
    T0,
    deleted,
    item,
    outcomes,
    row,
    sub,
    updated,
)

pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture
def account(stack, monkeypatch):
    """Stripe has twelve subscriptions that we have missed, four to a second, on pages of five."""
    monkeypatch.setattr(api, "PAGE_SIZE", 5)
    for number in range(12):
        stack.register(f"org_n{number}", f"cus_n{number}")
        missed = sub(id=f"sub_{number}", customer=f"cus_n{number}", created=T0 + number // 4)
        stack.stripe.put(missed, T0)


def in_parts(stack, **arguments):
    parts = [stack.admin("reconcile", seconds=0, **arguments)]
    while cursor := parts[-1]["cursor"]:
        parts.append(stack.admin("reconcile", seconds=0, cursor=cursor, **arguments))
    return parts


def test_it_mends_150_histories_that_lost_half_their_events(stack, snapshot, audit):
    random = Random(5)
    playbacks = [Playback(stack.stripe, f"r{n}", generate(random, f"r{n}")) for n in range(150)]
    for playback in playbacks:
        stack.register(playback.organization_id, playback.customer_id)
        playback.finish()
        for event in random.sample(playback.undelivered, len(playback.undelivered) // 2):
            assert stack.deliver(event).status == 200
    stack.stripe.frozen_at = None
    wrong = {each.organization_id for each in playbacks if not is_right(stack, each)}
    assert len(wrong) > 50
    before, audited = snapshot(), len(audit())
    stack.stripe.calls.clear()

    dry = stack.admin("reconcile", dry_run=True)
    assert snapshot() == before
    assert wrong <= {each["organization_id"] for each in dry["differences"]}
    assert (dry["drifted"], dry["unlisted"]) == (len(dry["differences"]), [])
    assert len(stack.stripe.calls) == -(-len(stack.stripe.subscriptions) // 100)

    assert stack.admin("reconcile")["drifted"] == dry["drifted"]
    for playback in playbacks:
        assert is_right(stack, playback)
        assert chain_is_unbroken(stack, playback.organization_id)
    assert {entry["payload"]["cause"] for entry in audit()[audited:]} == {"reconcile"}

    mended = snapshot()
    assert stack.admin("reconcile", dry_run=True)["drifted"] == 0
    assert (stack.admin("reconcile")["drifted"], snapshot()) == (0, mended)


def test_a_difference_says_what_is_stored_and_what_stripe_has(stack):
    stack.deliver(updated(sub()))
    stack.stripe.put(sub(seats=4), T0)
    seats = {"seats": {"stored": 1, "stripe": 4}}
    assert stack.admin("reconcile", dry_run=True)["differences"] == [
        {"organization_id": ORG, "subscription_id": "sub_A", "subscription": seats, "row": seats}
    ]


def test_a_backfill_may_come_before_the_organizations(stack):
    stack.stripe.put(sub(customer="cus_2"), T0)
    report = stack.admin("reconcile")
    assert (report["drifted"], report["unlinked"]) == (0, 1)
    assert stack.register("org_2", "cus_2")["plan"] == "pro"


def test_it_applies_a_catalog_change_after_which_the_old_plan_can_go(stack, use_catalog):
    stack.deliver(stack.stripe.put(sub(), T0))
    renamed = SMALL_CATALOG.replace("plans.pro", "plans.plus")
    use_catalog(renamed + "[plans.pro]")
    assert stack.admin("reconcile")["drifted"] == 1
    assert use_catalog(renamed)["plans_removed"] == ["pro"]
    assert row(stack, "plan") == "plus"


def test_it_mends_a_row_that_was_edited_by_hand(stack, sql):
    stack.deliver(stack.stripe.put(sub(), T0))
    sql("UPDATE plan_entitlements SET plan = 'team'")
    assert (stack.admin("reconcile")["drifted"], row(stack, "plan")) == (1, "pro")


def test_it_reports_what_it_cannot_mend_and_goes_on(stack):
    stack.deliver(deleted(sub(id="sub_ended")))
    stack.deliver(updated(sub(id="sub_gone", created=T0 - 9)))
    for each in (
        sub(id="sub_many", items=[*(item(f"addon{n}") for n in range(15)), item("team", 7)]),
        sub(id="sub_gold", plan="gold"),
        sub(id="sub_odd", customer=None),
        sub(id="sub_ended"),
    ):
        stack.stripe.put(each, T0)
    report = stack.admin("reconcile")
    assert {each["subscription_id"]: each["error"] for each in report["problems"]} == {
        "sub_gold": "unknown_plan",
        "sub_odd": "stripe_error",
        "sub_ended": "ended_here",
    }
    assert [each["subscription_id"] for each in report["unlisted"]] == ["sub_gone"]
    assert row(stack, "plan", "seats") == ("team", 7)


@pytest.mark.parametrize("stored_before", [True, False])
def test_it_never_undoes_a_webhook_that_came_during_its_fetch(stack, stored_before):
    if stored_before:
        stack.deliver(updated(sub()))
    stack.stripe.put(sub(seats=2), T0)
    stack.stripe.before_answer = lambda: stack.deliver(updated(sub(seats=3), T0 + 2)) and None
    report = stack.admin("reconcile")
    assert (report["overtaken"], report["drifted"], row(stack, "seats")) == (1, 0, 3)


def test_nor_one_that_came_between_its_comparison_and_its_write(stack, monkeypatch):
    stack.stripe.put(sub(seats=2), T0)
    compare = reconcile.compare
    meanwhile = updated(sub(seats=3), T0 + 2)
    monkeypatch.setattr(reconcile, "compare", lambda *a: stack.deliver(meanwhile) and compare(*a))
    assert (stack.admin("reconcile")["overtaken"], row(stack, "seats")) == (1, 3)


def test_a_late_event_from_before_it_is_stale(stack):
    stack.stripe.put(sub(seats=3), T0)
    stack.admin("reconcile")
    assert outcomes(stack, updated(sub(seats=2), T0 + 1)) == ["stale_ordering"]


def test_it_resumes_from_a_cursor_and_finds_each_unlisted_one_once(stack, account):
    gone = [f"sub_gone{second}" for second in range(-1, 4)]
    for second, id in enumerate(gone, -1):
        stack.deliver(updated(sub(id=id, created=T0 + second)))
    for dry_run, drifted in ((True, [5, 5, 2]), (False, [5, 5, 2]), (True, [0, 0, 0])):
        parts = in_parts(stack, dry_run=dry_run)
        assert [part["drifted"] for part in parts] == drifted
        unlisted = [each["subscription_id"] for part in parts for each in part["unlisted"]]
        assert sorted(unlisted) == gone


def test_it_stops_before_lambdas_time_runs_out(stack, account):
    context = Context(300)
    stack.stripe.before_answer = lambda: setattr(context, "started", context.started - 110)
    report = stack.functions["admin"]({"action": "reconcile"}, context)
    assert (report["checked"], bool(report["cursor"])) == (10, True)


def test_an_answer_holds_a_bounded_number_of_findings(stack, account, monkeypatch):
    monkeypatch.setattr(reconcile, "MOST_FINDINGS", 4)
    report = stack.admin("reconcile", dry_run=True)
    assert (len(report["differences"]), bool(report["cursor"])) == (5, True)


def test_it_paces_its_calls_and_backs_off_from_a_429(stack, account, monkeypatch):
    pauses, answers = [], iter([None, 429, 429, None, None])
    monkeypatch.setattr(api, "SECONDS_BETWEEN_CALLS", 1000)
    monkeypatch.setattr(api, "RETRY_AFTER_SECONDS", (1, 2, 4))
    monkeypatch.setattr(api.time, "sleep", pauses.append)
    stack.stripe.before_answer = lambda: next(answers)
    assert stack.admin("reconcile")["drifted"] == 12
    assert ["paced" if pause > 500 else pause for pause in pauses[1:]] == [
        *("paced", 1, "paced", 2, "paced", "paced")
    ]


def test_an_outage_keeps_the_progress_made(stack, account):
    stack.stripe.before_answer = lambda: 500 if len(stack.stripe.calls) > 1 else None
    first = stack.admin("reconcile")
    with pytest.raises(StripeUnavailable):
        stack.admin("reconcile", cursor=first["cursor"])
    stack.stripe.before_answer = lambda: None
    assert (first["drifted"], stack.admin("reconcile", cursor=first["cursor"])["drifted"]) == (5, 7)


def test_one_organization(stack, account):
    stack.deliver(updated(sub(id="sub_elsewhere")))
    report = stack.admin("reconcile", organization_id="org_n3")
    assert (report["checked"], report["drifted"], report["unlisted"]) == (1, 1, [])
    stack.register("org_unlinked")
    assert stack.admin("reconcile", organization_id="org_unlinked")["checked"] == 0
    with pytest.raises(EntitlementNotFound):
        stack.admin("reconcile", organization_id="org_nobody")


def test_sweeps_finish_the_nightly_run_through_an_outage(stack, account, metrics, monkeypatch, sql):
    monkeypatch.setattr(sweep, "SWEEP_SECONDS", 0)
    stack.admin("reconcile", background=True, seconds=0)
    drift = [metrics()["Drifted"]]
    for status in (500, None, None, None):
        stack.stripe.before_answer = lambda status=status: status
        stack.admin("sweep")
        drift.append(metrics().get("Drifted"))
    assert drift == [5, None, 5, 2, None]
    assert len(sql("SELECT FROM plan_entitlements WHERE plan = 'pro'")) == 12


def test_one_invocation_at_a_time_works_on_the_nightly_run(stack):
    others = []
    stack.stripe.before_answer = lambda: others.append(stack.admin("reconcile", background=True))
    stack.admin("reconcile", background=True)
    assert others == [{"busy": True}]


def test_a_nightly_run_that_cannot_work_ends_and_alarms(stack, metrics, sql):
    stack.stripe.before_answer = lambda: 403
    assert stack.admin("reconcile", background=True)["error"] == "stripe_error"
    assert (metrics()["Unresolved"], sql("SELECT FROM reconcile_run")) == (1, [])


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        ({"action": "reconcile", "dryrun": True}, "dryrun"),
        ({"action": "reconcile", "dry_run": "false"}, "dry_run"),
        ({"action": "reconcile", "cursor": "é"}, "cursor"),
        ({"action": "reconcile", "background": True, "dry_run": True}, "request"),
        ({"action": "reconcil"}, "action"),
        ({"action": []}, "action"),
        (None, "action"),
    ],
)
def test_a_misspelt_request_does_nothing(stack, request_, field):
    with pytest.raises(InvalidRequest, match=f"^{field}: "):
        stack.functions["admin"](request_)
    assert not stack.stripe.calls
