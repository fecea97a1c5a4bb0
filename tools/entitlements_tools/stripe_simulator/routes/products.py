"""The simulator's routes for making products, prices, coupons and tax rates."""

from flask import Blueprint
from stripe import params as sdk
from stripe.params.tax import SettingsRetrieveParams

from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, items_of, new_id
from entitlements_tools.stripe_simulator.protocol import Refusal, found_in, missing, takes


def product_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    def check_product(id: str, param: str = "") -> None:
        if id not in stripe.products | {each["product"] for each in stripe.prices}:
            raise missing("product", id, param)

    def change_price(price: Json, fields: Json) -> None:
        """Update the price, and its copies in the items of subscriptions and schedules."""
        phases = [phase for each in list(stripe.schedules.values()) for phase in each["phases"]]
        owners = [
            *(items_of(s) for s in list(stripe.subscriptions.values())),
            *(p["items"] for p in phases),
        ]
        for each in [price, *(item["price"] for items in owners for item in items)]:
            if each["id"] == price["id"]:
                each.update(fields)
        stripe.made_by_hand.append(price["id"])
        stripe.on_change()

    @api.post("/v1/products")
    @takes(sdk.ProductCreateParams, required="name")
    def create_product(params: Json) -> Json:
        id = new_id("prod")
        stripe.products.add(id)
        stripe.product_names[id] = params["name"]
        return objects.product(id, params["name"])

    @api.post("/v1/products/<id>")
    @takes(sdk.ProductUpdateParams, required="active")
    def update_product(params: Json, id: str) -> Json:
        check_product(id)
        archived = stripe.archived_products
        (archived.discard if params["active"] else archived.add)(id)
        return objects.product(id, stripe.product_names.get(id, id)) | params

    @api.post("/v1/prices")
    @takes(
        sdk.PriceCreateParams,
        "currency_options lookup_key transfer_lookup_key transform_quantity recurring",
        required="currency product unit_amount",
    )
    def create_price(params: Json) -> Json:
        check_product(params["product"], "product")
        key = params.get("lookup_key")
        for old in [each for each in stripe.prices if key and each["lookup_key"] == key]:
            if not params.get("transfer_lookup_key"):
                raise Refusal(400, "Another price has this lookup key.", param="lookup_key")
            change_price(old, {"lookup_key": None})
        params.pop("transfer_lookup_key", None)
        usual = objects.price(key, id=new_id("price"))
        price = objects.as_one_time(usual) | params
        if "recurring" in params:
            price = usual | params | {"recurring": usual["recurring"] | params["recurring"]}
        if "currency_options" in price:
            price["currency_options"][price["currency"]] = {"unit_amount": price["unit_amount"]}
        stripe.prices.append(price)
        change_price(price, {})
        return price

    @api.post("/v1/prices/<id>")
    @takes(sdk.PriceUpdateParams, required="active")
    def update_price(params: Json, id: str) -> Json:
        price = stripe.price(id)
        if price is None:
            raise missing("price", id)
        change_price(price, params)
        return price

    @api.post("/v1/coupons")
    @takes(sdk.CouponCreateParams, "duration_in_months", required="duration percent_off")
    def create_coupon(params: Json) -> Json:
        if params["duration"] == "once":
            raise Refusal(400, "The simulator has no coupons that apply once.", param="duration")
        id = new_id("coupon")
        stripe.coupons[id] = {"id": id, "object": "coupon", **params}
        return stripe.coupons[id]

    @api.delete("/v1/coupons/<id>")
    @takes(sdk.CouponDeleteParams)
    def delete_coupon(params: Json, id: str) -> Json:
        """Answer that the coupon is deleted, but keep it, because its discounts continue."""
        return found_in(stripe.coupons, "coupon", id) | {"deleted": True}

    @api.post("/v1/tax_rates")
    @takes(sdk.TaxRateCreateParams, required="display_name inclusive percentage")
    def create_tax_rate(params: Json) -> Json:
        if params["inclusive"]:
            raise Refusal(400, "The simulator only adds tax on top.", param="inclusive")
        id = new_id("txr")
        stripe.tax_rates[id] = {"id": id, "object": "tax_rate", "active": True, **params}
        return stripe.tax_rates[id]

    @api.post("/v1/tax_rates/<id>")
    @takes(sdk.TaxRateUpdateParams, required="active")
    def update_tax_rate(params: Json, id: str) -> Json:
        found_in(stripe.tax_rates, "tax rate", id).update(params)
        return stripe.tax_rates[id]

    @api.get("/v1/tax/settings")
    @takes(SettingsRetrieveParams)
    def tax_settings(params: Json) -> Json:
        status = "active" if stripe.has_stripe_tax else "pending"
        return {"object": "tax.settings", "livemode": False, "status": status}
