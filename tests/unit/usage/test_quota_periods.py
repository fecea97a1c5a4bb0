"""The rules of a quota's periods, over random changes of plan, interval and trial."""

from datetime import UTC, datetime
from random import Random

import pytest

from entitlements.testing.ledger import after_spending
from entitlements.usage.periods import Anchor, period_at
from entitlements.usage.quotas import Counter, spending

DAY = 86_400
START = int(datetime(2027, 1, 1, tzinfo=UTC).timestamp())
UNITS = {"month": DAY, "day": DAY // 30}


def history(seed, length):
    """Simulate a customer who uses all that they can, and yield each use of one unit."""
    random, unit = Random(seed), UNITS[length]
    now = START + random.randrange(365 * DAY)
    counter, anchor = Counter(), random.choice([Anchor(now), Anchor(now + 14 * unit, True)])
    changes = random.choice((0.05, 0.3, 0.8))
    for _ in range(120):
        spent = spending(counter, length, anchor, now)
        yield now, spent.used(counter), spent.resets_at
        counter = after_spending(counter, spent, 1, now)
        now = random.choice([spent.resets_at, now + random.randrange(1, 12 * unit)])
        if random.random() < changes:
            trial = Anchor(now + random.choice((1, 14, 30, 45)) * unit, is_trialing=True)
            anchor = random.choice([None, Anchor(now), Anchor(now - 14 * unit), trial])


@pytest.mark.parametrize("length", UNITS)
def test_a_refill_never_comes_later_than_resets_at_has_said(length):
    for seed in range(150):
        promised = float("inf")
        for now, used, resets_at in history(seed, length):
            assert used == 0 or now < promised
            promised = resets_at if used == 0 else min(promised, resets_at)
            assert now < resets_at <= promised


@pytest.mark.parametrize("length", UNITS)
def test_no_series_of_changes_gives_more_than_one_extra_period(length):
    extras = set()
    for seed in range(150):
        refills = [now for now, used, _ in history(seed, length) if used == 0]
        # Each February that is counted twice or skipped can make a difference of three days.
        februaries = 1 + (refills[-1] - refills[0]) // (365 * DAY) if length == "month" else 0
        first = refills[0] - 3 * DAY * februaries
        due, next_due = 0, first
        for given, now in enumerate(refills, 1):
            while next_due <= now:
                due, next_due = due + 1, period_at(next_due, length, first).end
            extras.add(given - due)
    assert max(extras) == 1


def test_without_a_change_every_period_is_whole():
    anchor, counter = Anchor(START + 30 * DAY + 3600), Counter()
    now = anchor.at
    for _ in range(40):
        spent = spending(counter, "month", anchor, now)
        assert (spent.used(counter), spent.resets_at) == (0, period_at(now, "month", anchor.at).end)
        counter, now = after_spending(counter, spent, 1, now), spent.resets_at


def test_each_invoice_after_a_lapsed_trial_has_its_quota_by_its_date():
    counter, paid = Counter(), Anchor(START + 20 * DAY)
    for day, anchor in ((4, Anchor(START + 18 * DAY, True)), (18, None), (20, paid)):
        spent = spending(counter, "month", anchor, START + day * DAY)
        counter = after_spending(counter, spent, 1, START + day * DAY)
    assert (counter.billing_used, spent.resets_at <= START + 51 * DAY) == (2, True)
