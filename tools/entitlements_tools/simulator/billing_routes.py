"""The simulator's customers, Checkout sessions and portal sessions."""

import math

from flask import Blueprint, request
from stripe import params as sdk
from stripe.params import billing_portal, checkout

from entitlements_tools.simulator import objects
from entitlements_tools.simulator.account import SimulatedStripe
from entitlements_tools.simulator.objects import DAY, Json, new_id
from entitlements_tools.simulator.protocol import PAGING, Refusal, matches, missing, page, takes


def billing_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    _customer_routes(api, stripe)
    _checkout_routes(api, stripe)

    @api.post("/v1/billing_portal/sessions")
    @takes(
        billing_portal.SessionCreateParams,
        "return_url flow_data.type flow_data.after_completion.type "
        "flow_data.after_completion.redirect flow_data.subscription_update_confirm.items "
        "flow_data.subscription_update_confirm.subscription",
        required="customer",
    )
    def create_portal_session(params: Json) -> Json:
        _customer(stripe, params["customer"], "customer")
        id, flow = new_id("bps"), params.get("flow_data")
        stripe.portal_sessions[id] = {
            "id": id,
            "object": "billing_portal.session",
            "customer": params["customer"],
            "flow": flow and _checked_flow(stripe, flow, params["customer"]),
            "return_url": params.get("return_url"),
            "url": f"{request.host_url}manage/{id}",
        }
        return stripe.portal_sessions[id]


def _customer_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    @api.post("/v1/customers")
    @takes(sdk.CustomerCreateParams, "email metadata")
    def create_customer(params: Json) -> Json:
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
            and float(span.get("gte", 0)) <= each["created"] <= float(span.get("lte", math.inf))
        ]
        return page(found[::-1], params)

    @api.get("/v1/customers/<id>")
    @takes(sdk.CustomerRetrieveParams)
    def customer(params: Json, id: str) -> Json:
        if stripe.refuses_real_customers and not objects.is_simulated(id):
            raise Refusal(400, "This customer may be a real one.", "customer_may_be_real")
        return stripe.customers.get(id) or _customer(stripe, id)

    @api.post("/v1/customers/<id>")
    @takes(sdk.CustomerUpdateParams, "email")
    def update_customer(params: Json, id: str) -> Json:
        stripe.customers[id] = _customer(stripe, id) | params
        return stripe.customers[id]


def _checkout_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    def find(id: str) -> Json:
        if id not in stripe.sessions:
            raise missing("checkout session", id)
        return stripe.sessions[id]

    @api.post("/v1/checkout/sessions")
    @takes(
        checkout.SessionCreateParams,
        "cancel_url client_reference_id metadata line_items.quantity "
        "subscription_data.trial_period_days",
        required="mode customer line_items.price success_url",
    )
    def create_session(params: Json) -> Json:
        if params["mode"] != "subscription":
            raise Refusal(400, "The simulator sells only subscriptions.", param="mode")
        _customer(stripe, params["customer"], "customer")
        items = [_line_item(stripe, each, "line_items") for each in params["line_items"].values()]
        if len({each["price"]["recurring"]["interval"] for each in items}) > 1:
            raise Refusal(400, "One session cannot mix intervals.", param="line_items")
        id, now = new_id("cs"), stripe.now()
        trial_days = params.get("subscription_data", {}).get("trial_period_days", 0)
        stripe.carts[id] = {"items": items, "trial_days": int(trial_days)}
        given = ("mode", "customer", "client_reference_id", "success_url", "cancel_url")
        stripe.sessions[id] = {name: params.get(name) for name in given} | {
            "id": id,
            "object": "checkout.session",
            "created": now,
            "expires_at": now + DAY,
            "metadata": params.get("metadata", {}),
            "payment_status": "unpaid",
            "status": "open",
            "subscription": None,
            "url": f"{request.host_url}pay/{id}",
        }
        return stripe.sessions[id]

    @api.get("/v1/checkout/sessions")
    @takes(checkout.SessionListParams, f"customer status subscription {PAGING}")
    def sessions(params: Json) -> Json:
        newest_first = list(stripe.sessions.values())[::-1]
        fields = ("customer", "status", "subscription")
        return page([each for each in newest_first if matches(each, params, *fields)], params)

    @api.get("/v1/checkout/sessions/<id>")
    @takes(checkout.SessionRetrieveParams)
    def session(params: Json, id: str) -> Json:
        return find(id)

    @api.post("/v1/checkout/sessions/<id>/expire")
    @takes(checkout.SessionExpireParams)
    def expire_session(params: Json, id: str) -> Json:
        with stripe.lock:
            if find(id)["status"] != "open":
                raise Refusal(400, "Only an open session can be expired.")
            stripe.sessions[id] = find(id) | {"status": "expired", "url": None}
        return stripe.sessions[id]


def _customer(stripe: SimulatedStripe, id: str, param: str = "") -> Json:
    if id not in stripe.customers or stripe.customers[id].get("deleted"):
        raise missing("customer", id, param)
    return stripe.customers[id]


def _line_item(stripe: SimulatedStripe, item: Json, param: str) -> Json:
    price = stripe.price(item.get("price", ""))
    if price is None or not price["active"]:
        raise missing("active price", item.get("price", ""), param)
    is_metered = price["recurring"]["usage_type"] == "metered"
    if is_metered == ("quantity" in item):
        raise Refusal(400, "A price takes a quantity unless it is metered.", param=param)
    return {"price": price, "quantity": None if is_metered else int(item["quantity"])}


def _checked_flow(stripe: SimulatedStripe, flow: Json, customer_id: str) -> Json:
    change = flow.get("subscription_update_confirm")
    if flow.get("type") != "subscription_update_confirm" or not change:
        raise Refusal(400, "The simulator only confirms updates.", param="flow_data")
    subscription = stripe.subscriptions.get(change.get("subscription"))
    if subscription is None or subscription["customer"] != customer_id:
        raise missing("subscription", change.get("subscription"), "flow_data")
    items = list(change.get("items", {}).values())
    present = [each["id"] for each in subscription["items"]["data"]]
    if len(present) != 1 or [each.get("id") for each in items] != present:
        raise Refusal(400, "It needs the only item of the subscription.", param="flow_data")
    if items[0].get("price") in stripe.not_in_portal:
        raise Refusal(400, "The portal's configuration lacks this price.", param="flow_data")
    return {
        "subscription": subscription["id"],
        "return_url": flow.get("after_completion", {}).get("redirect", {}).get("return_url"),
        **_line_item(stripe, items[0], "flow_data"),
    }
