"""When a quota's count starts again from zero.

Every unit is added to two counts: one by the calendar, and one by the billing period. The second
applies while a subscription gives the plan, and the first otherwise. So moving between them gives
nothing back, except that a first subscription starts with an empty count.
"""

from typing import NamedTuple

from entitlements.usage.periods import CALENDAR, Anchor, Period, period_at


class Counter(NamedTuple):
    """What is stored. A run is the stretch from one restart of a count to the next."""

    calendar_used: int = 0
    calendar_run: int = 0
    calendar_used_at: float = 0
    billing_used: int = 0
    billing_run: int = 0
    billing_used_at: float = 0  # the last use while the billing count applied
    billing_ends_at: float = 0  # the latest end of a period in which this run had a use
    billing_is_paid: bool = False  # whether this run has had a use outside a trial


class Spending(NamedTuple):
    """Where a unit that is used now goes."""

    resets_at: int
    calendar_run: int
    billing_run: int
    is_billed: bool = False
    is_paid: bool = False

    def used(self, counter: Counter) -> int:
        if self.is_billed:
            return counter.billing_used if counter.billing_run >= self.billing_run else 0
        return counter.calendar_used if counter.calendar_run >= self.calendar_run else 0


def spending(counter: Counter, length: str, anchor: Anchor | None, now: float) -> Spending:
    calendar = period_at(now, length, CALENDAR)
    calendar_run = counter.calendar_run + (counter.calendar_used_at < calendar.start)
    if anchor is None:
        return Spending(calendar.end, calendar_run, counter.billing_run)
    period = period_at(now, length, anchor.at)
    is_paid = not anchor.is_trialing or now >= anchor.at  # the trial's last webhook can be late
    if is_paid and not counter.billing_is_paid:
        restarts = True  # paying starts a fresh period
    elif period.start <= anchor.at and period.start < counter.billing_ends_at:
        period, restarts = _after_a_move(counter, period, now)
    else:
        restarts = counter.billing_used_at < period.start
    return Spending(period.end, calendar_run, counter.billing_run + restarts, True, is_paid)


def _after_a_move(counter: Counter, first: Period, now: float) -> tuple[Period, bool]:
    """A new interval or subscription has moved the anchor while a period was running.

    What was used stays. If the old period was more than half over, it ends as planned. Otherwise it
    lasts until the new one ends, because two refills would follow each other closely.
    """
    old_end = int(counter.billing_ends_at)
    if old_end - first.start > first.end - old_end:
        return first, False
    if now < old_end:
        return Period(first.start, old_end), False
    return Period(old_end, first.end), True
