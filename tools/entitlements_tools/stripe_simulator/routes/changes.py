"""The simulator's routes for changing a subscription, and for its invoices."""

from collections.abc import Callable
from functools import partial

from flask import Blueprint, request
from stripe import params as sdk

from entitlements_tools.errors import ToolError
from entitlements_tools.stripe_simulator import (
    invoices,
    objects,
    payment_methods,
    renewals,
    schedules,
    updates,
)
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, embedded
from entitlements_tools.stripe_simulator.protocol import (
    PAGING,
    Refusal,
    Unconfirmed,
    found_in,
    matches,
    missing,
    page,
    takes,
)
from entitlements_tools.stripe_simulator.routes.customers import find_customer

_CHANGE_PARAMS = "items billing_cycle_anchor proration_behavior proration_date"
_UPDATE_PARAMS = "payment_behavior cancel_at cancel_at_period_end default_payment_method discounts"
_PREVIEW_PARAMS = " ".join(f"subscription_details.{name}" for name in _CHANGE_PARAMS.split())


def apply_and_publish(stripe: SimulatedStripe, step: Callable[[], list[Json]]) -> None:
    """Run `step` under the lock, and publish the events it returns. A ToolError gives a 400."""
    try:
        with stripe.lock:
            events = step()
    except ToolError as error:
        raise Refusal(400, str(error)) from None
    stripe.publish(events)


