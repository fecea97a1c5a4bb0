"""The plans, their order, and which of Stripe's prices buy each."""

import tomllib
from typing import Annotated, Any

from pydantic import Field, ValidationError

from entitlements.core.text import decode
from entitlements.core.validation import ClosedModel, describe
from entitlements.errors import ConfigurationError, UnknownPlan

FREE = "free"

# A space at either end would never match, and nobody would see why.
Name = Annotated[str, Field(strict=True, max_length=255, pattern=r"^[^\s\x00]([^\x00]*\S)?$")]
Limit = Annotated[int, Field(strict=True)]


class Plan(ClosedModel):
    prices: list[Name] = Field(default_factory=list)
    lookup_keys: list[Name] = Field(default_factory=list)
    products: list[Name] = Field(default_factory=list)
    features: list[Name] = Field(default_factory=list)
    limits: dict[Name, Limit] = Field(default_factory=dict)


class _File(ClosedModel):
    plans: dict[Name, Plan] = Field(default_factory=dict)


class Catalog:
    def __init__(self, plans: dict[str, Plan]) -> None:
        if FREE not in plans:
            raise ValueError(
                "[plans.free] is missing; organizations without a subscription need it"
            )
        if next(iter(plans)) != FREE:
            raise ValueError("[plans.free] must come first: plans go from lowest to highest")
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
        document: dict[str, Any] = tomllib.loads(decode(raw))
        return Catalog(_File.model_validate(document).plans)
    except ValidationError as error:
        raise ConfigurationError(f"{source}: {describe(error, 'catalog')}") from None
    except ValueError as error:
        raise ConfigurationError(f"{source}: {error}") from None


def _index(plans: dict[str, Plan], key: str) -> dict[str | None, str]:
    owners: dict[str | None, str] = {}
    for name, plan in plans.items():
        for value in getattr(plan, key):
            if owners.setdefault(value, name) != name:
                raise ValueError(
                    f"{value!r} is in both plans.{owners[value]}.{key} and plans.{name}.{key}; "
                    "keep it in one"
                )
    return owners
