"""What a subscription's new state changes: the row, its audit row and its change event."""

from dataclasses import replace

import pytest

from entitlements.core.account import EndsAudited, projected
from entitlements.core.changes import answer_of, change_event
from entitlements.core.choice import why_not_chosen
from entitlements.core.entitlement import without_subscription
from entitlements.core.resolution import Adjustment
from entitlements.errors import UnknownPlan, UnknownStatus
from tests.support.rules import (
    CATALOG,
    NEW_ACCOUNT,
    account_after,
    adjusted,
    catalog_of,
    change_for,
    record_after,
)
from tests.support.stripe_events import (
    DAY,
    FULL_CATALOG,
    ORG,
    PERIOD_END,
    T0,
    deleted,
    iso,
    item,
    sub,
    updated,
)

PRO = account_after(updated(sub(), T0 - 1))
STORAGE = sub(id="sub_B", plan="storage")
WITHOUT_TEAM = catalog_of('[plans.free]\n[plans.pro]\nlookup_keys = ["pro_monthly"]')


def audit(account, event, **more):
    return change_for(account, event, **more).row.audit


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("loser", "winner", "reason"),
    [
        (sub("unpaid", id="sub_Z", plan="team"), sub(), "grants access"),
        (sub(id="sub_Z", created=T0 + 1), sub("past_due", plan="team"), "has a higher plan"),
        (sub(id="sub_Z"), sub(created=T0 + 1), "was created later"),
        (sub(id="sub_0"), sub(), "has a greater id"),
    ],
)
def test_of_several_subscriptions_the_best_shows_until_it_ends(loser, winner, reason, order):
    account = account_after(*[updated(winner), updated(loser)][::order])
    assert account.entitlement.subscription_id == "sub_A"
    both = [projected(each, CATALOG) for each in account.records][::order]
    assert [why_not_chosen(each, both, CATALOG) for each in both] == [None, f"sub_A {reason}"]
    account = account_after(deleted(winner, T0 + 5), account=account)
    assert account.entitlement.subscription_id == loser["id"]


@pytest.mark.parametrize(
    ("state", "reason"),
    [(STORAGE, "no plan of its own"), (sub("canceled"), "ended"), (sub(plan="gold"), "no plan (")],
)
def test_one_that_cannot_show_says_why(state, reason):
    one = projected(record_after(updated(state)), CATALOG)
    assert reason in why_not_chosen(one, [one], CATALOG)


def test_the_end_of_the_last_plan_gives_a_canceled_free_row():
    assert account_after(deleted(sub()), account=PRO).entitlement == without_subscription(
        "canceled"
    )


def test_a_subscription_without_a_plan_never_shows_in_the_row():
    for events in ([updated(STORAGE)], [updated(STORAGE), deleted(STORAGE, T0 + 1)]):
        assert account_after(*events).entitlement == without_subscription("active")


def test_nor_does_it_hide_that_a_plan_has_ended():
    for account in (account_after(deleted(sub())), replace(NEW_ACCOUNT, any_ended=True)):
        assert account_after(updated(STORAGE), account=account).entitlement.status == "canceled"


def test_paid_for_is_stored_only_when_the_row_is_not_enough():
    says_nothing_more = [
        sub("unpaid", id="sub_B", plan="team"),
        sub(id="sub_B", plan="consulting"),
        sub("unpaid", seats=3),
    ]
    for state in says_nothing_more:
        assert change_for(PRO, updated(state)).row.paid_for is None
    for state in (sub(id="sub_0", plan="storage"), sub(id="sub_0")):
        paid_for = change_for(PRO, updated(state)).row.paid_for
        assert [each.subscription_id for each in paid_for] == ["sub_0", "sub_A"]


def test_a_change_of_the_row_is_audited_with_its_cause_and_both_sides():
    event = updated(sub(seats=2))
    entry, after = audit(PRO, event), PRO.entitlement.model_copy(update={"seats": 2})
    assert (entry.action, entry.event_id) == ("billing.subscription.updated", event["id"])
    assert (entry.subject_type, entry.subject_id) == ("subscription", "sub_A")
    assert entry.payload == {
        "plan": "pro",
        "status": "active",
        "cause": "webhook",
        "before": PRO.entitlement,
        "after": after,
    }


