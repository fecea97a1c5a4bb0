"""Each end that time brings, and that changes an answer, is found once."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from entitlements.core import resolution
from entitlements.core.account import EndsAudited
from entitlements.core.catalog import AccessRules
from entitlements.core.ends import NextEnd, next_end, passed_ends
from entitlements.core.resolution import Adjustment
from tests.support.rules import CATALOG, NEW_ACCOUNT, account_after, adjusted, catalog_of
from tests.support.stripe_events import DAY, FULL_CATALOG, ORG, T0, iso, sub, updated


def day(number):
    return T0 + number * DAY


PRO, LATE = account_after(updated(sub())), account_after(updated(sub("past_due")))
PAUSED = account_after(updated(sub(period_end=day(30), pause_collection={"behavior": "void"})))


def until(number, kind="grant", name="team"):
    return Adjustment(kind, name, None, day(number))


def ends(account, *adjustments, after=0, by=99, catalog=CATALOG, rules=CATALOG.access):
    account = adjusted(account, *adjustments, ends_audited=EndsAudited(day(after), rules))
    return list(passed_ends(account, catalog, day(by)))


def in_short(found):
    days = {iso(day(number)): number for number in range(100)}
    return [
        (
            days[each.audit.payload["ended_at"]],
            each.before.effective_plan,
            each.after.effective_plan,
        )
        for each in found
    ]


@pytest.mark.parametrize(("account", "number"), [(LATE, 7), (PAUSED, 30)], ids=["grace", "pause"])
def test_the_end_of_a_grace_or_a_pause_is_announced_from_its_moment_and_only_once(account, number):
    assert next_end(account, CATALOG.access, T0) == NextEnd(day(number), CATALOG.access)
    assert ends(account, by=number - 1) == []
    assert in_short(ends(account, by=number)) == [(number, "pro", "free")]
    assert ends(account, after=number) == []


def test_its_audit_row_says_what_changed():
    (end,) = ends(LATE)
    entry, row = end.audit, LATE.entitlement
    assert (entry.action, entry.subject_type, entry.subject_id) == (
        "billing.term.ended",
        "organization",
        ORG,
    )
    assert [entry.payload[name] for name in ("cause", "before", "after")] == ["time", row, row]
    assert entry.payload["changes"]["effective_plan"] == {"before": "pro", "after": "free"}


def test_several_ends_come_oldest_first_and_each_starts_from_the_one_before():
    found = ends(LATE, until(5), until(2, "hold", ""))
    assert in_short(found) == [(2, "free", "team"), (5, "team", "pro"), (7, "pro", "free")]


def test_an_end_that_changes_nothing_is_not_announced():
    assert in_short(ends(LATE, until(9))) == [(7, "team", "team"), (9, "team", "free")]
    assert in_short(ends(LATE, until(3, name="pro"))) == [(7, "pro", "free")]


def test_nothing_ends_for_an_organization_that_has_no_end_to_audit():
    assert list(passed_ends(LATE, CATALOG, day(99))) == []


@pytest.mark.parametrize(
    ("grace", "audited_until", "expected"),
    [(3, 1, [3]), (3, 5, [3]), (9, 5, [9]), (8, 20, []), (3, 20, []), (None, 5, [])],
    ids=["shorter", "over by then", "longer", "still over", "long over", "none"],
)
def test_another_grace_in_the_catalog_moves_the_end(grace, audited_until, expected):
    setting = f"past_due_grace_days = {grace}" if grace else ""
    catalog = catalog_of(FULL_CATALOG.replace("past_due_grace_days = 7", setting))
    found = in_short(ends(LATE, after=audited_until, catalog=catalog))
    assert [number for number, *_ in found] == expected


def test_a_grace_that_is_new_in_the_catalog_can_be_over_already():
    assert in_short(ends(LATE, after=20, rules=AccessRules())) == [(7, "pro", "free")]


def test_the_next_end_is_the_earliest_that_is_still_to_come():
    account = adjusted(PRO, until(1), until(9, "hold"), until(5, name="pro"))
    assert next_end(account, CATALOG.access, day(1)) == NextEnd(day(5), None)
    assert next_end(account, CATALOG.access, day(9)) is None


def test_a_clock_is_watched_even_while_the_catalog_gives_it_no_end():
    assert next_end(LATE, AccessRules(), T0) == NextEnd(None, AccessRules())


def test_graces_that_one_change_of_the_catalog_cuts_short_are_one_end():
    both = account_after(updated(sub("past_due", id="sub_B"), day(1)), account=LATE)
    assert in_short(ends(both, after=20, rules=AccessRules())) == [(8, "pro", "free")]


@pytest.mark.parametrize(("value", "announced"), [(5, 300), (1, 0)], ids=["change", "no change"])
def test_the_answer_is_worked_out_once_for_each_end_that_changes_it(monkeypatch, value, announced):
    limits = ", ".join(f"n{n} = 1" for n in range(300))
    catalog = catalog_of(f"[plans.free]\nlimits = {{ {limits} }}")
    overrides = [Adjustment("limit", f"n{n}", value, day(1) + n) for n in range(300)]
    answers, real = [], resolution.allowed_by
    monkeypatch.setattr(resolution, "allowed_by", lambda *a: answers.append(1) or real(*a))
    assert len(ends(NEW_ACCOUNT, *overrides, catalog=catalog)) == announced
    assert len(answers) <= announced + 5


@given(
    st.lists(
        st.builds(
            Adjustment,
            st.just("limit"),
            st.sampled_from(["seats", "projects", "x"]),
            st.sampled_from([0, 1, 20]),
        )
        | st.builds(
            Adjustment, st.just("feature"), st.sampled_from(["export", "sso"]), st.booleans()
        )
        | st.builds(Adjustment, st.just("grant"), st.sampled_from(["pro", "team"]))
        | st.just(Adjustment("hold")),
        unique_by=lambda each: (each.kind, each.name),
    ),
    st.lists(st.none() | st.integers(1, 9).map(day), min_size=8, max_size=8),
)
def test_the_ends_are_exactly_the_days_on_which_the_answer_differs(adjustments, expiries):
    adjustments = [a._replace(expires_at=at) for a, at in zip(adjustments, expiries, strict=False)]
    allowed = [
        resolution.allowed_by(resolution.in_force(LATE.paid, adjustments, CATALOG, day(n)), CATALOG)
        for n in range(10)
    ]
    expected = [day(n) for n in range(1, 10) if allowed[n] != allowed[n - 1]]
    assert [each.at for each in ends(LATE, *adjustments)] == expected
