"""The plans in their order, the add-ons, what is sold once, and which prices buy each."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from pydantic_core import ValidationError

from entitlements.core.catalog_format import FILE, UNLIMITED
from entitlements.core.checkout_options import refused_options
from entitlements.core.problems import describe
from entitlements.core.toml_lines import line_of
from entitlements.core.toml_text import decode_toml, parse_toml
from entitlements.errors import ConfigurationError, UnknownPlan

FREE = "free"

Section = Literal["plans", "addons", "ignore"]
PausedCollection = Literal["keep", "end"]
Downgrades = Literal["now", "period_end"]


class _Mistake(ValueError):
    def __init__(self, message: str, *path: str) -> None:
        super().__init__(message)
        self.path = path


class Plan(NamedTuple):
    """A plan or an add-on. For `[ignore]`, only the first three fields are set."""

    prices: Sequence[str] = []
    lookup_keys: Sequence[str] = []
    products: Sequence[str] = []
    features: Sequence[str] = []
    limits: Mapping[str, int] = {}
    per_unit: Mapping[str, int] = {}
    renamed_from: Sequence[str] = []
    title: str | None = None
    description: str | None = None
    for_sale: bool = True
    max_quantity: int | None = None

    @property
    def has_prices(self) -> bool:
        return bool(self.prices or self.lookup_keys or self.products)

    @property
    def is_for_sale(self) -> bool:
        return self.for_sale and self.has_prices


class OneTime(NamedTuple):
    """What a one-time payment buys: a plan, or a pack of credits."""

    sold_as: Plan  # only its prices, title, description and rules of sale are set
    plan: str | None = None
    credits: Mapping[str, int] = {}
    credits_from: int | None = None  # in Unix seconds
    expires_after_days: int | None = None


class AccessRules(NamedTuple):
    past_due_grace_days: int | None = None  # with None, for as long as Stripe says past_due
    paused_collection: PausedCollection = "keep"


class Entry(NamedTuple):
    """The place of a plan, an add-on, a one-time purchase or [ignore] in the catalog."""

    section: Section | Literal["one_time"]
    name: str = ""

    def __str__(self) -> str:
        return f"{self.section}.{self.name}" if self.name else self.section


class _Index:
    """Finds the entry of a price: by its id, or else by its lookup key, or else by its product."""

    def __init__(self, entries: Sequence[tuple[Entry, Plan]]) -> None:
        self._by_price = _owners(entries, "prices")
        self._by_lookup_key = _owners(entries, "lookup_keys")
        self._by_product = _owners(entries, "products")

    def find(self, price_id: str, lookup_key: str | None, product: str | None) -> Entry | None:
        return (
            self._by_price.get(price_id)
            or self._by_lookup_key.get(lookup_key)
            or self._by_product.get(product)
        )


class Catalog:
    def __init__(
        self,
        plans: dict[str, Plan],
        addons: dict[str, Plan] | None = None,
        ignore: Plan | None = None,
        access: AccessRules | None = None,
        quotas: dict[str, str] | None = None,
        checkout: dict[str, Any] | None = None,
        downgrades: Downgrades = "now",
        one_time: dict[str, OneTime] | None = None,
    ) -> None:
        if FREE not in plans:
            raise ValueError(
                "[plans.free] is missing; organizations without a subscription need it"
            )
        if next(iter(plans)) != FREE:
            message = "[plans.free] must come first: plans go from lowest to highest"
            raise _Mistake(message, "plans", FREE)
        self.plans = plans
        self.addons, self.ignore = addons or {}, ignore or Plan()
        self.access, self.quotas = access or AccessRules(), quotas or {}
        self.downgrades, self.one_time = downgrades, one_time or {}
        self._ranks = {name: rank for rank, name in enumerate(plans)}
        # One product can have both recurring and one-time prices, so each kind has its own index.
        self._recurring = _Index(list(self.entries()))
        self._once = _Index([*self.one_time_entries(), (Entry("ignore"), self.ignore)])
        for key in ("prices", "lookup_keys"):
            _owners([*self.entries(), *self.one_time_entries()], key)
        self._new_names = self._index_names()

        sold = [*plans.values(), *self.addons.values()]
        self.features = list(dict.fromkeys(name for each in sold for name in each.features))
        self.limits = list(
            dict.fromkeys(n for each in sold for n in (*each.limits, *each.per_unit))
        )
        for name in self.quotas.keys() - set(self.limits):
            raise _Mistake(f"quotas.{name}: no plan or add-on has this limit", "quotas", name)
        for name, each in self.one_time.items():
            self._check_one_time(name, each)
        self.checkout = checkout or {}  # Stripe's own parameters for a Checkout Session
        for path, why in refused_options(self.checkout):
            raise _Mistake(f"checkout.{path}: {why}", "checkout", *path.split("."))

    def entries(self) -> Iterator[tuple[Entry, Plan]]:
        """Yield every entry that an item of a subscription can match."""
        yield from ((Entry("plans", name), each) for name, each in self.plans.items())
        yield from ((Entry("addons", name), each) for name, each in self.addons.items())
        yield Entry("ignore"), self.ignore

    def one_time_entries(self) -> list[tuple[Entry, Plan]]:
        return [(Entry("one_time", name), each.sold_as) for name, each in self.one_time.items()]

    def all_entries(self) -> list[tuple[Entry, Plan]]:
        return [*self.entries(), *self.one_time_entries()]

    def for_sale(self) -> list[Entry]:
        return [e for e, plan in self.all_entries() if e.section != "ignore" and plan.is_for_sale]

    def at(self, entry: Entry) -> Plan | None:
        if entry.section == "one_time":
            return dict(self.one_time_entries()).get(entry)
        return (self.plans if entry.section == "plans" else self.addons).get(entry.name)

    def entry_for(self, price_id: str, lookup_key: str | None, product: str | None) -> Entry | None:
        return self._recurring.find(price_id, lookup_key, product)

    def one_time_entry_for(
        self, price_id: str, lookup_key: str | None, product: str | None
    ) -> Entry | None:
        return self._once.find(price_id, lookup_key, product)

    def plan_for(self, price_id: str, lookup_key: str | None, product: str | None) -> str | None:
        """Return the name of the plan that a price gives, if it gives one."""
        entry = self.entry_for(price_id, lookup_key, product)
        return entry.name if entry and entry.section == "plans" else None

    def current_name(self, name: str) -> str:
        """Return today's name of a plan or add-on that may have been stored under a former one."""
        return self._new_names.get(name, name)

    def has_plan(self, name: str) -> bool:
        return self.current_name(name) in self.plans

    def rank(self, plan: str) -> int:
        try:
            return self._ranks[self.current_name(plan)]
        except KeyError:
            raise UnknownPlan(
                f"Plan {plan!r} is in use but not in the catalog. Put [plans.{plan}] back."
            ) from None

    def as_json(self) -> dict[str, Any]:
        """Return the catalog as a pricing page needs it."""

        def offer(name: str, plan: Plan) -> dict[str, Any]:
            return {
                "name": name,
                "features": list(plan.features),
                "limits": dict(plan.limits),
                "unlimited": [limit for limit, value in plan.limits.items() if value == UNLIMITED],
                "per_unit": dict(plan.per_unit),
                "title": plan.title,
                "description": plan.description,
                "for_sale": plan.is_for_sale,
            }

        def one_time_offer(name: str, each: OneTime) -> dict[str, Any]:
            return {
                "name": name,
                "plan": each.plan,
                "credits": dict(each.credits),
                "expires_after_days": each.expires_after_days,
                "title": each.sold_as.title,
                "description": each.sold_as.description,
                "for_sale": each.sold_as.is_for_sale,
            }

        return {
            "plans": [offer(name, each) for name, each in self.plans.items()],
            "addons": [offer(name, each) for name, each in self.addons.items()],
            "one_time": [one_time_offer(name, each) for name, each in self.one_time.items()],
            "quotas": dict(self.quotas),
        }

    def _check_one_time(self, name: str, each: OneTime) -> None:
        def mistake(problem: str, *keys: str) -> _Mistake:
            place = ("one_time", name, *keys)
            return _Mistake(f"{'.'.join(place)}: {problem}", *place)

        if name in self.plans or name in self.addons:
            raise mistake("a plan or an add-on has this name too")
        if bool(each.plan) == bool(each.credits):
            raise mistake("give it either `plan` or `credits`")
        if each.plan and (each.plan == FREE or each.plan not in self.plans):
            names = ", ".join(list(self.plans)[1:]) or "none"
            raise mistake(f"should be a plan above free. The catalog has: {names}", "plan")
        for key in ("credits_from", "expires_after_days") if each.plan else ():
            if getattr(each, key) is not None:
                raise mistake("is only for credits; a bought plan is for good", key)
        for quota in each.credits.keys() - self.quotas.keys():
            raise mistake("is not listed under [quotas]", "credits", quota)
        if each.credits and each.credits_from is None:
            raise mistake(
                "needs `credits_from`. Earlier payments give no credits, because your own code has "
                f"delivered those. To start today, add: credits_from = {datetime.now(UTC).date()}"
            )

    def _index_names(self) -> dict[str, str]:
        """Map each former name to today's. Raise if a name stands for two plans or add-ons."""
        for name in self.plans.keys() & self.addons.keys():
            raise _Mistake(f"addons.{name}: a plan has this name too", "addons", name)
        new_names: dict[str, str] = {}
        for entry, plan in self.entries():
            for former in plan.renamed_from:
                is_taken = former in self.plans or former in self.addons
                if is_taken or new_names.setdefault(former, entry.name) != entry.name:
                    message = f"{entry}.renamed_from: {former!r} also names another plan or add-on"
                    raise _Mistake(message, *entry, "renamed_from")
        return new_names


