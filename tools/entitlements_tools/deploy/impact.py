"""Counts the organizations that would lose or gain something under a new catalog."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

from entitlements.core.catalog import AccessRules, Catalog, Entry, Plan
from entitlements.core.resolution import allowed_by, in_force
from entitlements.errors import UnknownPlan
from entitlements_tools.deploy.census import Census, Group, PriceGroup

Answer = dict[str, Any]  # what a gate gets; only its plan, features and limits are used here

# The lists by which a catalog's entry matches a price, in the order of `entry_for`'s arguments.
PRICE_KEYS = ("prices", "lookup_keys", "products")


class Count(NamedTuple):
    """How many organizations lose by a change, and how many gain. One can do both."""

    lose: int
    gain: int


class _Effect(NamedTuple):
    """The answers that one group of organizations gets under the old and the new catalog."""

    organizations: int
    entry_names: set[str]  # the group's plan and add-ons under the old catalog
    before: Answer
    after: Answer | None  # None if the new catalog lacks one of the group's plans


class Impact:
    """Has a method for each kind of change. Without a census, they return None for a Count.

    The census is read only when a count needs it, so an unchanged catalog costs no query.
    """

    def __init__(self, old: Catalog, new: Catalog, census: Census | None) -> None:
        self._old, self._new, self._census = old, new, census

    def of_removal(self, entry: Entry) -> Count | None:
        """Count everyone who has the plan or add-on as losing."""
        return self._by_difference(entry, lambda before, after: -1)

    def of_feature(self, entry: Entry, name: str) -> Count | None:
        return self._by_difference(
            entry, lambda before, after: (name in after["features"]) - (name in before["features"])
        )

    def of_limit(self, entry: Entry, name: str) -> Count | None:
        return self._by_difference(
            entry, lambda before, after: _limit(after, name) - _limit(before, name)
        )

    def of_quota(self, name: str, *, is_a_loss: bool) -> Count | None:
        """Count everyone whose limit of this name is above 0, as losing or else as gaining."""
        sign = -1 if is_a_loss else 1
        return self._by_difference(None, lambda before, after: sign * _limit(before, name))

    def of_plan_order(self) -> Count | None:
        """Count those who have several plans, of which another one becomes the highest."""
        return self._by_whole_answer(
            each
            for each in self._effects
            if each.after
            and each.after["effective_plan"]
            != self._new.current_name(each.before["effective_plan"])
        )

    def of_access_rules(self, rules: AccessRules) -> Count | None:
        """Count the effect of these rules alone, by applying them to the old catalog."""
        return self._by_whole_answer(self._effects_of(_with_access(self._old, rules)))

    def of_dropped_name(self, name: str) -> Count | None:
        """Count those whose subscription, purchase or grant is stored under this former name."""
        if self._census is None:
            return None
        lose = 0
        for paid, adjustments, _, organizations in self._groups:
            names = {each.name for each in adjustments if each.kind in ("grant", "owned")}
            names.update(*({*each.plans, *each.addons} for each in paid.purchases))
            lose += organizations * (name in names)
        return Count(lose, 0)

    def of_price(self, entry: Entry, key: str, value: str) -> Count | None:
        """Count the subscribers whose price would buy another plan or add-on than it does now.

        `key` is "prices", "lookup_keys" or "products", and `value` is what was added to that list
        or removed from it. A subscriber whose price leaves the catalog altogether is not counted,
        because the subscription keeps what the price gave.
        """
        if self._census is None or entry.section == "one_time":
            return None
        lose = gain = 0
        for each in self._price_groups:
            price = each.price_id, each.lookup_key, each.product
            was, found = self._old.entry_for(*price), self._new.entry_for(*price)
            if price[PRICE_KEYS.index(key)] != value or found is None:
                continue
            if was is None or found != renamed_in(self._new, was):
                before, after = _one_unit(self._old, was), _one_unit(self._new, found)
                lose += each.organizations * _has_more(before, after)
                gain += each.organizations * _has_more(after, before)
        return Count(lose, gain)

    def organizations_with_a_removed_plan(self) -> int:
        """Count the organizations that have a plan which the new catalog lacks."""
        plans = self._old.plans
        former_names = [name for plan in plans.values() for name in plan.renamed_from]
        if all(map(self._new.has_plan, [*plans, *former_names])):
            return 0
        return sum(each.organizations for each in self._effects if each.after is None)

    def _by_difference(
        self, entry: Entry | None, difference: Callable[[Answer, Answer], int]
    ) -> Count | None:
        """Count a negative `difference(before, after)` as a loss, and a positive one as a gain.

        Only organizations that have `entry` are counted, or all of them if it is None.
        """
        if self._census is None:
            return None
        found = [
            (difference(each.before, each.after or each.before), each.organizations)
            for each in self._effects
            if entry is None or entry.name in each.entry_names
        ]
        return Count(
            lose=sum(n for sign, n in found if sign < 0),
            gain=sum(n for sign, n in found if sign > 0),
        )

    def _by_whole_answer(self, effects: Iterable[_Effect]) -> Count | None:
        """Count those who lose any feature or limit, and those who gain any."""
        if self._census is None:
            return None
        found = [(each.before, each.after, each.organizations) for each in effects if each.after]
        return Count(
            lose=sum(n for before, after, n in found if _has_more(before, after)),
            gain=sum(n for before, after, n in found if _has_more(after, before)),
        )

    @cached_property
    def _groups(self) -> Sequence[Group]:
        return self._census.groups() if self._census else ()

    @cached_property
    def _price_groups(self) -> Sequence[PriceGroup]:
        return self._census.price_groups() if self._census else ()

    @cached_property
    def _effects(self) -> list[_Effect]:
        """The new catalog's effects without those of [access], which are counted separately."""
        return list(self._effects_of(_with_access(self._new, self._old.access)))

    def _effects_of(self, changed: Catalog) -> Iterator[_Effect]:
        for paid, adjustments, now, organizations in self._groups:
            try:
                force = in_force(paid, adjustments, self._old, now)
            except UnknownPlan:  # this group's reads already fail, so it has nothing to lose
                continue
            try:
                after = allowed_by(in_force(paid, adjustments, changed, now), changed)
            except UnknownPlan:
                after = None
            yield _Effect(
                organizations, {force.plan, *force.addons}, allowed_by(force, self._old), after
            )


def renamed_in(catalog: Catalog, entry: Entry) -> Entry:
    """Return an old catalog's entry under its name in `catalog`, following `renamed_from`."""
    can_be_renamed = entry.section in ("plans", "addons")
    return entry._replace(name=catalog.current_name(entry.name)) if can_be_renamed else entry


def _with_access(catalog: Catalog, rules: AccessRules) -> Catalog:
    changed = copy(catalog)
    changed.access = rules
    return changed


def _one_unit(catalog: Catalog, entry: Entry | None) -> Answer:
    """Return the features and limits that a quantity of 1 of the entry gives."""
    plan = (catalog.at(entry) if entry and entry.section != "ignore" else None) or Plan()
    names = {*plan.limits, *plan.per_unit}
    limits = {name: plan.limits.get(name, 0) + plan.per_unit.get(name, 0) for name in names}
    return {"features": plan.features, "limits": limits}


def _limit(answer: Answer, name: str) -> int:
    return max(int(answer["limits"].get(name, 0)), 0)


def _has_more(one: Answer, other: Answer) -> bool:
    """Return whether `one` has a feature that `other` lacks, or any higher limit."""
    has_a_higher_limit = any(_limit(one, name) > _limit(other, name) for name in one["limits"])
    return has_a_higher_limit or not set(one["features"]) <= set(other["features"])