@pytest.mark.parametrize(
    "state", [sub(description="x"), sub("unpaid", id="sub_B"), sub(id="sub_0")]
)
def test_what_changes_neither_the_row_nor_the_answer_is_not_audited(state):
    change = change_for(PRO, updated(state), announced=True)
    assert (change.row.audit, change.event, change.error) == (None, None, None)


def test_the_subject_is_the_subscription_that_shows_or_else_the_one_that_left():
    both = account_after(updated(sub(id="sub_0")), account=PRO)
    assert audit(both, deleted(sub())).subject_id == "sub_0"
    assert audit(PRO, deleted(sub())).subject_id == "sub_A"
    assert audit(NEW_ACCOUNT, deleted(sub(id="sub_old"))).subject_id == "sub_old"


def test_an_add_on_is_audited_under_its_own_subscription_though_the_row_stays():
    for account, event, before, after in (
        (PRO, updated(STORAGE), {}, {"storage": 1}),
        (account_after(updated(STORAGE), account=PRO), deleted(STORAGE), {"storage": 1}, {}),
    ):
        entry = audit(account, event)
        assert (entry.action, entry.subject_id) == ("billing.addons.updated", "sub_B")
        assert entry.payload["changes"]["addons"] == {"before": before, "after": after}


def test_an_add_on_that_is_bought_during_a_hold_is_audited_too():
    entry = audit(adjusted(PRO, Adjustment("hold")), updated(STORAGE))
    assert entry.action == "billing.addons.updated"


def test_a_pause_is_audited_as_a_change_of_terms():
    entry = audit(PRO, updated(sub(pause_collection={"behavior": "void"})))
    assert entry.action == "billing.terms.updated"
    assert entry.payload["changes"]["valid_until"]["after"] == iso(PERIOD_END)


def test_beside_a_change_of_the_row_only_what_the_row_lacks_is_listed():
    entry = audit(PRO, updated(sub("past_due", plan="team")))
    assert entry.payload["changes"] == {"past_due_since": {"before": None, "after": iso(T0)}}


def test_a_change_that_shows_only_under_a_grant_is_audited_and_needs_the_grants():
    catalog = catalog_of(FULL_CATALOG.replace("per_unit = { seats = 1 }", "", 1))
    account = account_after(updated(sub(id="sub_B")), account=PRO, catalog=catalog)
    event = updated(sub(seats=7))
    assert audit(account, event, catalog=catalog) is None
    assert change_for(replace(account, context=None), event, catalog).needs_context
    entry = audit(adjusted(account, Adjustment("grant", "team")), event, catalog=catalog)
    assert entry.payload["changes"]["limits"]["after"]["seats"] == 7


@pytest.mark.parametrize("state", [sub(), sub(seats=2), STORAGE])
def test_other_changes_are_decided_without_the_grants(state):
    assert not change_for(replace(PRO, context=None), updated(state)).needs_context


def test_a_date_that_the_first_release_did_not_store_is_no_change():
    late = account_after(updated(sub("past_due")))
    catalog = catalog_of(FULL_CATALOG.replace("past_due_grace_days = 7", ""))
    change = change_for(replace(late, paid_for=None), updated(sub("past_due"), T0 + 1), catalog)
    assert (change.row.audit, change.row.paid_for) == (None, late.paid_for)


def test_a_late_event_that_moves_the_start_of_a_grace_is_audited():
    late = account_after(updated(sub("past_due")))
    catalog = catalog_of(FULL_CATALOG.replace("past_due_grace_days = 7", ""))
    entry = audit(late, updated(sub("past_due"), T0 - DAY, was=sub()), catalog=catalog)
    assert entry.payload["changes"] == {
        "past_due_since": {"before": iso(T0), "after": iso(T0 - DAY)}
    }


@pytest.mark.parametrize(("had_access", "action"), [(True, "updated"), (False, "activated")])
def test_a_paused_subscription_is_activated_only_if_it_never_gave_access(had_access, action):
    paused = account_after(updated(sub("paused"), T0 - 1))
    paused = replace(paused, records=[replace(paused.records[0], had_access=had_access)])
    assert audit(paused, updated(sub())).action == f"billing.subscription.{action}"


def test_the_first_payment_is_an_activation():
    waiting = account_after(updated(sub("incomplete"), T0 - 1))
    assert audit(waiting, updated(sub())).action == "billing.subscription.activated"


