"""The simulator's Checkout sessions, with what Stripe refuses about them."""

from flask import Blueprint, request
from stripe.params import checkout

from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.discounts import find_coupon
from entitlements_tools.stripe_simulator.objects import DAY, Json, has_ended, new_id, seconds_of
from entitlements_tools.stripe_simulator.protocol import (
    ALL,
    PAGING,
    Refusal,
    embedded_list,
    found_in,
    matches,
    missing,
    page,
    takes,
)
from entitlements_tools.stripe_simulator.routes.customers import find_customer
from entitlements_tools.stripe_simulator.routes.payments import expanded_payment

_SHOWN_AS_GIVEN = ("mode", "customer", "client_reference_id", "success_url", "cancel_url")
_ONLY_IN_OTHER_MODES = {
    "subscription": {"invoice_creation", "payment_intent_data", "setup_intent_data"},
    "payment": {"payment_method_collection", "setup_intent_data", "subscription_data"},
}
_NOT_WITH_MANAGED_PAYMENTS = {
    "invoice_creation",
    *("automatic_tax", "tax_id_collection", "customer_update", "custom_text"),
    *("shipping_address_collection", "shipping_options", "payment_method_configuration"),
}


def checkout_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    def find(id: str) -> Json:
        return found_in(stripe.sessions, "checkout session", id)

    def lines(id: str) -> list[Json]:
        items = stripe.carts[id]["items"] if id in stripe.carts else []
        return [{"id": f"li_{id}_{n}", "object": "item", **each} for n, each in enumerate(items)]

    def expanded(session: Json, expand: list[str]) -> Json:
        if "line_items" in expand:
            session = session | {"line_items": embedded_list(lines(session["id"]))}
        inner = [each.partition(".")[2] for each in expand if each.startswith("payment_intent")]
        if inner and (id := session.get("payment_intent")):
            session = session | {"payment_intent": expanded_payment(stripe, id, inner)}
        return session

    # Every option is accepted and stored in the cart. Paying applies only the trial, the coupons,
    # Managed Payments and `payment_method_collection`.
    @api.post("/v1/checkout/sessions")
    @takes(checkout.SessionCreateParams, ALL, required="mode customer line_items success_url")
    def create_session(params: Json) -> Json:
        if params["mode"] not in _ONLY_IN_OTHER_MODES:
            raise Refusal(400, "The simulator saves no payment methods.", param="mode")
        find_customer(stripe, params["customer"], "customer")
        items = [line_item(stripe, e, "line_items", may_be_once=True) for e in params["line_items"]]
        lengths = {seconds_of(each["price"]) for each in items if each["price"]["recurring"]}
        if len(lengths) > 1:
            raise Refusal(400, "One session cannot mix intervals.", param="line_items")
        if bool(lengths) != (params["mode"] == "subscription"):
            raise Refusal(400, "Recurring prices go with subscription mode.", param="line_items")
        currency = _currency(stripe, params, items)
        is_managed = _check_options(stripe, params, items)

        id, now = new_id("cs"), stripe.now()
        stripe.carts[id] = {
            "items": items,
            "currency": currency,
            "trial_days": params.get("subscription_data", {}).get("trial_period_days", 0),
            "is_managed": is_managed,
            "params": params,
        }
        stripe.sessions[id] = {name: params.get(name) for name in _SHOWN_AS_GIVEN} | {
            "id": id,
            "object": "checkout.session",
            "allow_promotion_codes": params.get("allow_promotion_codes"),
            "automatic_tax": params.get("automatic_tax", {"enabled": False}),
            "created": now,
            "currency": currency,
            "custom_fields": params.get("custom_fields", []),
            "custom_text": params.get("custom_text", {}),
            "expires_at": params.get("expires_at", now + DAY),
            "livemode": False,
            "metadata": params.get("metadata", {}),
            "payment_intent": None,
            "payment_method_types": ["card"],
            "payment_status": "unpaid",
            "shipping_options": [],
            "status": "open",
            "subscription": None,
            "url": f"{request.host_url}pay/{id}",
        }
        return stripe.sessions[id]

    @api.get("/v1/checkout/sessions")
    @takes(
        checkout.SessionListParams, f"customer expand payment_intent status subscription {PAGING}"
    )
    def sessions(params: Json) -> Json:
        newest_first = list(stripe.sessions.values())[::-1]
        fields = ("customer", "payment_intent", "status", "subscription")
        listed = page([each for each in newest_first if matches(each, params, *fields)], params)
        expand = [each.removeprefix("data.") for each in params.get("expand", ())]
        return listed | {"data": [expanded(each, expand) for each in listed["data"]]}

    @api.get("/v1/checkout/sessions/<id>")
    @takes(checkout.SessionRetrieveParams, "expand")
    def session(params: Json, id: str) -> Json:
        return expanded(find(id), params.get("expand", []))

    @api.get("/v1/checkout/sessions/<id>/line_items")
    @takes(checkout.SessionLineItemListParams, PAGING)
    def line_items(params: Json, id: str) -> Json:
        return page(lines(find(id)["id"]), params)

    @api.post("/v1/checkout/sessions/<id>/expire")
    @takes(checkout.SessionExpireParams)
    def expire_session(params: Json, id: str) -> Json:
        with stripe.lock:
            if find(id)["status"] != "open":
                raise Refusal(400, "Only an open session can be expired.")
            stripe.sessions[id] = find(id) | {"status": "expired", "url": None}
        return stripe.sessions[id]


