"""From the names in an order to the Stripe prices that sell them."""

from collections.abc import Iterator
from contextlib import suppress

from entitlements.billing.messages import Interval, Order
from entitlements.billing.orders import ordered
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.core.catalog import Catalog, Entry, Plan
from entitlements.errors import InvalidRequest, StripeNotFound

MOST_LOOKUP_KEYS = 10  # in one call to Stripe


def line_items(runtime: BillingRuntime, order: Order) -> list[Json]:
    """The plan's item comes first. A metered price gets no quantity."""
    items = []
    for entry, plan, quantity in ordered(runtime.catalog, order):
        price = _price(runtime, entry, plan, order.interval)
        is_metered = price["recurring"].get("usage_type") == "metered"
        if is_metered and quantity > 1:
            raise InvalidRequest(f"{entry} has a metered price, which takes no quantity.")
        items.append({"price": price["id"]} | ({} if is_metered else {"quantity": quantity}))
    return items


def _price(runtime: BillingRuntime, entry: Entry, plan: Plan, interval: Interval) -> Json:
    """A price that the catalog names comes before one that only has the right product."""
    for candidates in (_named(runtime, plan), _of_products(runtime, plan)):
        found = {p["id"]: p for p in candidates if _sells(runtime.catalog, p, entry, interval)}
        if len(found) == 1:
            return found.popitem()[1]
        if found:
            names = ", ".join(sorted(p.get("lookup_key") or p["id"] for p in found.values()))
            raise InvalidRequest(
                f"{entry} has several active {interval}ly prices: {names}. In the catalog, keep "
                "only the one to sell under `lookup_keys` or `prices`, and list the others' "
                "product under `products`. A price that is sold on top belongs in an add-on."
            )
    raise InvalidRequest(
        f"{entry} has no active {interval}ly price in Stripe. Create one, and put its lookup key "
        f"under `lookup_keys`, or its id under `prices`, of [{entry}] in the catalog."
    )


def _named(runtime: BillingRuntime, plan: Plan) -> Iterator[Json]:
    keys = list(plan.lookup_keys)
    for start in range(0, len(keys), MOST_LOOKUP_KEYS):
        some = keys[start : start + MOST_LOOKUP_KEYS]
        yield from runtime.stripe.every("/v1/prices", lookup_keys=some, active=True)
    for price_id in plan.prices:
        with suppress(StripeNotFound):  # a catalog can list the prices of both modes
            yield runtime.stripe.retrieve("prices", price_id).data


def _of_products(runtime: BillingRuntime, plan: Plan) -> Iterator[Json]:
    for product in plan.products:
        yield from runtime.stripe.every("/v1/prices", product=product, active=True)


def _sells(catalog: Catalog, price: Json, entry: Entry, interval: Interval) -> bool:
    recurring = price.get("recurring") or {}
    return (
        price["active"]
        and (recurring.get("interval"), recurring.get("interval_count", 1)) == (interval, 1)
        and catalog.entry_for(price["id"], price.get("lookup_key"), price["product"]) == entry
    )
