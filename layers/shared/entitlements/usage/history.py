"""What was used in each period of a quota."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from entitlements.core.resolution import iso
from entitlements.usage.periods import CALENDAR, period_at
from entitlements.usage.quotas import Counter, Spending, was_on_calendar

KEPT_SECONDS = 762 * 86_400  # 25 months, so that a month can be compared with two years before


class PeriodUse(NamedTuple):
    ends_at: float
    used: int
    from_credits: int


class Past(NamedTuple):
    """A quota's counter, and its earlier periods, newest first."""

    counter: Counter = Counter()
    from_credits: int = 0  # in the counter's own period
    periods: Sequence[PeriodUse] = ()


def periods_of(name: str, past: Past, current: Spending, now: float) -> list[dict[str, Any]]:
    """List the running period, and each earlier one that had any use.

    A counter starts again only at its next use, so its own period may be over.
    """
    counter, earlier = past.counter, list(past.periods)
    is_running = counter.billing_run >= current.billing_run
    if not is_running:
        earlier.insert(0, last_period(past, now))
    running = PeriodUse(current.resets_at, current.used(counter), past.from_credits * is_running)
    kept = [e for e in earlier if (e.used or e.from_credits) and e.ends_at > now - KEPT_SECONDS]
    return [
        {"name": name, **each._asdict(), "ends_at": iso(int(each.ends_at))}
        for each in (running, *kept)
    ]


def last_period(past: Past, now: float) -> PeriodUse:
    """Return the counter's period as it ends now. The SQL function keep_period does the same."""
    counter = past.counter
    used, ends_at = counter.billing_used, counter.billing_ends_at
    if was_on_calendar(counter):
        used = counter.calendar_used
        ends_at = period_at(counter.calendar_used_at, "month", CALENDAR).end
    return PeriodUse(min(ends_at, now), used, past.from_credits)
