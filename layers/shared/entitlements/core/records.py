"""How a *sighting*, a state of a subscription from an event or a fetch, changes its record."""

from dataclasses import replace
from typing import NamedTuple

from entitlements.core.account import Account, Projected, Record, projected
from entitlements.core.catalog import Catalog
from entitlements.core.clocks import Clocks, advanced, has_a_clock
from entitlements.core.shapes import Subscription
from entitlements.core.ties import Sighting, break_tie, certainly_precedes

# The imported names among these were defined here in version 0.1.0, and are public.
__all__ = ["Account", "Fetch", "Projected", "Record", "after_event", "after_fetch", "projected"]

# This bounds a record's size. Once a sighting has been dropped, any tie in that second is a guess.
_MOST_SIGHTINGS = 16


class Fetch(NamedTuple):
    """The fetch of a subscription whose event held only its id."""

    answered_at: int
    revision: int | None  # of the stored record, read before the fetch began
    step: Sighting | None = None  # what the event itself changed, if Stripe has said


def after_event(
    stored: Record | None, sighting: Sighting, at: int, catalog: Catalog, fetch: Fetch | None = None
) -> Record:
    """Return the record to write. The database's ordering guard refuses it if it is stale."""
    record = _after_sighting(stored, sighting, at, catalog, fetch)
    if fetch is None or fetch.step is None:
        return record
    if stored and record.revision is None and record.last_event_at <= stored.last_event_at:
        record = _with_todays_matches(stored, catalog)  # only its clocks can change
    clocks = _clocks_after(record, [(fetch.step, at)], record.subscription, fetch.answered_at)
    known = record.known_clocks().pause
    if clocks and known and known.start.at >= at:
        # Keep the stored start of the pause. The step was fetched today, so a late event about a
        # pause of January would otherwise give access until the end of February.
        clocks = replace(clocks, pause=known)
    return replace(record, clocks=clocks)


def after_fetch(
    stored: Record | None, subscription: Subscription, at: int | None, catalog: Catalog
) -> Record:
    """Return the record for a state that was fetched after `stored` was written."""
    if stored is None:
        sighting = Sighting(subscription=subscription, source="fetched")
        return Record([sighting], at or subscription.created)
    return _replaced_by_fetch(_with_todays_matches(stored, catalog), subscription, at or 0, None)


def _after_sighting(
    stored: Record | None, sighting: Sighting, at: int, catalog: Catalog, fetch: Fetch | None
) -> Record:
    fetched_at = fetch.answered_at if fetch else None
    if stored is None:
        return Record([sighting], at, unconfirmed=_is_partial(sighting), fetched_at=fetched_at)
    stored = _with_todays_matches(stored, catalog)
    if fetch and fetch.revision == stored.revision:  # so Stripe's answer is the newer of the two
        return _replaced_by_fetch(stored, sighting.subscription, at, fetched_at)

    if at == stored.last_event_at:
        record = _after_tie(stored, sighting)
    elif certainly_precedes(sighting, stored.sightings[-1]):
        record = stored.as_stale()
    else:
        record = _after_another_second(stored, sighting, at)

    seen = [*stored.dated_sightings, (sighting, at)]
    if record.revision is None and record.last_event_at <= stored.last_event_at:
        # The sighting is stale, but it may still show when the subscription became past due or
        # paused.
        clocks = advanced(stored.known_clocks(), seen, stored.subscription, stored.last_event_at)
        return record if clocks == stored.known_clocks() else replace(stored, clocks=clocks)
    return replace(
        record,
        unconfirmed=record.unconfirmed or _may_undo_a_fetch(stored, record, at),
        fetched_at=fetched_at or stored.fetched_at,
        clocks=_clocks_after(stored, seen, record.subscription, max(at, fetched_at or 0)),
    )


def _replaced_by_fetch(
    stored: Record, subscription: Subscription, at: int, fetched_at: int | None
) -> Record:
    sighting = Sighting(subscription=subscription, source="fetched")
    at = max(at, stored.last_event_at)
    seen = [*stored.dated_sightings, (sighting, at)]
    return replace(
        stored,
        sightings=[sighting],
        last_event_at=at,
        opening=stored.subscription.content() if has_a_clock(stored.subscription) else None,
        unconfirmed=False,
        fetched_at=fetched_at or stored.fetched_at,
        clocks=_clocks_after(stored, seen, subscription, max(at, fetched_at or 0)),
    )


def _clocks_after(
    stored: Record, seen: list[tuple[Sighting, int]], current: Subscription, at: int
) -> Clocks | None:
    return advanced(stored.known_clocks(), seen, current, at) if has_a_clock(current) else None


def _after_tie(stored: Record, sighting: Sighting) -> Record:
    sightings = [*stored.sightings[-_MOST_SIGHTINGS:], sighting]
    winner, certain = break_tie(sightings, stored.opening)
    doubt = not certain or len(stored.sightings) > _MOST_SIGHTINGS or _is_partial(winner)
    return replace(
        stored,
        sightings=[*(other for other in sightings if other is not winner), winner],
        unconfirmed=doubt and not winner.subscription.has_ended,
    )


def _after_another_second(stored: Record, sighting: Sighting, at: int) -> Record:
    """Return the record for a sighting that has another date than the stored one.

    The database's guard compares the dates, unless the record names the revision that it replaces.
    """
    revision = stored.revision if certainly_precedes(stored.sightings[-1], sighting) else None
    if revision and sighting.subscription.has_ended:
        at = max(at, stored.last_event_at)
    return replace(
        stored,
        sightings=[sighting],
        last_event_at=at,
        opening=stored.subscription.content(),
        unconfirmed=_is_partial(sighting),
        revision=revision,
    )


def _may_undo_a_fetch(stored: Record, record: Record, at: int) -> bool:
    """Whether the event could be older than a fetched state that it replaces.

    A fetched state has the date of the event that caused the fetch, but shows Stripe at a later
    time.
    """
    if stored.fetched_at is None or at > stored.fetched_at or record.subscription.has_ended:
        return False
    return stored.unconfirmed or record.subscription.content() != stored.subscription.content()


def _is_partial(sighting: Sighting) -> bool:
    """Whether Stripe cut the event's items short. One that it left out could be a higher plan."""
    return sighting.subscription.items.has_more and not sighting.subscription.has_ended


def _with_todays_matches(stored: Record, catalog: Catalog) -> Record:
    """Match a record against today's catalog, if it was stored without a match."""
    return stored if stored.match or stored.is_planless else projected(stored, catalog).record