def line_item(
    stripe: SimulatedStripe, item: Json, param: str, *, may_be_once: bool = False
) -> Json:
    """Return the price and quantity that an item of a request names, or raise Refusal."""
    price = stripe.price(item.get("price", ""))
    if price is None or not price["active"]:
        raise missing("active price", item.get("price", ""), param)
    if price["product"] in stripe.archived_products:
        raise Refusal(400, f"The product {price['product']} is not active.", param=param)
    if not (price["recurring"] or may_be_once):
        raise Refusal(400, f"The price {price['id']} is not recurring.", param=param)
    is_metered = (price["recurring"] or {}).get("usage_type") == "metered"
    if is_metered == ("quantity" in item):
        raise Refusal(400, "A price takes a quantity unless it is metered.", param=param)
    return {"price": price, "quantity": item.get("quantity")}


def check_currency(price: Json, currency: str, param: str) -> None:
    if currency not in (price["currency"], *(price.get("currency_options") or ())):
        raise Refusal(400, f"The price {price['id']} does not support {currency}.", param=param)


def _currency(stripe: SimulatedStripe, params: Json, items: list[Json]) -> str:
    currency: str = params.get("currency") or items[0]["price"]["currency"]
    for each in items:
        check_currency(each["price"], currency, "line_items")
    for each in list(stripe.subscriptions.values()) if params["mode"] == "subscription" else ():
        is_running = each["customer"] == params["customer"] and not has_ended(each)
        if is_running and each["currency"] != currency:
            raise Refusal(400, "One customer cannot combine currencies.", param="currency")
    return currency


def _check_options(stripe: SimulatedStripe, params: Json, items: list[Json]) -> bool:
    """Raise Refusal for options that Stripe refuses. Return whether Managed Payments is on."""

    def is_on(name: str, default: bool = False) -> bool:
        return bool(params.get(name, {}).get("enabled", default))

    for name in params.keys() & _ONLY_IN_OTHER_MODES[params["mode"]]:
        raise Refusal(400, f"{name} cannot be used in {params['mode']} mode.", param=name)
    if "discounts" in params and "allow_promotion_codes" in params:
        raise Refusal(400, "Give only one of discounts and allow_promotion_codes.")
    for each in params.get("discounts", ()):
        find_coupon(stripe, each)
    if is_on("managed_payments", stripe.manages_payments_by_default):
        for name in params.keys() & _NOT_WITH_MANAGED_PAYMENTS:
            raise Refusal(400, f"{name} cannot be set while Managed Payments is on.", param=name)
        for number, each in enumerate(items):
            if each["price"]["product"] not in stripe.tax_codes:
                message = "Managed Payments is on, and needs a product with a tax code."
                raise Refusal(400, message, param=f"line_items[{number}]")
        return True
    if is_on("automatic_tax") and not stripe.has_stripe_tax:
        raise Refusal(400, "Stripe Tax is not set up on this account.", param="automatic_tax")
    for name, field in (("automatic_tax", "address"), ("tax_id_collection", "name")):
        if is_on(name) and params.get("customer_update", {}).get(field) != "auto":
            raise Refusal(400, f"With a customer, {name} needs customer_update[{field}]=auto.")
    return False
