"""When a quota's count starts again from zero.

Periods follow the subscription's billing anchor, or the calendar without one. Two rules hold when
that changes, as with a new interval, a trial or a cancellation:

- A period that has been used never ends later than it was going to.
- The next one is usually short, so that it ends on the new schedule. The time that is saved in
  this way adds up, and may come to one period in all. Beyond that, a subscription's next period
  is long instead, and a calendar period ends late.

For example, a customer subscribes on 10 January and changes to yearly on the 20th. The running
period still ends on 10 February. The next is short and ends on 20 February, which saves 21 days.
After another change of interval on 1 March, a second short period would save more than a month in
all. So the period from 20 March runs until 1 May instead.
"""

from typing import NamedTuple

from entitlements.usage.periods import CALENDAR, Anchor, Period, period_at

_SHORTEST = {"day": 86_400, "month": 28 * 86_400}
_LONGEST = {"day": 86_400, "month": 31 * 86_400}


class Counter(NamedTuple):
    """A quota's stored count. A *run* is the time from one restart of the count to the next.

    The `billing_` fields are the count that applies, with or without a subscription. Version 0.1.0
    used the `calendar_` fields when there was none, so every unit is added to both.
    """

    calendar_used: int = 0
    calendar_run: int = 0
    calendar_used_at: float = 0
    billing_used: int = 0
    billing_run: int = 0
    billing_used_at: float = 0
    billing_ends_at: float = 0
    billing_is_paid: bool = False  # whether this run has had a use under a paid subscription
    seconds_ahead: int | None = None  # the time that short periods have saved
    has_subscribed: bool | None = None  # whether any run has had a use under a subscription


class Spending(NamedTuple):
    """The run in which a unit that is used now is counted, and when that run ends."""

    resets_at: int
    calendar_run: int
    billing_run: int
    is_billed: bool = False  # false only in a calendar period that version 0.1.0 began
    is_paid: bool = False
    seconds_ahead: int = 0
    has_subscribed: bool = False

    def used(self, counter: Counter) -> int:
        if self.is_billed:
            return counter.billing_used if counter.billing_run >= self.billing_run else 0
        return counter.calendar_used if counter.calendar_run >= self.calendar_run else 0


def spending(counter: Counter, length: str, anchor: Anchor | None, now: float) -> Spending:
    calendar = period_at(now, length, CALENDAR)
    calendar_run = counter.calendar_run + (counter.calendar_used_at < calendar.start)
    if anchor is None and calendar_run == counter.calendar_run and was_on_calendar(counter):
        return Spending(calendar.end, calendar_run, counter.billing_run)

    # The webhook for the end of a trial can be late.
    is_paid = anchor is not None and (not anchor.is_trialing or now >= anchor.at)
    had_subscribed = counter.has_subscribed or counter.billing_is_paid
    if counter.has_subscribed is None:
        had_subscribed = counter.billing_run > 0
    is_first_subscription = anchor is not None and not had_subscribed

    schedule = anchor.at if anchor else CALENDAR
    period, old_end = period_at(now, length, schedule), _end_of(counter, length, schedule)
    if was_on_calendar(counter) or (anchor is None and counter.has_subscribed is None):
        # Version 0.1.0 has promised a refill by the calendar.
        old_end = min(old_end, period_at(counter.calendar_used_at, length, CALENDAR).end)
    ahead = counter.seconds_ahead or 0
    if ahead > 2 * _LONGEST[length]:  # it was saved before the catalog made the quota daily
        ahead = 0
    ahead_if_restarted = 0 if is_first_subscription else max(ahead + old_end - period.start, 0)
    starts_paying = is_paid and not counter.billing_is_paid
    most_ahead = (_LONGEST if starts_paying else _SHORTEST)[length]
    may_be_short = ahead_if_restarted <= max(most_ahead, ahead)

    restarts = now >= old_end or is_first_subscription or (starts_paying and may_be_short)
    if not restarts:
        end = old_end
    elif may_be_short:
        end, ahead = period.end, ahead_if_restarted
    elif anchor is None:  # never long, or someone who then subscribes could wait two months
        end = period.end + min(ahead_if_restarted - most_ahead, old_end - period.start)
        ahead = ahead_if_restarted - (end - period.end)
    else:
        following = period_at(period.end, length, schedule)
        end, ahead = following.end, ahead_if_restarted - _seconds(following)
    if restarts and anchor and not is_paid:  # a trial's periods count back from its end
        ahead = max(ahead, int(now) - period.start)
    return Spending(
        resets_at=end,
        calendar_run=calendar_run,
        billing_run=counter.billing_run + restarts,
        is_billed=True,
        is_paid=is_paid,
        seconds_ahead=ahead,
        has_subscribed=had_subscribed or anchor is not None,
    )


def was_on_calendar(counter: Counter) -> bool:
    """Whether version 0.1.0 counted the last use, and went by its calendar count."""
    return counter.calendar_used_at > counter.billing_used_at


def _end_of(counter: Counter, length: str, schedule: int) -> int:
    """Return the run's stored end, unless the catalog has since made a monthly quota daily."""
    if counter.billing_ends_at - counter.billing_used_at > 2 * _LONGEST[length]:
        return period_at(counter.billing_used_at, length, schedule).end
    return int(counter.billing_ends_at)


def _seconds(period: Period) -> int:
    return period.end - period.start
