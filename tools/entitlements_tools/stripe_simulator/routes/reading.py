"""The simulator's routes for reading subscriptions, prices and products."""

from flask import Blueprint
from stripe import params as sdk
from stripe.params.product_catalog import TrialOfferListParams

from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import expanded
from entitlements_tools.stripe_simulator.objects import Json, embedded, items_of
from entitlements_tools.stripe_simulator.protocol import (
    PAGING,
    BadParameter,
    matches,
    missing,
    page,
    takes,
)

MOST_LOOKUP_KEYS = 10


def reading_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    def find(id: str) -> Json:
        if found := stripe.subscriptions.get(id) or stripe.unlisted.get(id):
            return found
        raise missing("subscription", id)

    @api.get("/v1/subscriptions/<id>")
    @takes(sdk.SubscriptionRetrieveParams, "expand")
    def subscription(params: Json, id: str) -> Json:
        found = embedded(find(id))
        return expanded(stripe, found) if "discounts" in params.get("expand", ()) else found

    @api.get("/v1/subscriptions")
    @takes(sdk.SubscriptionListParams, f"customer price status {PAGING}")
    def subscriptions(params: Json) -> Json:
        if "customer" in params and params["customer"] not in stripe.customers:
            raise missing("customer", params["customer"], "customer")
        found = [each for each in list(stripe.subscriptions.values()) if _is_listed(each, params)]
        found.sort(key=lambda each: each["created"])
        listed = page(found[::-1], params)
        return listed | {"data": [embedded(each) for each in listed["data"]]}

    @api.get("/v1/subscription_items")
    @takes(sdk.SubscriptionItemListParams, f"expand {PAGING}", required="subscription")
    def items(params: Json) -> Json:
        found = find(params["subscription"])["items"]["data"]
        if "data.discounts" in params.get("expand", ()):
            found = [expanded(stripe, each) for each in found]
        return page(found, params)

    @api.get("/v1/product_catalog/trial_offers")
    @takes(TrialOfferListParams, PAGING)
    def trial_offers(params: Json) -> Json:
        return page(stripe.trial_offers, params)

    @api.get("/v1/prices")
    @takes(sdk.PriceListParams, f"active expand lookup_keys product type {PAGING}")
    def prices(params: Json) -> Json:
        keys = params.get("lookup_keys", [])
        if len(keys) > MOST_LOOKUP_KEYS:
            raise BadParameter("lookup_keys", "parameter_invalid_array", "takes at most 10")
        found = [
            each
            for each in stripe.prices
            if each["active"] == params.get("active", True)
            and matches(each, params, "product", "type")
            and (not keys or each["lookup_key"] in keys)
        ]
        expands = "data.currency_options" in params.get("expand", [])
        return page([_as_sent(each, with_options=expands) for each in found], params)

    @api.get("/v1/prices/<id>")
    @takes(sdk.PriceRetrieveParams, "expand")
    def price(params: Json, id: str) -> Json:
        if found := stripe.price(id):
            return _as_sent(found, with_options="currency_options" in params.get("expand", []))
        raise missing("price", id)

    def products() -> dict[str, Json]:
        ids = sorted(stripe.products | {price["product"] for price in stripe.prices})
        names = {id: stripe.product_names.get(id, id.removeprefix("prod_sim_")) for id in ids}
        return {
            id: objects.product(id, name)
            | {"active": id not in stripe.archived_products, "tax_code": stripe.tax_codes.get(id)}
            for id, name in names.items()
        }

    @api.get("/v1/products")
    @takes(sdk.ProductListParams, PAGING)
    def product_list(params: Json) -> Json:
        return page(list(products().values()), params)

    @api.get("/v1/products/<id>")
    @takes(sdk.ProductRetrieveParams)
    def product(params: Json, id: str) -> Json:
        if found := products().get(id):
            return found
        raise missing("product", id)


def _as_sent(price: Json, *, with_options: bool) -> Json:
    """Return the price as Stripe sends it: without its other currencies, unless expanded."""
    return {key: each for key, each in price.items() if with_options or key != "currency_options"}


def _is_listed(subscription: Json, params: Json) -> bool:
    status, wanted = subscription["status"], params.get("status")
    prices = (item["price"]["id"] for item in items_of(subscription))
    return (
        matches(subscription, params, "customer")
        and (wanted in ("all", status) if wanted else status != "canceled")
        and ("price" not in params or params["price"] in prices)
        and ("customer" in params or not subscription.get("test_clock"))
    )
