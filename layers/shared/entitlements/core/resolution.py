"""What a gate allows, given what is paid for, the adjustments, the catalog and the time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple, get_args

from entitlements.core.catalog import FREE, AccessRules, Catalog, Plan
from entitlements.core.catalog_format import UNLIMITED
from entitlements.core.stored import from_array

_DAY = 86_400
_LAST_MOMENT = datetime.max.replace(tzinfo=UTC)
_YEAR_10000 = _LAST_MOMENT.timestamp()  # as a float, the last moment rounds up to this

_Kind = Literal["grant", "feature", "limit", "hold"]
_KINDS = get_args(_Kind)


@dataclass(frozen=True)
class Purchase:
    """What one running subscription pays for.

    Times are in Unix seconds. For a one-time payment, see `OneTimePurchase` in
    `purchases/rules.py`.
    """

    subscription_id: str
    is_active: bool  # whether its status gives access
    plans: Mapping[str, int] = field(default_factory=dict)  # with the largest quantity of each
    addons: Mapping[str, int] = field(default_factory=dict)
    past_due_since: int | None = None
    pause_ends_at: int | None = None  # the end of the period in which its collection was paused

    def grace_ends_at(self, rules: AccessRules) -> int | None:
        if self.past_due_since is None or rules.past_due_grace_days is None:
            return None
        return self.past_due_since + rules.past_due_grace_days * _DAY

    def ends_at(self, rules: AccessRules) -> int | None:
        """Return when its grace or its pause takes its access away, if either does."""
        paused = self.pause_ends_at if rules.paused_collection == "end" else None
        return min(
            (at for at in (self.grace_ends_at(rules), paused) if at is not None), default=None
        )

    def counts(self, rules: AccessRules, now: float) -> bool:
        return self.is_active and _runs(self.ends_at(rules), now)


class Adjustment(NamedTuple):
    """What an operator has decided: a grant, an override of a feature or limit, or a hold.

    A plan that was bought with a one-time payment is stored in another table. It is resolved like a
    grant, so it becomes an adjustment of the kind "owned".
    """

    kind: _Kind | Literal["owned"]
    name: str = ""
    value: bool | int | None = None
    expires_at: float | None = None

    @property
    def is_an_override(self) -> bool:
        return self.kind in ("feature", "limit")

    def runs(self, now: float) -> bool:
        return _runs(self.expires_at, now)


def adjustments_in(stored: Iterable[list[Any]]) -> list[Adjustment]:
    """Read stored adjustments, without the kinds that only a later release knows."""
    return [from_array(Adjustment, each) for each in stored if each[0] in _KINDS]


def as_owned(plans: Iterable[str]) -> list[Adjustment]:
    return [Adjustment("owned", plan) for plan in plans]


def plans_of(kind: str, adjustments: Iterable[Adjustment], catalog: Catalog) -> list[str]:
    """Return today's names of the plans that adjustments of this kind, "grant" or "owned", give."""
    return [catalog.current_name(each.name) for each in adjustments if each.kind == kind]


class Paid(NamedTuple):
    """What an organization's subscriptions pay for."""

    purchases: Sequence[Purchase]
    shown: str | None  # the id of the row's subscription
    is_active: bool  # whether the row's status gives access
    payment_failed: bool = False  # whether the row's subscription is past due or unpaid


class InForce(NamedTuple):
    """What applies at one moment."""

    plan: str = FREE
    quantity: int = 1
    addons: Mapping[str, int] = {}
    overrides: Sequence[Adjustment] = ()
    has_active_access: bool = False
    on_hold: bool = False

    def parts(self, catalog: Catalog) -> list[tuple[str, Plan, int]]:
        """Return the plan and each add-on, with its name and its quantity."""
        addons = [(name, catalog.addons[name], units) for name, units in self.addons.items()]
        return [(self.plan, catalog.plans[self.plan], self.quantity), *addons]


def resolve(
    paid: Paid, adjustments: Sequence[Adjustment], catalog: Catalog, now: float
) -> dict[str, Any]:
    """Return the fields of the answer that are not columns of the row."""
    _, answer = next(answers_from(paid, adjustments, catalog, now))
    return answer


def answers_from(
    paid: Paid, adjustments: Sequence[Adjustment], catalog: Catalog, now: float
) -> Iterator[tuple[float, dict[str, Any]]]:
    """Yield the answer at `now`, and at each later moment when time alone changes it."""
    shown = next((each for each in paid.purchases if each.subscription_id == paid.shown), None)
    about_payment = {
        "payment_failed": paid.payment_failed,
        "past_due_since": iso(shown.past_due_since) if shown else None,
        "collection_paused": shown is not None and shown.pause_ends_at is not None,
    }
    since, allowed = now, allowed_by(in_force(paid, adjustments, catalog, now), catalog)
    for at in _ends_that_may_matter(paid, adjustments, catalog, now):
        later = allowed_by(in_force(paid, adjustments, catalog, at), catalog)
        # Something can end and change nothing, such as a grant of a plan that is also paid for.
        if later != allowed:
            yield since, allowed | about_payment | {"valid_until": iso(at)}
            since, allowed = at, later
    yield since, allowed | about_payment | {"valid_until": None}


