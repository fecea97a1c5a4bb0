"""The plans, their order, and which of Stripe's prices buy each."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pydantic_core import SchemaValidator, ValidationError, core_schema

from entitlements.core.problems import describe
from entitlements.core.text import decode
from entitlements.core.toml_lines import line_of
from entitlements.errors import ConfigurationError, UnknownPlan

FREE = "free"


class _Mistake(ValueError):
    def __init__(self, message: str, *path: str) -> None:
        super().__init__(message)
        self.path = path


class Plan(NamedTuple):
    prices: Sequence[str] = []
    lookup_keys: Sequence[str] = []
    products: Sequence[str] = []
    features: Sequence[str] = []
    limits: Mapping[str, int] = {}


def _table(**keys: core_schema.CoreSchema) -> core_schema.CoreSchema:
    fields = {
        key: core_schema.typed_dict_field(value, required=False) for key, value in keys.items()
    }
    return core_schema.typed_dict_schema(fields, extra_behavior="forbid")


# A space at either end would never match, and nobody would see why.
_NAME = core_schema.str_schema(strict=True, max_length=255, pattern=r"^[^\s\x00]([^\x00]*\S)?$")
_NAMES = core_schema.list_schema(_NAME)
_LIMITS = core_schema.dict_schema(_NAME, core_schema.int_schema(strict=True))
_PLAN = _table(prices=_NAMES, lookup_keys=_NAMES, products=_NAMES, features=_NAMES, limits=_LIMITS)
_FILE = SchemaValidator(_table(plans=core_schema.dict_schema(_NAME, _PLAN)))


class Catalog:
    def __init__(self, plans: dict[str, Plan]) -> None:
        if FREE not in plans:
            raise ValueError(
                "[plans.free] is missing; organizations without a subscription need it"
            )
        if next(iter(plans)) != FREE:
            message = "[plans.free] must come first: plans go from lowest to highest"
            raise _Mistake(message, "plans", FREE)
        self.plans = plans
        self._ranks = {name: rank for rank, name in enumerate(plans)}
        self._by_price = _index(plans, "prices")
        self._by_lookup_key = _index(plans, "lookup_keys")
        self._by_product = _index(plans, "products")

    def plan_for(self, price_id: str, lookup_key: str | None, product: str | None) -> str | None:
        return (
            self._by_price.get(price_id)
            or self._by_lookup_key.get(lookup_key)
            or self._by_product.get(product)
        )

    def rank(self, plan: str) -> int:
        try:
            return self._ranks[plan]
        except KeyError:
            raise UnknownPlan(
                f"Plan {plan!r} is in use but not in the catalog. Put [plans.{plan}] back."
            ) from None


def parse_catalog(raw: bytes, source: str) -> Catalog:
    """Read a catalog. An error names `source` and the place in it."""
    try:
        text = decode(raw)
        tables = _FILE.validate_python(tomllib.loads(text)).get("plans", {})
        return Catalog({name: Plan(**table) for name, table in tables.items()})
    except ValidationError as error:
        problem, path = describe(error, "catalog"), error.errors()[0]["loc"]
    except _Mistake as mistake:
        problem, path = str(mistake), mistake.path
    except ValueError as error:
        raise ConfigurationError(f"{source}: {error}") from None
    line = line_of(text, path)
    raise ConfigurationError(f"{source}: {f'line {line}: ' if line else ''}{problem}")


def _index(plans: dict[str, Plan], key: str) -> dict[str | None, str]:
    owners: dict[str | None, str] = {}
    for name, plan in plans.items():
        for value in getattr(plan, key):
            if owners.setdefault(value, name) != name:
                raise _Mistake(
                    f"{value!r} is in both plans.{owners[value]}.{key} and plans.{name}.{key}; "
                    "keep it in one",
                    *("plans", name, key),
                )
    return owners
