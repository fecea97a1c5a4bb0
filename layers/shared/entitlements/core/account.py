"""What we store about a customer's subscriptions, and what each gives under a catalog."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple, get_args

from pydantic import BeforeValidator, ConfigDict, Field

from entitlements.core.access import paid_by
from entitlements.core.catalog import AccessRules, Catalog, Entry, PausedCollection, Section
from entitlements.core.clocks import NO_CLOCKS, Clocks, advanced, has_a_clock
from entitlements.core.entitlement import Entitlement
from entitlements.core.projection import OtherMatch, PlanMatch, is_planless, project
from entitlements.core.resolution import Adjustment, Paid, Purchase, adjustments_in, as_owned
from entitlements.core.shapes import PaymentState, Subscription
from entitlements.core.stored import MayBeLonger, from_array
from entitlements.core.ties import Sighting
from entitlements.errors import ProjectionError


def _known_matches(stored: dict[str, Any]) -> dict[str, OtherMatch]:
    """Drop each match in a section that only a later release knows, so that it is matched again."""
    return {
        price_id: OtherMatch(from_array(Entry, entry), lookup_key)
        for price_id, (entry, lookup_key, *_) in stored.items()
        if entry[0] in get_args(Section)
    }


def _known_rules(stored: list[Any] | None) -> AccessRules | None:
    """Read stored [access] settings. Unknown ones become None, so that the catalog's apply."""
    rules = from_array(AccessRules, stored) if stored else None
    return rules if rules and rules.paused_collection in get_args(PausedCollection) else None


@dataclass(frozen=True)
class Record:
    sightings: list[Sighting]  # the states dated `last_event_at`; the current one comes last
    last_event_at: int
    opening: str | None = None  # the subscription's `content()` before that second
    match: Annotated[PlanMatch, MayBeLonger] | None = None
    unconfirmed: bool = False
    revision: int | None = None  # the stored revision that this record is, or may replace
    fetched_at: int | None = None  # when Stripe last answered a fetch that an event caused
    had_access: bool = True  # whether any stored state gave access; the database sets it
    # What its other prices matched, by price id.
    other_matches: Annotated[dict[str, OtherMatch], BeforeValidator(_known_matches)] = field(
        default_factory=dict
    )
    is_planless: bool = False  # it has only add-ons and ignored items
    clocks: Clocks | None = None

    @property
    def subscription(self) -> Subscription:
        return self.sightings[-1].subscription

    def written_after(self, revision: int) -> bool:
        return (self.revision or 0) > revision

    @property
    def dated_sightings(self) -> list[tuple[Sighting, int]]:
        return [(sighting, self.last_event_at) for sighting in self.sightings]

    def known_clocks(self) -> Clocks:
        """Return the stored clocks. A new record has none, so they are derived from its events."""
        if not has_a_clock(self.subscription):
            return NO_CLOCKS
        at = max(self.last_event_at, self.fetched_at or 0)
        return self.clocks or advanced(NO_CLOCKS, self.dated_sightings, self.subscription, at)

    @property
    def had_a_clock(self) -> bool:
        """Whether the state before this one was past due or paused."""
        before = PaymentState.of(self.opening or "")
        return before.is_past_due or before == PaymentState("active", is_paused=True)

    def has_matches_of(self, other: "Record") -> bool:
        own = self.match, self.other_matches, self.is_planless
        return own == (other.match, other.other_matches, other.is_planless)

    @property
    def has_left_its_price(self) -> bool:
        """Whether `match` is only the last plan known, and no item has its price any more."""
        prices = [item.price.id for item in self.subscription.items.data]
        return self.match is not None and self.match.price_id not in prices

    def as_stale(self) -> "Record":
        """Return a copy that the database's ordering guard refuses, as it names no revision."""
        return replace(self, revision=None)


@dataclass(frozen=True)
class Projected:
    """A record, and what it gives under today's catalog. An ended subscription gives nothing."""

    record: Record
    entitlement: Entitlement | None = None
    error: ProjectionError | None = None
    purchase: Purchase | None = None


class EndsAudited(NamedTuple):
    """How far the ends of an organization's graces, pauses and adjustments have been audited."""

    until: float
    # The catalog's [access] settings at that time.
    rules: Annotated[AccessRules | None, BeforeValidator(_known_rules)]


@dataclass(frozen=True)
class Context:
    """The inputs of the answer that are not Stripe's subscriptions, with the latest audit row."""

    adjustments: Annotated[list[Adjustment], BeforeValidator(adjustments_in)]
    audit_id: int | None  # of the organization's last audit row
    audited_at: float | None
    # It is None if time cannot change the answer. The SQL function read_context calls it "settled".
    ends_audited: Annotated[
        Annotated[EndsAudited, MayBeLonger] | None, Field(validation_alias="settled")
    ] = None
    owned_plans: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Account:
    __pydantic_config__ = ConfigDict(defer_build=True)

    organization_id: str | None  # None, like the entitlement, until the customer is linked
    entitlement: Entitlement | None
    records: list[Record]
    row_version: str | None = None  # changes with every write to the row
    # None when the row's other columns say all that is paid for.
    paid_for: list[Purchase] | None = None
    # These two are set only when the account is read with `in_full`.
    any_ended: bool = False  # whether a subscription with a plan has ended and is not in `records`
    context: Context | None = None

    @property
    def paid(self) -> Paid:
        row = self.entitlement
        assert row, "the customer is not linked"
        return paid_by(row.plan, row.status, row.subscription_id, row.seats, self.paid_for)

    @property
    def adjustments(self) -> list[Adjustment]:
        context = self.context
        return context.adjustments + as_owned(context.owned_plans) if context else []

    @property
    def ends_audited(self) -> EndsAudited | None:
        return self.context.ends_audited if self.context else None

    @property
    def has_a_clock(self) -> bool:
        """Whether something that it pays for is past due or paused."""
        return any(
            each.past_due_since is not None or each.pause_ends_at is not None
            for each in self.paid_for or ()
        )

    def record(self, subscription_id: str) -> Record | None:
        for record in self.records:
            if record.subscription.id == subscription_id:
                return record
        return None

    def with_row(self, entitlement: Entitlement, paid_for: list[Purchase] | None) -> "Account":
        return replace(self, entitlement=entitlement, paid_for=paid_for)

    def with_this(self, one: Projected, catalog: Catalog) -> list[Projected]:
        """Return all its subscriptions, with `one` last and in place of what was stored for it."""
        id = one.record.subscription.id
        others = [projected(r, catalog) for r in self.records if r.subscription.id != id]
        return [*others, one]


def projected(record: Record, catalog: Catalog) -> Projected:
    subscription, matches = record.subscription, (record.match, record.other_matches)
    if subscription.has_ended:
        planless = is_planless(subscription, catalog, *matches)
        return Projected(replace(record, match=None, is_planless=planless))
    try:
        found = project(subscription, catalog, *matches, had_a_clock=record.had_a_clock)
    except ProjectionError as error:
        return Projected(record, error=error)
    record = replace(
        record,
        match=found.match,
        other_matches=found.other_matches,
        is_planless=found.match is None,
    )
    clocks = record.known_clocks()
    purchase = Purchase(
        subscription.id,
        found.is_active,
        found.plans,
        found.addons,
        past_due_since=clocks.past_due.start.at if clocks.past_due else None,
        pause_ends_at=clocks.pause.start.period_end if clocks.pause else None,
    )
    return Projected(record, found.entitlement, purchase=purchase)
