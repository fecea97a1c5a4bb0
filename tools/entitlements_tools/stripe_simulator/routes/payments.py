"""The simulator's PaymentIntents, charges, refunds and disputes."""

from collections.abc import Sequence

from flask import Blueprint
from stripe import params as sdk

from entitlements_tools.errors import ToolError
from entitlements_tools.stripe_simulator import payments
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json
from entitlements_tools.stripe_simulator.protocol import (
    PAGING,
    Refusal,
    embedded_list,
    found_in,
    matches,
    page,
    takes,
)

DISPUTED_CARD = "pm_card_createDispute"


def payment_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    def listed(stored: dict[str, Json], params: Json) -> Json:
        found = list(stored.values())[::-1]
        return page([e for e in found if matches(e, params, "charge", "payment_intent")], params)

    @api.post("/v1/payment_intents")
    @takes(
        sdk.PaymentIntentCreateParams,
        "customer automatic_payment_methods",
        required="amount confirm currency payment_method",
    )
    def create_payment(params: Json) -> Json:
        customer_id, amount = params.get("customer"), params["amount"]
        payment = payments.charge(stripe, customer_id, amount, params["currency"], False)
        if params["payment_method"] == DISPUTED_CARD:
            stripe.publish(payments.dispute(stripe, payment["id"]))
        return payment

    @api.get("/v1/payment_intents")
    @takes(sdk.PaymentIntentListParams, PAGING)
    def payment_list(params: Json) -> Json:
        return listed(stripe.payment_intents, params)

    @api.get("/v1/payment_intents/<id>")
    @takes(sdk.PaymentIntentRetrieveParams, "expand")
    def payment(params: Json, id: str) -> Json:
        found_in(stripe.payment_intents, "payment intent", id)
        return expanded_payment(stripe, id, params.get("expand", ()))

    @api.get("/v1/charges/<id>")
    @takes(sdk.ChargeRetrieveParams)
    def charge(params: Json, id: str) -> Json:
        return found_in(stripe.charges, "charge", id)

    @api.post("/v1/refunds")
    @takes(sdk.RefundCreateParams, "amount", required="payment_intent")
    def create_refund(params: Json) -> Json:
        try:
            events = payments.refund(stripe, params["payment_intent"], params.get("amount"))
        except ToolError as error:
            raise Refusal(400, str(error)) from None
        stripe.publish(events)
        return dict(events[-1]["data"]["object"])

    @api.get("/v1/refunds")
    @takes(sdk.RefundListParams, f"charge payment_intent {PAGING}")
    def refunds(params: Json) -> Json:
        return listed(stripe.refunds, params)

    @api.get("/v1/refunds/<id>")
    @takes(sdk.RefundRetrieveParams)
    def refund(params: Json, id: str) -> Json:
        return found_in(stripe.refunds, "refund", id)

    @api.get("/v1/disputes")
    @takes(sdk.DisputeListParams, f"payment_intent {PAGING}")
    def disputes(params: Json) -> Json:
        return listed(stripe.disputes, params)

    @api.get("/v1/disputes/<id>")
    @takes(sdk.DisputeRetrieveParams)
    def dispute(params: Json, id: str) -> Json:
        return found_in(stripe.disputes, "dispute", id)


def expanded_payment(stripe: SimulatedStripe, id: str, expand: Sequence[str]) -> Json:
    """Return the PaymentIntent, with its charge and refunds if `expand` asks for them.

    We do not know what Stripe does if the key may not read refunds. Here the charge then stays an
    id, without an error.
    """
    payment = stripe.payment_intents[id]
    if "latest_charge.refunds" not in expand or "GET /v1/refunds".startswith(stripe.forbidden):
        return dict(payment)
    refunds = embedded_list(payments.of_payment(stripe.refunds, id)[::-1])
    return payment | {
        "latest_charge": stripe.charges[payment["latest_charge"]] | {"refunds": refunds}
    }
