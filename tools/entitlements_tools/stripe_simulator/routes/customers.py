"""The simulator's customers."""

import math

from flask import Blueprint
from stripe import params as sdk

from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, new_id
from entitlements_tools.stripe_simulator.protocol import (
    PAGING,
    Refusal,
    matches,
    missing,
    page,
    takes,
)


def customer_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    @api.post("/v1/customers")
    @takes(sdk.CustomerCreateParams, "email metadata test_clock")
    def create_customer(params: Json) -> Json:
        if "test_clock" in params and params["test_clock"] not in stripe.test_clocks:
            raise missing("test clock", params["test_clock"], "test_clock")
        return stripe.add_customer(new_id("cus"), **params)

    @api.get("/v1/customers")
    @takes(sdk.CustomerListParams, f"created.gte created.lte email {PAGING}")
    def customers(params: Json) -> Json:
        span = params.get("created", {})
        found = [
            each
            for each in list(stripe.customers.values())
            if not each.get("deleted")
            and matches(each, params, "email")
            and span.get("gte", 0) <= each["created"] <= span.get("lte", math.inf)
        ]
        return page(found[::-1], params)

    @api.get("/v1/customers/<id>")
    @takes(sdk.CustomerRetrieveParams)
    def customer(params: Json, id: str) -> Json:
        if stripe.refuses_real_customers and not objects.is_simulated(id):
            raise Refusal(400, "This customer may be a real one.", "customer_may_be_real")
        return stripe.customers.get(id) or find_customer(stripe, id)

    @api.post("/v1/customers/<id>")
    @takes(sdk.CustomerUpdateParams, "email invoice_settings.default_payment_method")
    def update_customer(params: Json, id: str) -> Json:
        stripe.customers[id] = find_customer(stripe, id) | params
        return stripe.customers[id]

    @api.delete("/v1/customers/<id>")
    @takes(sdk.CustomerDeleteParams)
    def delete(params: Json, id: str) -> Json:
        delete_customer(stripe, find_customer(stripe, id)["id"])
        return stripe.customers[id]


def delete_customer(stripe: SimulatedStripe, id: str) -> None:
    """Delete the customer, which cancels its subscriptions."""
    with stripe.lock:
        events = [
            stripe.put(each | {"status": "canceled"}, stripe.tick())
            for each in list(stripe.subscriptions.values())
            if each["customer"] == id and not objects.has_ended(each)
        ]
        stripe.customers[id] = {"id": id, "object": "customer", "deleted": True}
    stripe.publish(events)


def find_customer(stripe: SimulatedStripe, id: str, param: str = "") -> Json:
    if id not in stripe.customers or stripe.customers[id].get("deleted"):
        raise missing("customer", id, param)
    return stripe.customers[id]
