"""What we keep about a customer's subscriptions, and how a new sighting changes it."""

from dataclasses import dataclass, replace

from pydantic import ConfigDict

from entitlements.core.answers import RunningGrant
from entitlements.core.catalog import Catalog
from entitlements.core.entitlement import Entitlement
from entitlements.core.projection import PlanMatch, project
from entitlements.core.shapes import Subscription
from entitlements.core.ties import Sighting, settle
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

    @property
    def subscription(self) -> Subscription:
        return self.sightings[-1].subscription

    def written_after(self, revision: int) -> bool:
        return (self.revision or 0) > revision

    def as_stale(self) -> "Record":
        """A copy that the ordering guard refuses: it is no newer, and names no revision."""
        return replace(self, revision=None)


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


def after_event(stored: Record | None, sighting: Sighting, at: int, catalog: Catalog) -> Record:
    """The record to offer to the database, whose guard refuses it if it is stale."""
    partial = _is_partial(sighting)
    if stored is None:
        return Record([sighting], at, unconfirmed=partial)
    kept = _kept(stored, catalog)
    if at != stored.last_event_at:
        return Record([sighting], at, stored.subscription.content(), kept, partial)

    sightings = [*stored.sightings[-_MOST_SIGHTINGS:], sighting]
    winner, certain = settle(sightings, stored.opening)
    doubt = not certain or len(stored.sightings) > _MOST_SIGHTINGS or _is_partial(winner)
    return replace(
        stored,
        sightings=[*(other for other in sightings if other is not winner), winner],
        match=kept,
        unconfirmed=doubt and not winner.subscription.has_ended,
    )


def after_fetch(
    stored: Record | None, subscription: Subscription, at: int | None, catalog: Catalog
) -> Record:
    """The record for a state that Stripe gave us after `stored` was written, so no older."""
    sightings = [Sighting(subscription=subscription, source="fetched")]
    if stored is None:
        return Record(sightings, at or subscription.created)
    at = max(at or 0, stored.last_event_at)
    return Record(sightings, at, match=_kept(stored, catalog), revision=stored.revision)


def _is_partial(sighting: Sighting) -> bool:
    """An item that the event left out could be a higher plan."""
    return sighting.subscription.items.has_more and not sighting.subscription.has_ended


def _kept(stored: Record, catalog: Catalog) -> PlanMatch | None:
    """The stored match, or the one that the catalog has made possible since."""
    return stored.match or projected(stored, catalog).record.match
