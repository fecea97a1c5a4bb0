"""When a quota refills, in examples with dates. docs/usage.md shows several of them."""

import time
from datetime import UTC, datetime

import pytest

from entitlements.settings import Settings
from entitlements.testing import FakeClient
from entitlements.testing.ledger import after_spending
from entitlements.usage.periods import CALENDAR, Anchor, period_at
from entitlements.usage.quotas import Counter, spending


def at(text):
    """Parse a time such as "01-31" or "01-31T10:30". It is in 2027 unless it has a year."""
    dated = text if text[4] == "-" else f"2027-{text}"
    return int(datetime.fromisoformat(dated).replace(tzinfo=UTC).timestamp())


def paid(since):
    return Anchor(at(since))


def trial(until):
    return Anchor(at(until), is_trialing=True)


@pytest.fixture(autouse=True)
def far_from_utc():
    """No date may depend on the machine's time zone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "XYZ+11")
        time.tzset()
        yield
    time.tzset()


class Quota:
    def __init__(self, length="month", counter=None):
        self.length, self.counter = length, counter or Counter()

    def use(self, day, anchor=None):
        """Uses one unit. Returns how many were used before it, and the day of the refill."""
        spent = spending(self.counter, self.length, anchor, at(day))
        used = spent.used(self.counter)
        self.counter = after_spending(self.counter, spent, 1, at(day))
        refill = datetime.fromtimestamp(spent.resets_at, UTC)
        return used, refill.strftime("%m-%dT%H:%M").removesuffix("T00:00")


@pytest.mark.parametrize(
    ("now", "length", "anchor", "start", "end"),
    [
        ("12-31T23:59:59", "month", CALENDAR, "12-01", "2028-01-01"),
        ("01-05", "month", at("2026-03-10T08:00"), "2026-12-10T08:00", "01-10T08:00"),
        ("01-10T08:00", "month", at("2026-03-10T08:00"), "01-10T08:00", "02-10T08:00"),
        ("02-28", "month", at("01-31"), "02-28", "03-31"),
        ("2028-02-28", "month", at("01-31"), "2028-01-31", "2028-02-29"),
        ("01-10", "month", at("03-24"), "2026-12-24", "01-24"),
        ("01-05T07:59", "day", at("01-01T08:00"), "01-04T08:00", "01-05T08:00"),
        ("01-05T12:00", "day", CALENDAR, "01-05", "01-06"),
    ],
)
def test_a_period_runs_from_the_anchors_day_and_time(now, length, anchor, start, end):
    assert period_at(at(now), length, anchor) == (at(start), at(end))


def test_without_a_subscription_a_quota_refills_on_the_first():
    quota = Quota()
    assert [quota.use(day) for day in ("01-05", "01-31T23:59", "02-01")] == [
        (0, "02-01"),
        (1, "02-01"),
        (0, "03-01"),
    ]


def test_the_first_subscription_starts_a_fresh_period():
    quota = Quota()
    quota.use("01-05")
    assert [quota.use(day, paid("01-10")) for day in ("01-10", "02-09", "02-10")] == [
        (0, "02-10"),
        (1, "02-10"),
        (0, "03-10"),
    ]


def test_a_new_anchor_keeps_the_running_period_and_shortens_the_next():
    quota = Quota()
    quota.use("01-10", paid("01-10"))
    assert [quota.use(day, paid("01-20")) for day in ("01-20", "02-10", "02-20")] == [
        (1, "02-10"),
        (0, "02-20"),
        (0, "03-20"),
    ]


def test_once_a_period_has_been_gained_the_next_is_long_instead():
    quota = Quota()
    for day, anchor in (("01-10", "01-10"), ("02-10", "01-20"), ("02-20", "01-20")):
        quota.use(day, paid(anchor))
    assert [quota.use(day, paid("03-01")) for day in ("03-01", "03-20", "05-01")] == [
        (1, "03-20"),
        (0, "05-01"),
        (0, "06-01"),
    ]


def test_a_cancellation_keeps_the_running_period_and_then_returns_to_the_calendar():
    quota = Quota()
    quota.use("01-10", paid("01-10"))
    assert [quota.use(day) for day in ("02-05", "02-10", "03-01")] == [
        (1, "02-10"),
        (0, "03-01"),
        (0, "04-01"),
    ]


def test_once_a_period_has_been_gained_the_calendar_is_reached_in_whole_periods():
    quota = Quota()
    for day, anchor in (("01-10", "01-10"), ("02-10", "01-20"), ("02-20", "01-20")):
        quota.use(day, paid(anchor))
    assert [quota.use(day) for day in ("03-20", "04-13")] == [(0, "04-13"), (0, "05-13")]


def test_subscribing_again_does_not_refill():
    quota = Quota()
    quota.use("01-10", paid("01-10"))
    anchors = None, paid("01-12"), trial("01-27"), paid("01-14")
    assert [quota.use(f"01-1{n}", each) for n, each in enumerate(anchors, 1)] == [
        (used, "02-10") for used in (1, 2, 3, 4)
    ]


def test_a_customer_who_returns_late_in_the_period_does_not_wait_another_month():
    quota = Quota()
    quota.use("01-10", paid("01-10"))
    assert [quota.use(day, paid("02-09")) for day in ("02-09", "02-10")] == [
        (1, "02-10"),
        (0, "03-09"),
    ]


def test_a_customer_who_pays_again_after_a_free_period_gets_a_fresh_one():
    """That an earlier period was paid for says nothing about this one."""
    quota = Quota()
    quota.use("01-01", paid("01-01"))
    quota.use("03-02")
    assert quota.use("03-20", paid("03-20")) == (0, "04-20")


@pytest.mark.parametrize(
    ("day", "anchor", "refill"),
    [
        ("01-24", trial("01-24"), "02-24"),
        ("01-24", paid("01-24"), "02-24"),
        ("01-19", paid("01-19"), "02-19"),
    ],
    ids=["late webhook", "on time", "ended early"],
)
def test_a_trial_has_its_quota_and_the_first_payment_refills_it_once(day, anchor, refill):
    quota = Quota()
    assert quota.use("01-10", trial("01-24")) == (0, "01-24")
    assert [quota.use(day, each) for each in (anchor, paid(day))] == [(0, refill), (1, refill)]


def test_a_quota_that_becomes_daily_refills_daily():
    quota = Quota()
    quota.use("01-10", trial("01-24"))
    quota.length = "day"
    assert [quota.use(day, trial("01-24")) for day in ("01-10T12:00", "01-11", "01-12")] == [
        (1, "01-11"),
        (0, "01-12"),
        (0, "01-13"),
    ]


def test_a_calendar_period_of_the_previous_release_keeps_its_count_through_every_use():
    stored = Counter(calendar_used=7, calendar_run=1, calendar_used_at=at("01-02"), billing_used=90)
    quota = Quota(counter=stored)
    assert [quota.use(day) for day in ("01-20", "01-31", "02-01")] == [
        (7, "02-01"),
        (8, "02-01"),
        (0, "03-01"),
    ]


def test_a_billing_period_of_the_previous_release_ends_when_that_had_said():
    stored = Counter(60, 1, at("01-10"), 60, 1, at("01-10"), at("02-10"), billing_is_paid=True)
    assert Quota(counter=stored).use("01-11", paid("01-10")) == (60, "02-10")
    assert Quota(counter=stored).use("01-11") == (60, "02-01")


def test_a_trial_under_the_previous_release_was_the_first_subscription():
    stored = Counter(60, 1, at("01-10"), 60, 1, at("01-10"), at("01-24"))
    assert Quota(counter=stored).use("01-12", trial("01-26")) == (60, "01-24")


def test_a_first_trial_starts_a_fresh_period_too():
    quota = Quota()
    quota.use("01-05")
    assert quota.use("01-10", trial("01-24")) == (0, "01-24")


def test_a_payment_whose_webhook_is_late_counts_from_the_trials_end():
    """Otherwise the webhook would refill the first paid period a second time."""
    quota = Quota()
    quota.use("01-24", trial("01-24"))
    assert quota.use("01-25", paid("01-24")) == (1, "02-24")


def test_the_calendar_count_that_the_previous_release_reads_restarts_with_the_calendar():
    for length, days, counts in (
        ("month", ("01-20", "01-31", "02-01", "02-01"), [1, 2, 1, 2]),
        ("day", ("01-20", "01-20T12:00", "01-21"), [1, 2, 1]),
    ):
        quota = Quota(length)
        assert [
            quota.use(day, paid("01-10")) and quota.counter.calendar_used for day in days
        ] == counts


def test_in_the_fake_too_a_new_interval_moves_the_anchor():
    client = FakeClient(Settings({}).catalog_path)
    for day, interval in (("01-10", "month"), ("01-20", "year")):
        client.now = datetime.fromtimestamp(at(day), UTC)
        client.set_plan("acme", "pro", interval=interval)
        client.consume("acme", "api_calls")
    client.now = client.status("acme")["api_calls"].resets_at
    assert client.status("acme")["api_calls"].resets_at.timestamp() == at("02-20")
