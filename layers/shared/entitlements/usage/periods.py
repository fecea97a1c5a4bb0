"""The period of a quota that a moment falls in. It is computed, so no job has to reset anything."""

from calendar import monthrange
from datetime import UTC, datetime
from typing import NamedTuple

_DAY = 86_400
CALENDAR = 0  # as an anchor, midnight UTC on the first of a month


class Anchor(NamedTuple):
    """A subscription's billing cycle anchor. During a trial, that is the trial's end."""

    at: int
    is_trialing: bool = False


class Period(NamedTuple):
    start: int
    end: int


def period_at(now: float, length: str, anchor: int) -> Period:
    """Return the "day" or "month" that holds `now`. Periods run both ways from the anchor."""
    if length == "day":
        start = anchor + int((now - anchor) // _DAY) * _DAY
        return Period(start, start + _DAY)
    first, today = datetime.fromtimestamp(anchor, UTC), datetime.fromtimestamp(now, UTC)
    month = today.year * 12 + today.month - 1
    in_this_month = _in_month(first, month)
    if in_this_month <= now:
        return Period(in_this_month, _in_month(first, month + 1))
    return Period(_in_month(first, month - 1), in_this_month)


def _in_month(anchor: datetime, months_since_year_0: int) -> int:
    """Return the anchor's day and time in that month. The 31st becomes a short month's last day."""
    year, month = months_since_year_0 // 12, months_since_year_0 % 12 + 1
    day = min(anchor.day, monthrange(year, month)[1])
    return int(anchor.replace(year=year, month=month, day=day).timestamp())
