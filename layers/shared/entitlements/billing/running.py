"""A running subscription, with what billing needs to know about it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from entitlements.billing.price_list import interval_of
from entitlements.core.account import Record
from entitlements.core.catalog import Catalog, Entry
from entitlements.core.projection import matched_items
from entitlements.core.shapes import Subscription

Json = Mapping[str, Any]

MARK = "entitlements_quote"  # the metadata key under which our schedules have their quote's id


class Item(NamedTuple):
    """An item that a subscription has, or should have."""

    id: str | None  # None until Stripe has made it
    price_id: str
    entry: Entry | None  # None if the catalog does not know the price
    interval: str
    quantity: int | None  # None if it is metered


class Running(NamedTuple):
    """A subscription that has not ended, as Stripe has it now. Times are in Unix seconds."""

    id: str
    status: str  # Stripe's own
    currency: str
    items: list[Item]
    plan_item: Item | None  # the one that gives its plan
    now: int  # by its test clock, if it has one
    period_start: int  # with mixed intervals, these two are of the shortest period
    period_end: int
    paid_until: int  # the end of the longest period
    cancel_at: int | None = None
    document: Mapping[str, Any] = {}  # Stripe's object, with all its items
    schedule: Json | None = None  # Stripe's object, if one is attached and has been fetched

    @property
    def may_give_a_plan(self) -> bool:
        """Whether it has a plan or an unknown price.

        An unpaid one counts, as it can still be paid.
        """
        return self.plan_item is not None or not all(each.entry for each in self.items)

    @property
    def is_ignored(self) -> bool:
        return all(each.entry and each.entry.section == "ignore" for each in self.items)

    @property
    def is_trialing(self) -> bool:
        return self.status == "trialing"

    @property
    def renews(self) -> bool:
        """Whether Stripe will ask for a payment at the period's end."""
        ends_first = self.cancel_at is not None and self.cancel_at <= self.period_end
        is_billed = self.status in ("active", "trialing", "past_due")
        return is_billed and not (ends_first or self.document.get("pause_collection"))

    @property
    def stripes_items(self) -> dict[str | None, Json]:
        """Stripe's objects for its items, by their ids."""
        return {each["id"]: each for each in self.document.get("items", {}).get("data", ())}

    @property
    def latest_invoice(self) -> str | None:
        return self.document.get("latest_invoice")

    @property
    def has_pending_update(self) -> bool:
        """Whether a change waits for the payment of `latest_invoice`."""
        return bool(self.document.get("pending_update"))

    @property
    def fingerprint(self) -> str:
        """A summary of the subscription. A quote is valid only while this stays the same."""
        items = sorted((each.id, each.price_id, each.quantity) for each in self.items)
        return repr((self.id, self.status, self.period_end, self.latest_invoice, items))

    @property
    def schedule_id(self) -> str | None:
        return self.document.get("schedule")

    @property
    def next_phase(self) -> Json | None:
        return next_phase_of(self.schedule) if self.schedule else None

    @property
    def has_a_finished_schedule(self) -> bool:
        """Whether its schedule has no phase left. Stripe keeps it attached until it is released."""
        return self._is_released_in_the_end and self.next_phase is None

    @property
    def waiting_quote(self) -> str | None:
        """The id of our quote whose change waits for the period's end.

        Our schedule has exactly one phase still to come. It can have several before that, because
        Stripe splits the running phase when a coupon or a tax rate changes.
        """
        if self.schedule and self.next_phase and self._is_released_in_the_end:
            is_the_last = self.next_phase is self.schedule["phases"][-1]
            return quote_of(self.schedule) if is_the_last else None
        return None

    @property
    def has_a_foreign_schedule(self) -> bool:
        return bool(self.schedule_id) and not (self.has_a_finished_schedule or self.waiting_quote)

    @property
    def _is_released_in_the_end(self) -> bool:
        return self.schedule is not None and self.schedule["end_behavior"] == "release"


def as_running(
    document: Json, shaped: Subscription, stored: Record | None, catalog: Catalog, now: int
) -> Running:
    """Build a Running from Stripe's object, which must have all its items.

    As in the projection, an item that stays on its price keeps its stored match.
    """
    matches = (stored.match, stored.other_matches) if stored else (None, {})
    entries, plan_price_id = matched_items(shaped, catalog, *matches)
    listed = document["items"]["data"]
    items = [
        Item(each["id"], price["id"], entries.get(price["id"]), interval_of(price), _units(each))
        for each in listed
        if (price := each["price"])
    ]
    ends = [each["current_period_end"] for each in listed]
    return Running(
        shaped.id,
        shaped.status,
        document["currency"],
        items,
        plan_item=next((each for each in items if each.price_id == plan_price_id), None),
        now=now,
        period_start=max(each["current_period_start"] for each in listed),
        period_end=min(ends),
        paid_until=max(ends),
        cancel_at=shaped.cancel_at or (min(ends) if shaped.cancel_at_period_end else None),
        document=document,
    )


def next_phase_of(schedule: Json) -> Json | None:
    """Return the schedule's first phase that has not started."""
    started = (schedule.get("current_phase") or {}).get("start_date", 0)
    return next((each for each in schedule["phases"] if each["start_date"] > started), None)


def quote_of(schedule: Json) -> str | None:
    """Return the id of the quote that made this schedule, or None if it is not ours."""
    return (schedule.get("metadata") or {}).get(MARK)


def _units(item: Json) -> int | None:
    is_metered = item["price"]["recurring"].get("usage_type") == "metered"
    return None if is_metered else item.get("quantity")
