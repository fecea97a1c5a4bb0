"""Fetches the Stripe prices that sell the catalog's entries."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from urllib.parse import quote

from entitlements.billing.messages import Order
from entitlements.billing.orders import Wanted, new_items
from entitlements.billing.price_list import Price, PricesOf, prices_in
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.core.catalog import Catalog, Entry, Plan
from entitlements.errors import StripeNotFound
from entitlements.stripe_access.api import StripeApi

MOST_LOOKUP_KEYS = 10  # in one call to Stripe
_ACTIVE: Json = {"active": True, "expand": ["data.currency_options"]}


def live_prices(stripe: StripeApi, catalog: Catalog) -> PricesOf:
    """Make a lookup for one request. It fetches a plan's or add-on's prices on first use."""

    @cache
    def prices_of(entry: Entry) -> list[Price]:
        found = prices_in(catalog, _fetch(stripe, catalog.at(entry) or Plan()))
        return [each for each in found if each.entry == entry]

    return prices_of


def all_prices(stripe: StripeApi, catalog: Catalog) -> list[Price]:
    """Fetch the prices of the whole catalog, which usually takes one call."""
    type = None if catalog.one_time else "recurring"
    return list(prices_in(catalog, stripe.every("/v1/prices", type=type, **_ACTIVE)))


def line_items(runtime: BillingRuntime, order: Order) -> list[Json]:
    """Return the line items of a new subscription, with the plan's first.

    This is kept for programs written against version 0.1.0.
    """
    prices_of = live_prices(runtime.stripe, runtime.catalog)
    return as_line_items(new_items(order, prices_of, runtime.catalog))


def as_line_items(wanted: Wanted) -> list[Json]:
    """Turn the items into Checkout's line items. A metered price gets no quantity."""
    items: list[Json] = [
        {"price": each.price_id, "quantity": each.quantity} for each in wanted.items
    ]
    return [{name: value for name, value in each.items() if value is not None} for each in items]


def _fetch(stripe: StripeApi, plan: Plan) -> Iterator[Json]:
    keys = list(plan.lookup_keys)
    for start in range(0, len(keys), MOST_LOOKUP_KEYS):
        some = keys[start : start + MOST_LOOKUP_KEYS]
        yield from stripe.every("/v1/prices", lookup_keys=some, **_ACTIVE)
    for id in plan.prices:
        with suppress(StripeNotFound):  # a catalog can list the prices of both modes
            yield stripe.get(f"/v1/prices/{quote(id, safe='')}", expand=["currency_options"]).data
    for product in plan.products:
        yield from stripe.every("/v1/prices", product=product, **_ACTIVE)