def _ends_that_may_matter(
    paid: Paid, adjustments: Sequence[Adjustment], catalog: Catalog, now: float
) -> Iterator[float]:
    """Yield the future ends, except those of overrides that make no difference to the answer.

    There can be thousands of overrides, so each is checked without resolving the whole answer.
    """
    times = end_times(paid, adjustments, catalog.access, after=now)
    if not times:
        return
    others = [each for each in adjustments if not each.is_an_override]
    other_ends = set(end_times(paid, others, catalog.access, after=now))
    expiring: dict[float | None, list[Adjustment]] = {}
    for each in adjustments:
        expiring.setdefault(each.expires_at, []).append(each)

    plain = None  # the answer without overrides, which only the other ends change
    for at in times:
        if at in other_ends:
            plain = None
            yield at
        else:
            plain = plain or allowed_by(in_force(paid, others, catalog, at), catalog)
            if any(_changes(each, plain) for each in expiring[at]):
                yield at


def _changes(override: Adjustment, allowed: Mapping[str, Any]) -> bool:
    if allowed["on_hold"]:
        return False
    if override.kind == "limit":
        return bool(allowed["limits"].get(override.name) != override.value)
    return (override.name in allowed["features"]) != override.value


def end_times(
    paid: Paid, adjustments: Sequence[Adjustment], rules: AccessRules, *, after: float
) -> list[float]:
    """Return the times at which a grace, a pause or an adjustment ends, in order."""
    ends = {each.ends_at(rules) for each in paid.purchases}
    expiries = {each.expires_at for each in adjustments}
    return sorted(at for at in ends | expiries if at is not None and at > after)


def in_force(
    paid: Paid, adjustments: Sequence[Adjustment], catalog: Catalog, now: float
) -> InForce:
    running = [each for each in adjustments if each.runs(now)]
    if any(each.kind == "hold" for each in running):
        return InForce(on_hold=True)

    bought: dict[str, int] = {}
    addons: dict[str, int] = {}
    for purchase in paid.purchases:
        if purchase.counts(catalog.access, now):
            for stored, units in purchase.plans.items():
                name = catalog.current_name(stored)
                bought[name] = max(bought.get(name, 0), units)
            for stored, units in purchase.addons.items():
                name = catalog.current_name(stored)
                if units and name in catalog.addons:  # one that has left the catalog gives nothing
                    addons[name] = addons.get(name, 0) + units

    granted, owned = plans_of("grant", running, catalog), plans_of("owned", running, catalog)
    bought |= {name: max(bought.get(name, 1), 1) for name in owned}
    plan = max((FREE, *bought, *granted), key=catalog.rank)
    # A granted plan gets the largest quantity that is paid for on any plan. Otherwise, buying one
    # seat of the granted plan would take away seats that the grant gave.
    quantity = max((1, *bought.values())) if plan in granted else bought.get(plan, 1)
    return InForce(
        plan,
        quantity=quantity,
        addons={name: addons[name] for name in catalog.addons if name in addons},
        overrides=[each for each in running if each.is_an_override],
        has_active_access=bool(bought) if paid.shown or owned else paid.is_active,
    )


def iso(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    moment = datetime.fromtimestamp(seconds, UTC) if seconds < _YEAR_10000 else _LAST_MOMENT
    return moment.isoformat().replace("+00:00", "Z")


def allowed_by(force: InForce, catalog: Catalog) -> dict[str, Any]:
    features: dict[str, None] = {}  # a set that keeps its order
    limits: dict[str, int] = {}
    for _, part, quantity in force.parts(catalog):
        features |= dict.fromkeys(part.features)
        for name, value in part.limits.items():
            limits[name] = _plus(limits[name], value) if name in limits else value
        for name, each in part.per_unit.items():
            limits[name] = _plus(limits.get(name, 0), each * quantity)

    for override in force.overrides:
        if override.kind == "limit":
            limits[override.name] = int(override.value or 0)
        elif override.value:
            features[override.name] = None
        else:
            features.pop(override.name, None)
    return {
        "has_active_access": force.has_active_access,
        "effective_plan": force.plan,
        "features": list(features),
        "limits": limits,
        "unlimited": [name for name, value in limits.items() if value == UNLIMITED],
        "addons": dict(force.addons),
        "on_hold": force.on_hold,
    }


def _plus(one: int, other: int) -> int:
    return UNLIMITED if UNLIMITED in (one, other) else min(one + other, UNLIMITED)


def _runs(ends_at: float | None, now: float) -> bool:
    return ends_at is None or now < ends_at
