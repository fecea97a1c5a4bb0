"""The simulator's customer portal: its settings, and its sessions."""

from collections import defaultdict

from flask import Blueprint, request
from stripe.params import billing_portal

from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import find_coupon
from entitlements_tools.stripe_simulator.objects import Json, items_of, new_id
from entitlements_tools.stripe_simulator.protocol import (
    PAGING,
    Refusal,
    Unconfirmed,
    missing,
    page,
    takes,
)
from entitlements_tools.stripe_simulator.routes.checkout import check_currency, line_item
from entitlements_tools.stripe_simulator.routes.customers import find_customer

_CONFIGURATION = "bpc_simulator"


def portal_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    @api.get("/v1/billing_portal/configurations")
    @takes(billing_portal.ConfigurationListParams, f"expand is_default {PAGING}")
    def configurations(params: Json) -> Json:
        if stripe.portal is None:
            return page([], params)
        update = dict(stripe.portal)
        if "data.features.subscription_update.products" in params.get("expand", []):
            listed = defaultdict(list)
            for price in listed_prices(stripe):
                listed[price["product"]].append(price["id"])
            update["products"] = [{"product": id, "prices": ids} for id, ids in listed.items()]
        features = {
            "payment_method_update": {"enabled": True},
            "subscription_cancel": {"enabled": True},
            "subscription_update": update,
        }
        return page([{"id": _CONFIGURATION, "is_default": True, "features": features}], params)

    @api.post("/v1/billing_portal/configurations")
    @takes(billing_portal.ConfigurationCreateParams, "name", required="features")
    def create_configuration(params: Json) -> Json:
        raise Unconfirmed("what the portal confirms under a narrower configuration")

    @api.post("/v1/billing_portal/sessions")
    @takes(
        billing_portal.SessionCreateParams,
        "return_url flow_data.type flow_data.after_completion.type "
        "flow_data.after_completion.redirect flow_data.subscription_update_confirm.items "
        "flow_data.subscription_update_confirm.subscription "
        "flow_data.subscription_update_confirm.discounts",
        required="customer",
    )
    def create_portal_session(params: Json) -> Json:
        find_customer(stripe, params["customer"], "customer")
        if stripe.portal is None:
            raise Refusal(400, "The portal has no default configuration. Save its settings.")
        id, flow = new_id("bps"), params.get("flow_data")
        if flow:
            stripe.portal_changes[id] = _validated_change(
                stripe, stripe.portal, flow, params["customer"]
            )
        stripe.portal_sessions[id] = {
            "id": id,
            "object": "billing_portal.session",
            "configuration": _CONFIGURATION,
            "created": stripe.now(),
            "customer": params["customer"],
            "flow": flow,
            "livemode": False,
            "return_url": params.get("return_url"),
            "url": f"{request.host_url}manage/{id}",
        }
        return stripe.portal_sessions[id]


def listed_prices(stripe: SimulatedStripe) -> list[Json]:
    return [p for p in stripe.prices if p["active"] and p["id"] not in stripe.not_in_portal]


def why_it_cannot_change(subscription: Json) -> str | None:
    items = items_of(subscription)
    for applies, words in (
        (subscription.get("schedule"), "has a schedule"),
        (len(items) != 1, "has several items"),
        (any("quantity" not in each for each in items), "is metered"),
        (subscription["collection_method"] == "send_invoice", "is paid by invoice"),
    ):
        if applies:
            return f"The portal cannot change a subscription that {words}."
    return None


def _validated_change(
    stripe: SimulatedStripe, settings: Json, flow: Json, customer_id: str
) -> Json:
    """Return the change that a portal session's `flow_data` asks for, or raise Refusal."""

    def refusal(message: str) -> Refusal:
        return Refusal(400, message, param="flow_data")

    change = flow.get("subscription_update_confirm")
    if flow["type"] != "subscription_update_confirm" or not change:
        raise refusal("The simulator only confirms updates.")
    subscription = stripe.subscriptions.get(change["subscription"])
    if subscription is None or subscription["customer"] != customer_id:
        raise missing("subscription", change["subscription"], "flow_data")
    if why_not := why_it_cannot_change(subscription):
        raise refusal(why_not)
    (old,), (new, *more) = items_of(subscription), change["items"]
    if more or new["id"] != old["id"]:
        raise refusal("It needs the only item of the subscription.")

    allowed = settings["default_allowed_updates"] if settings["enabled"] else []
    item = {"price": old["price"], "quantity": new.get("quantity", old["quantity"])}
    if "quantity" in new and "quantity" not in allowed:
        raise refusal("The portal's configuration allows no change of quantity.")
    if "price" in new:
        item = line_item(stripe, {"quantity": item["quantity"]} | new, "flow_data")
        check_currency(item["price"], subscription["currency"], "flow_data")
        if "price" not in allowed or item["price"] not in listed_prices(stripe):
            raise refusal("The portal's configuration lacks this price.")
    for each in change.get("discounts", ()):
        find_coupon(stripe, each)
    return {"subscription": subscription["id"], "discounts": change.get("discounts"), **item}
