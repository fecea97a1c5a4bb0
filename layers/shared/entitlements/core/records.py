"""What we keep about a customer's subscriptions, and how a new sighting changes it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from pydantic import ConfigDict

from entitlements.core.answers import RunningGrant
from entitlements.core.catalog import Catalog
from entitlements.core.entitlement import Entitlement
from entitlements.core.projection import PlanMatch, project
from entitlements.core.shapes import Subscription
from entitlements.core.ties import Sighting, certainly_precedes, settle
from entitlements.errors import ProjectionError

# Bounds a record's size. Once one has been forgotten, nothing about that second is certain.
_MOST_SIGHTINGS = 16


@dataclass(frozen=True)
class Record:
    sightings: list[Sighting]  # those dated `last_event_at`; the one in force comes last
    last_event_at: int
    opening: str | None = None  # the content in force before that second
    match: PlanMatch | None = None
    unconfirmed: bool = False
    revision: int | None = None  # of the stored record that this one is, or may replace outright
    fetched_at: int | None = None  # when Stripe last answered a fetch that an event caused
    had_access: bool = True  # in any state that was stored; the database keeps this up

    @property
    def subscription(self) -> Subscription:
        return self.sightings[-1].subscription

    def written_after(self, revision: int) -> bool:
        return (self.revision or 0) > revision

    @property
    def has_left_its_price(self) -> bool:
        """Whether `match` is only the last plan known, and no item has its price any more."""
        prices = (item.price.id for item in self.subscription.items.data)
        return self.match is not None and self.match.price_id not in prices

    def as_stale(self) -> "Record":
        """A copy that the ordering guard refuses: it is no newer, and names no revision."""
        return replace(self, revision=None)


class Fetch(NamedTuple):
    """How the sighting of an event that holds only ids was fetched."""

    answered_at: int
    revision: int | None  # of the stored record, read before the fetch began


@dataclass(frozen=True)
class Projected:
    """A record under today's catalog. One that has ended has neither entitlement nor error."""

    record: Record
    entitlement: Entitlement | None = None
    error: ProjectionError | None = None


@dataclass(frozen=True)
class Account:
    __pydantic_config__ = ConfigDict(defer_build=True)

    organization_id: str | None  # None, like the entitlement, until the customer is linked
    entitlement: Entitlement | None
    records: list[Record]
    row_version: str | None = None  # changes with every write to the row
    grants: list[RunningGrant] | None = None  # read only if the change is to be announced

    def record(self, subscription_id: str) -> Record | None:
        return next((r for r in self.records if r.subscription.id == subscription_id), None)

    def with_this(self, one: Projected, catalog: Catalog) -> list[Projected]:
        """All its subscriptions, with `one` last and in place of what was stored for it."""
        id = one.record.subscription.id
        return [*(projected(r, catalog) for r in self.records if r.subscription.id != id), one]


def projected(record: Record, catalog: Catalog) -> Projected:
    if record.subscription.has_ended:
        return Projected(replace(record, match=None))
    try:
        entitlement, match = project(record.subscription, catalog, record.match)
    except ProjectionError as error:
        return Projected(record, error=error)
    return Projected(record if match == record.match else replace(record, match=match), entitlement)


def after_event(
    stored: Record | None, sighting: Sighting, at: int, catalog: Catalog, fetch: Fetch | None = None
) -> Record:
    """The record to offer to the database, whose guard refuses it if it is stale."""
    fetched_at = fetch.answered_at if fetch else None
    if stored is None:
        return Record([sighting], at, unconfirmed=_is_partial(sighting), fetched_at=fetched_at)
    if fetch and fetch.revision == stored.revision:  # so Stripe's answer is the newer of the two
        fresh = after_fetch(stored, sighting.subscription, at, catalog)
        return replace(fresh, fetched_at=fetched_at)

    if at == stored.last_event_at:
        record = _after_tie(stored, sighting, catalog)
    elif certainly_precedes(sighting, stored.sightings[-1]):
        return stored.as_stale()
    else:
        record = _after_another_second(stored, sighting, at, catalog)
    if fetch is None and stored.fetched_at is None:
        return record
    return replace(
        record,
        unconfirmed=record.unconfirmed or _may_undo_a_fetch(stored, record, at),
        fetched_at=fetched_at or stored.fetched_at,
    )


def after_fetch(
    stored: Record | None, subscription: Subscription, at: int | None, catalog: Catalog
) -> Record:
    """The record for a state that Stripe gave us after `stored` was written, so no older."""
    sightings = [Sighting(subscription=subscription, source="fetched")]
    if stored is None:
        return Record(sightings, at or subscription.created)
    at = max(at or 0, stored.last_event_at)
    kept = _kept(stored, catalog)
    return Record(sightings, at, match=kept, revision=stored.revision, fetched_at=stored.fetched_at)


def _after_tie(stored: Record, sighting: Sighting, catalog: Catalog) -> Record:
    sightings = [*stored.sightings[-_MOST_SIGHTINGS:], sighting]
    winner, certain = settle(sightings, stored.opening)
    doubt = not certain or len(stored.sightings) > _MOST_SIGHTINGS or _is_partial(winner)
    return replace(
        stored,
        sightings=[*(other for other in sightings if other is not winner), winner],
        match=_kept(stored, catalog),
        unconfirmed=doubt and not winner.subscription.has_ended,
    )


def _after_another_second(stored: Record, sighting: Sighting, at: int, catalog: Catalog) -> Record:
    """The guard goes by the dates, unless the record names the revision that it replaces."""
    revision = stored.revision if certainly_precedes(stored.sightings[-1], sighting) else None
    if revision and sighting.subscription.has_ended:
        at = max(at, stored.last_event_at)
    opening, kept = stored.subscription.content(), _kept(stored, catalog)
    return Record([sighting], at, opening, kept, _is_partial(sighting), revision)


def _may_undo_a_fetch(stored: Record, record: Record, at: int) -> bool:
    """A fetched state has its event's date, so a later event can still be older than it."""
    if stored.fetched_at is None or at > stored.fetched_at or record.subscription.has_ended:
        return False
    return stored.unconfirmed or record.subscription.content() != stored.subscription.content()


def _is_partial(sighting: Sighting) -> bool:
    """An item that the event left out could be a higher plan."""
    return sighting.subscription.items.has_more and not sighting.subscription.has_ended


def _kept(stored: Record, catalog: Catalog) -> PlanMatch | None:
    """The stored match, or the one that the catalog has made possible since."""
    return stored.match or projected(stored, catalog).record.match
