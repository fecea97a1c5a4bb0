"""The simulator's subscriptions, prices and products."""

from flask import Blueprint
from stripe import params as sdk

from entitlements_tools.simulator.account import SimulatedStripe
from entitlements_tools.simulator.objects import Json, embedded
from entitlements_tools.simulator.protocol import (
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
    @takes(sdk.SubscriptionRetrieveParams)
    def subscription(params: Json, id: str) -> Json:
        return embedded(find(id))

    @api.get("/v1/subscriptions")
    @takes(sdk.SubscriptionListParams, f"customer price status {PAGING}")
    def subscriptions(params: Json) -> Json:
        found = [each for each in list(stripe.subscriptions.values()) if _is_listed(each, params)]
        found.sort(key=lambda each: each["created"])
        listed = page(found[::-1], params)
        return listed | {"data": [embedded(each) for each in listed["data"]]}

    @api.get("/v1/subscription_items")
    @takes(sdk.SubscriptionItemListParams, PAGING, required="subscription")
    def items(params: Json) -> Json:
        return page(find(params["subscription"])["items"]["data"], params)

    @api.get("/v1/prices")
    @takes(sdk.PriceListParams, f"active lookup_keys product type {PAGING}")
    def prices(params: Json) -> Json:
        keys = params.get("lookup_keys", {}).values()
        if len(keys) > MOST_LOOKUP_KEYS:
            raise BadParameter("lookup_keys", "parameter_invalid_array", "takes at most 10")
        found = [
            each
            for each in stripe.prices
            if each["active"] == (params.get("active", "true") == "true")
            and matches(each, params, "product", "type")
            and (not keys or each["lookup_key"] in keys)
        ]
        return page(found, params)

    @api.get("/v1/prices/<id>")
    @takes(sdk.PriceRetrieveParams)
    def price(params: Json, id: str) -> Json:
        if found := stripe.price(id):
            return found
        raise missing("price", id)

    def products() -> dict[str, Json]:
        ids = sorted(stripe.products | {price["product"] for price in stripe.prices})
        names = {id: stripe.product_names.get(id, id.removeprefix("prod_sim_")) for id in ids}
        return {id: {"id": id, "object": "product", "name": name} for id, name in names.items()}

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


def _is_listed(subscription: Json, params: Json) -> bool:
    status, wanted = subscription["status"], params.get("status")
    prices = (item["price"]["id"] for item in subscription["items"]["data"])
    return (
        matches(subscription, params, "customer")
        and (wanted in ("all", status) if wanted else status != "canceled")
        and ("price" not in params or params["price"] in prices)
        and ("customer" in params or not subscription.get("test_clock"))
    )
