"""The differences between the deployed catalog and a new one. `impact` counts whom they affect."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from entitlements.core.catalog import Catalog, Entry, Plan
from entitlements.core.resolution import iso
from entitlements_tools.deploy.census import Census
from entitlements_tools.deploy.impact import PRICE_KEYS, Count, Impact, renamed_in
from entitlements_tools.wording import words

KeyPath = tuple[str, ...]  # the keys that lead to a value, such as ("plans", "pro", "features")
Key = TypeVar("Key")

_RULES_OF_SALE = ("for_sale", "max_quantity", "title", "description")


class Change(NamedTuple):
    path: KeyPath
    before: Any
    after: Any
    # Whether the new catalog gives less or matches fewer prices, even if that affects nobody yet.
    is_a_reduction: bool = False
    affected: Count | None = None  # None if the organizations were not counted

    @property
    def place(self) -> str:
        return ".".join(self.path)

    @property
    def takes_away(self) -> bool:
        return self.is_a_reduction or (self.affected is not None and self.affected.lose > 0)

    def as_json(self) -> dict[str, Any]:
        lose, gain = self.affected or (None, None)
        return {
            "place": self.place,
            "before": self.before,
            "after": self.after,
            "lose": lose,
            "gain": gain,
            "takes_away": self.takes_away,
        }

    def __str__(self) -> str:
        line = f"{self.place}: {words(self.before)} -> {words(self.after)}"
        if self.affected is None:
            return line
        return f"{line} (organizations: {self.affected.lose:,} lose, {self.affected.gain:,} gain)"


class Comparison:
    """Compares two catalogs. With a census, each change also says how many it affects."""

    def __init__(self, old: Catalog, new: Catalog, census: Census | None = None) -> None:
        self._old, self._new = old, new
        self.impact = Impact(old, new, census)

    def all_changes(self) -> list[Change]:
        return [*self.allowance_changes(), *self._price_changes(), *self._rule_changes()]

    def allowance_changes(self) -> Iterator[Change]:
        """Yield the changes of plans, add-ons and quotas, which a stack of any version reports."""
        old, new = self._old, self._new
        for entry, was, plan in self._pairs(old.entries(), new.entries()):
            if entry.section == "ignore":
                continue
            if plan is None:
                yield Change(_path(entry), "listed", "removed", True, self.impact.of_removal(entry))
                continue
            if was is None:
                yield Change(_path(entry), None, "added")
            elif (name := new.current_name(entry.name)) != entry.name:
                yield Change(_path(entry), entry.name, name)
            yield from self._feature_and_limit_changes(entry, was or Plan(), plan)

        order = [
            name for name in dict.fromkeys(map(new.current_name, old.plans)) if name in new.plans
        ]
        if order != (new_order := [name for name in new.plans if name in order]):
            count = self.impact.of_plan_order()
            # Without a count, assume that someone has two plans and would now get the other one.
            yield Change(("the order of plans",), order, new_order, count is None, count)
        for name, was_per, per in _differing(old.quotas, new.quotas):
            # Only month -> day gives more. Day -> month gives less, and if a plain limit becomes
            # a quota or the reverse, the application's usage calls for it are refused.
            is_a_loss = (was_per, per) != ("month", "day")
            count = self.impact.of_quota(name, is_a_loss=is_a_loss)
            yield Change(("quotas", name), was_per, per, is_a_loss and name in old.limits, count)

    def _feature_and_limit_changes(self, entry: Entry, was: Plan, plan: Plan) -> Iterator[Change]:
        for name, before, after in _differing_members(was.features, plan.features):
            count = self.impact.of_feature(entry, name)
            yield Change(_path(entry, "features"), before, after, after is None, count)
        for key in ("limits", "per_unit"):
            for name, old, new in _differing(getattr(was, key), getattr(plan, key)):
                count = self.impact.of_limit(entry, name)
                yield Change(_path(entry, key, name), old, new, (new or 0) < (old or 0), count)

    def _price_changes(self) -> Iterator[Change]:
        """Yield the changes of each entry's prices, former names and rules of sale."""
        for entry, was, plan in self._pairs(self._old.all_entries(), self._new.all_entries()):
            was, is_gone, plan = was or Plan(), plan is None, plan or Plan()
            for key in PRICE_KEYS:
                for id, before, after in _differing_members(getattr(was, key), getattr(plan, key)):
                    count = self.impact.of_price(entry, key, id)
                    yield Change(_path(entry, key), before, after, after is None, count)
            for name in was.renamed_from:
                if self._new.current_name(name) == name:  # no `renamed_from` lists it any more
                    count = self.impact.of_dropped_name(name)
                    yield Change(_path(entry, "renamed_from"), name, None, count is None, count)
            for key in () if is_gone else _RULES_OF_SALE:
                if getattr(was, key) != getattr(plan, key):
                    yield Change(_path(entry, key), getattr(was, key), getattr(plan, key))

    def _rule_changes(self) -> Iterator[Change]:
        """Yield the changes of what [one_time] gives, and of [access], [billing] and [checkout]."""
        old, new = self._old, self._new
        for path, before, after in _differing(_one_time_terms(old), _one_time_terms(new)):
            yield Change(path, before, after)
        for name, before, after in _differing(old.access._asdict(), new.access._asdict()):
            shortens_the_grace = isinstance(after, int) and (before is None or after < before)
            ends_access_sooner = after == "end" or shortens_the_grace
            count = self.impact.of_access_rules(old.access._replace(**{name: after}))
            yield Change(("access", name), before, after, ends_access_sooner, count)
        if old.downgrades != new.downgrades:
            yield Change(("billing", "downgrades"), old.downgrades, new.downgrades)
        for name, before, after in _differing(old.checkout, new.checkout):
            yield Change(("checkout", name), before, after)

    def _pairs(
        self, old: Iterable[tuple[Entry, Plan]], new: Iterable[tuple[Entry, Plan]]
    ) -> Iterator[tuple[Entry, Plan | None, Plan | None]]:
        """Yield each entry with its old and its new definition, or None where a catalog lacks it.

        A renamed entry comes once, under its old name.
        """
        listed, paired = dict(new), set()
        for entry, was in old:
            paired.add(successor := renamed_in(self._new, entry))
            yield entry, was, listed.get(successor)
        yield from ((entry, None, plan) for entry, plan in listed.items() if entry not in paired)


def _path(entry: Entry, *keys: str) -> KeyPath:
    return (entry.section, entry.name, *keys) if entry.name else (entry.section, *keys)


def _differing(old: Mapping[Key, Any], new: Mapping[Key, Any]) -> Iterator[tuple[Key, Any, Any]]:
    """Yield each key whose value differs, with both values. A missing value is None."""
    return (
        (key, old.get(key), new.get(key)) for key in {**old, **new} if old.get(key) != new.get(key)
    )


def _differing_members(
    old: Iterable[str], new: Iterable[str]
) -> Iterator[tuple[str, str | None, str | None]]:
    """Yield (name, name, None) for each removed name, and (name, None, name) for each added one."""
    return _differing({name: name for name in old}, {name: name for name in new})


def _one_time_terms(catalog: Catalog) -> dict[KeyPath, Any]:
    """Return what each one-time purchase gives, by its path in the catalog.

    A change of these affects only later payments, because an earlier one keeps what it gave.
    """
    return {
        ("one_time", name, key): value
        for name, each in catalog.one_time.items()
        for key, value in (
            ("plan", each.plan),
            ("credits", dict(each.credits) or None),
            ("credits_from", iso(each.credits_from)),
            ("expires_after_days", each.expires_after_days),
        )
    }