def change_routes(api: Blueprint, stripe: SimulatedStripe) -> None:
    previews: dict[str, Json] = {}
    apply = partial(apply_and_publish, stripe)

    def find(id: str, param: str = "") -> Json:
        return found_in(stripe.subscriptions, "subscription", id, param)

    @api.post("/v1/subscriptions/<id>")
    @takes(sdk.SubscriptionUpdateParams, f"{_CHANGE_PARAMS} {_UPDATE_PARAMS}")
    def update_subscription(params: Json, id: str) -> Json:
        apply(lambda: updates.update(stripe, find(id), params))
        return embedded(find(id))

    @api.delete("/v1/subscriptions/<id>")
    @takes(sdk.SubscriptionCancelParams)
    def cancel_subscription(params: Json, id: str) -> Json:
        def cancel() -> list[Json]:
            if objects.has_ended(find(id)):
                raise missing("subscription", id)
            ended = schedules.detach(stripe, find(id), "canceled") | {"status": "canceled"}
            return [stripe.put(ended, stripe.tick())]

        apply(cancel)
        return embedded(find(id))

    @api.post("/v1/invoices/create_preview")
    @takes(sdk.InvoiceCreatePreviewParams, f"schedule subscription {_PREVIEW_PARAMS}")
    def preview(params: Json) -> Json:
        if id := params.get("schedule"):
            schedule = found_in(stripe.schedules, "subscription schedule", id, "schedule")
            params = {"subscription": schedule["subscription"]}
        subscription = find(params.get("subscription") or "", "subscription")
        if details := params.get("subscription_details"):
            if subscription["status"] == "trialing":
                raise Unconfirmed("the preview of a change in a trial")
            lines = updates.effect_of(stripe, subscription, details).lines
            lines += invoices.pending_lines(stripe, subscription["customer"])
            invoice = invoices.draft(stripe, subscription, lines, "update")
        else:
            invoice = _renewal_preview(stripe, subscription)
        previews[f"upcoming_{invoice['id']}"] = invoice
        return _as_sent(invoice | {"id": f"upcoming_{invoice['id']}"})

    @api.get("/v1/invoices")
    @takes(sdk.InvoiceListParams, f"customer status subscription {PAGING}")
    def invoice_list(params: Json) -> Json:
        found = [
            _as_sent(each)
            for each in list(stripe.invoices.values())[::-1]
            if matches(each, params, "customer", "status")
            and params.get("subscription") in (None, invoices.subscription_of(each))
        ]
        return page(found, params)

    @api.get("/v1/invoices/<id>")
    @takes(sdk.InvoiceRetrieveParams)
    def invoice(params: Json, id: str) -> Json:
        return _as_sent(found_in(stripe.invoices, "invoice", id))

    @api.get("/v1/invoices/<id>/lines")
    @takes(sdk.InvoiceListLinesParams, PAGING)
    def invoice_lines(params: Json, id: str) -> Json:
        return page(found_in(stripe.invoices | previews, "invoice", id)["lines"]["data"], params)

    @api.post("/v1/invoices/<id>/void")
    @takes(sdk.InvoiceVoidInvoiceParams)
    def void_invoice(params: Json, id: str) -> Json:
        found_in(stripe.invoices, "invoice", id)
        apply(lambda: invoices.void(stripe, id))
        return _as_sent(stripe.invoices[id])

    @api.post("/v1/invoices/<id>/finalize")
    @takes(sdk.InvoiceFinalizeInvoiceParams, required="auto_advance")
    def finalize_invoice(params: Json, id: str) -> Json:
        def finalize() -> list[Json]:
            before = find(invoices.subscription_of(found_in(stripe.invoices, "invoice", id)))
            invoice = invoices.finalize(stripe, id, None if params["auto_advance"] else False)
            revives = invoice["status"] == "paid" and before["status"] in ("past_due", "unpaid")
            return [stripe.put(before | {"status": "active"}, stripe.tick())] if revives else []

        apply(finalize)
        return _as_sent(stripe.invoices[id])

    @api.post("/v1/invoices/<id>/mark_uncollectible")
    @takes(sdk.InvoiceMarkUncollectibleParams)
    def write_off(params: Json, id: str) -> Json:
        if found_in(stripe.invoices, "invoice", id)["status"] != "open":
            raise Refusal(400, "Only an open invoice can be marked uncollectible.")
        stripe.invoices[id] |= {"status": "uncollectible"}
        return _as_sent(stripe.invoices[id])

    @api.post("/v1/invoiceitems")
    @takes(sdk.InvoiceItemCreateParams, required="amount currency customer")
    def create_invoice_item(params: Json) -> Json:
        customer = find_customer(stripe, params["customer"], "customer")
        return invoices.add_item(stripe, customer["id"], params["amount"], params["currency"])

    @api.get("/v1/invoiceitems")
    @takes(sdk.InvoiceItemListParams, PAGING, required="customer pending")
    def invoice_items(params: Json) -> Json:
        found = [
            each
            for each in list(stripe.invoice_items.values())[::-1]
            if matches(each, params, "customer") and (each["invoice"] is None) == params["pending"]
        ]
        return page(found, params)

    @api.get("/v1/payment_methods/<id>")
    @takes(sdk.PaymentMethodRetrieveParams)
    def payment_method(params: Json, id: str) -> Json:
        if not any(id.endswith(each.removeprefix("pm")) for each in payment_methods.CHOICES):
            raise missing("payment method", id)
        return {"id": id, "object": "payment_method", "type": payment_methods.type_of(id)}


def _renewal_preview(stripe: SimulatedStripe, subscription: Json) -> Json:
    end = renewals.period_end(subscription)
    if objects.has_ended(subscription) or (subscription["cancel_at"] or end + 1) <= end:
        raise Unconfirmed("the preview of a subscription that does not renew")
    return invoices.draft(stripe, *renewals.next_period(stripe, subscription), "cycle", end)


def _as_sent(invoice: Json) -> Json:
    """Cut the invoice to its first lines, as Stripe does."""
    lines, most = invoice["lines"]["data"], objects.EMBEDDED_ITEMS
    page_url = f"{request.host_url}invoice/{invoice['id']}"
    return invoice | {
        "lines": invoice["lines"] | {"data": lines[:most], "has_more": len(lines) > most},
        "hosted_invoice_url": None if invoice["status"] == "draft" else page_url,
    }