def _owners(entries: Sequence[tuple[Entry, Plan]], key: str) -> dict[str | None, Entry]:
    owners: dict[str | None, Entry] = {}
    for entry, plan in entries:
        for value in getattr(plan, key):
            if owners.setdefault(value, entry) != entry:
                message = f"{value!r} is in both {owners[value]}.{key} and {entry}.{key}"
                raise _Mistake(f"{message}; keep it in one", *filter(None, entry), key)
    return owners


def _one_time(table: dict[str, Any]) -> OneTime:
    gives = {key: table.pop(key) for key in OneTime._fields if key in table}
    return OneTime(Plan(**table), **gives)


def parse_catalog(raw: bytes, source: str) -> Catalog:
    """Read a catalog. An error names `source` and the place in it."""
    try:
        text = decode_toml(raw)
        file = FILE.validate_python(parse_toml(text))
        return Catalog(
            {name: Plan(**table) for name, table in file.get("plans", {}).items()},
            {name: Plan(**table) for name, table in file.get("addons", {}).items()},
            Plan(**file.get("ignore", {})),
            AccessRules(**file.get("access", {})),
            file.get("quotas"),
            file.get("checkout"),
            **file.get("billing", {}),
            one_time={name: _one_time(table) for name, table in file.get("one_time", {}).items()},
        )
    except ValidationError as error:
        problem, path = describe(error, "catalog"), error.errors()[0]["loc"]
        if error.errors()[0]["type"] == "string_pattern_mismatch":
            problem += " (a name cannot be empty, or begin or end with a space)"
    except _Mistake as mistake:
        problem, path = str(mistake), mistake.path
    except ValueError as error:
        raise ConfigurationError(f"{source}: {error}") from None
    line = line_of(text, path)
    raise ConfigurationError(f"{source}: {f'line {line}: ' if line else ''}{problem}")