def test_a_change_event_has_both_answers_and_the_running_grants():
    grants = Adjustment("grant", "pro", None, T0 + 5), Adjustment("grant", "team", None, T0)
    account = adjusted(PRO, *grants, Adjustment("limit", "projects", 3))
    assert change_for(account, updated(sub(seats=2))).event is None
    event = change_for(account, updated(sub(seats=2)), announced=True).event
    assert (event.organization_id, event.action) == (ORG, "billing.subscription.updated")
    assert [each.limits for each in (event.before, event.after)] == [
        {"projects": 3, "seats": seats} for seats in (1, 2)
    ]
    assert [(each.plan, each.expires_at.timestamp()) for each in event.after.grants] == [
        ("pro", T0 + 5)
    ]


def test_the_event_of_a_removal_has_no_after_and_uses_todays_names():
    renamed = catalog_of('[plans.free]\n[plans.plus]\nrenamed_from = ["pro"]')
    event = change_event(7, "organization.removed", PRO, None, renamed, T0)
    assert (event.sequence, event.before.plan, event.after) == (7, "plus", None)


def test_a_customer_that_no_organization_owns_is_stored_whatever_it_has_bought():
    unlinked = replace(NEW_ACCOUNT, organization_id=None, entitlement=None)
    change = change_for(unlinked, updated(sub(plan="gold")))
    assert (change.organization_id, change.error, change.row.audit) == (None, None, None)
    assert change.record.subscription.id == "sub_A"


def test_an_unknown_plan_changes_nothing():
    change = change_for(PRO, updated(sub(id="sub_B", plan="gold")))
    assert (type(change.error), change.row.audit) == (UnknownPlan, None)
    assert (change.organization_id, change.record.subscription.id) == (ORG, "sub_B")


@pytest.mark.parametrize("status", ["active", "unpaid"])
def test_a_row_is_never_derived_without_a_plan_that_a_newer_catalog_has_sold(status):
    account = account_after(updated(sub(status, id="sub_B", plan="team")), account=PRO)
    change = change_for(account, deleted(sub()), WITHOUT_TEAM)
    assert (type(change.error), change.row.audit) == (UnknownPlan, None)
    assert (change.organization_id, change.record.subscription.id) == (ORG, "sub_A")


def test_a_subscription_that_never_had_a_plan_does_not_block_an_end():
    stranger = record_after(updated(sub(id="sub_B", plan="gold")))
    account = replace(PRO, records=[*PRO.records, stranger])
    assert account_after(deleted(sub()), account=account).entitlement.plan == "free"


def test_on_an_unknown_price_the_last_known_seats_stay():
    unknown = sub("past_due", items=[item("credits", 5000), item("gold", 50)])
    events = updated(sub(id="sub_0", seats=3)), updated(sub(seats=8)), updated(unknown, T0 + 1)
    account = account_after(*events)
    assert (account.entitlement.seats, answer_of(account, CATALOG, T0)["limits"]["seats"]) == (8, 8)


@pytest.mark.parametrize(
    ("account", "state", "needs_lock"),
    [
        (PRO, sub(seats=2), False),
        (PRO, STORAGE, False),
        (PRO, sub("past_due"), True),
        (PRO, sub(pause_collection={"behavior": "void"}), True),
        (adjusted(PRO, ends_audited=EndsAudited(T0, None)), sub(seats=2), True),
        (NEW_ACCOUNT, STORAGE, True),
    ],
)
def test_a_change_locks_first_if_time_or_an_ended_plan_can_bear_on_it(account, state, needs_lock):
    assert change_for(account, updated(state)).needs_lock is needs_lock


def test_nor_without_such_a_plan_on_a_second_item():
    both = sub(id="sub_0", items=[item("team"), item("pro")])
    only_team = catalog_of('[plans.free]\n[plans.team]\nlookup_keys = ["team_monthly"]')
    account = account_after(updated(both), updated(sub(plan="team")))
    assert type(change_for(account, deleted(sub(), T0 + 1), only_team).error) is UnknownPlan


def test_nor_without_the_subscription_that_the_row_shows():
    account = replace(PRO, records=[record_after(updated(sub("frozen")))])
    assert type(change_for(account, updated(sub(id="sub_B"))).error) is UnknownStatus
