"""What a deployed stack says about its catalog and its organizations."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import boto3

from entitlements.core.catalog import Catalog, Plan, parse_catalog
from entitlements.core.resolution import Adjustment, Paid
from entitlements.errors import ConfigurationError, InvalidRequest
from entitlements.invocation import invoke, lambda_client
from entitlements.reads import inputs_of


class DeployedCatalog(NamedTuple):
    catalog: Catalog
    # If False, it has only plans, add-ons and quotas, and the organizations cannot be counted.
    is_complete: bool


class Group(NamedTuple):
    """Organizations with equal subscriptions and adjustments, which any catalog treats alike."""

    paid: Paid
    adjustments: list[Adjustment]
    now: int  # the stack's time when it counted them, in Unix seconds
    organizations: int


class PriceGroup(NamedTuple):
    """Organizations that have a running subscription to one price."""

    price_id: str
    lookup_key: str | None
    product: str | None
    organizations: int


class Census:
    """Queries a deployed stack. Each call raises an EntitlementsError if it gets no answer."""

    def __init__(self, session: boto3.Session, stack: str) -> None:
        self._client, self._stack = lambda_client(timeout=30, attempts=2, session=session), stack

    @cached_property
    def deployed_catalog(self) -> DeployedCatalog:
        """Fetch the stack's catalog file, or else its public list of plans, add-ons and quotas.

        That list is all that a stack before version 0.3.0 reports. It is also the fallback when a
        later version's file has keys that this version cannot parse.
        """
        with suppress(InvalidRequest, ConfigurationError):
            text = self.invoke("read", census="catalog")["text"]
            return DeployedCatalog(parse_catalog(text.encode(), "the deployed catalog"), True)
        shown = self.invoke("read", catalog=True)
        plans, addons = (
            {
                e["name"]: Plan(features=e["features"], limits=e["limits"], per_unit=e["per_unit"])
                for e in shown[part]
            }
            for part in ("plans", "addons")
        )
        return DeployedCatalog(Catalog(plans, addons, quotas=shown["quotas"]), False)

    def groups(self) -> list[Group]:
        return [
            Group(*inputs_of(row), now, row["organizations"]) for now, row in self._rows("answers")
        ]

    def price_groups(self) -> list[PriceGroup]:
        return [PriceGroup(**row) for _, row in self._rows("prices")]

    def invoke(self, function: str, **request: Any) -> Any:
        return invoke(self._client, f"{self._stack}-{function}", request)

    def _rows(self, of: str) -> Iterator[tuple[int, dict[str, Any]]]:
        after = None
        while True:
            page = self.invoke("read", census=of, after=after)
            yield from ((page["now"], row) for row in page["groups"])
            if (after := page["after"]) is None:
                return
