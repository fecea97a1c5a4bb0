"""The pricing page and the billing page, with paying an invoice, cancelling and resuming."""

from contextlib import suppress
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse

from entitlements.client import (
    Answer,
    EntitlementsClient,
    ListedPrice,
    Offer,
    PriceList,
    StripeUnavailable,
    Summary,
)

from . import wording
from .orders import USE_CHECKOUT, id_of, planned_order, seats_taken
from .web import CURRENCY, ORG, Client, FreshAnswer, fresh_answer, page, say

router = APIRouter(dependencies=[Depends(fresh_answer)])


@router.get("/")
def pricing(request: Request, client: Client, answer: FreshAnswer) -> Response:
    catalog, prices = client.catalog(), client.prices(CURRENCY)
    summary = None
    if answer.subscription_id:
        with suppress(StripeUnavailable):  # the prices are worth showing without it
            summary = client.summary(ORG)
    return page(
        request,
        "pricing",
        catalog=catalog,
        plans={each: priced(catalog.plans, prices, each) for each in ("month", "year")},
        answer=answer,
        summary=summary,
        undo=undo_button(summary) if summary else None,
        seats=answer.seats if answer.has_active_access else seats_taken(client),
    )


@router.get("/billing")
def billing(request: Request, client: Client, answer: FreshAnswer) -> Response:
    summary, catalog = client.summary(ORG), client.catalog()
    if lags_behind(answer, summary):
        answer = client.sync(ORG)
    currency = summary.currency or CURRENCY
    prices = client.prices(currency)
    other_interval = "month" if summary.interval == "year" else "year"
    return page(
        request,
        "billing",
        summary=summary,
        currency=currency,
        undo=undo_button(summary),
        planned=planned_order(summary),
        catalog=catalog,
        answer=answer,
        usage=client.status(ORG),
        can_order=summary.status and summary.reason in (None, *USE_CHECKOUT),
        addons=priced(catalog.addons, prices, summary.interval),
        other_interval=other_interval,
        can_switch=[offer.name for offer, _ in priced(catalog.plans, prices, other_interval)],
    )


@router.get("/billing/back")
def back(client: Client) -> Response:
    """Sync with Stripe, because the browser often returns from a payment before its webhook."""
    client.sync(ORG)
    return RedirectResponse("/billing", 303)


@router.post("/billing/pay")
def pay(request: Request, client: Client) -> Response:
    if url := client.summary(ORG).payment_url:
        return RedirectResponse(url, 303)
    # There is no invoice to pay. Either it was paid meanwhile, or only another card can help.
    return portal(request, client) if client.sync(ORG).payment_failed else back(client)


@router.post("/billing/pack")
def buy_searches(request: Request, client: Client) -> Response:
    back = str(request.url_for("back"))
    url = client.buy(ORG, "searches_50", success_url=back, cancel_url=back, currency=CURRENCY)
    return RedirectResponse(url, 303)


@router.post("/billing/portal")
def portal(request: Request, client: Client) -> Response:
    return RedirectResponse(client.portal(ORG, str(request.url_for("back"))), 303)


@router.post("/billing/cancel")
def cancel(
    request: Request, client: Client, answer: FreshAnswer, shown: str = "", now: bool = False
) -> Response:
    """Cancel at the period's end, or at once if the period is not paid for.

    The page sends `now` if it showed a failed payment. If the customer has paid since, they keep
    the period that they paid for.
    """
    if answer.subscription_id not in (None, shown):  # the page was about an earlier subscription
        return say(request, wording.OUT_OF_DATE, 409)
    if answer.payment_failed and not now:  # the page has promised the rest of the period
        return say(request, wording.OUT_OF_DATE, 409)
    client.cancel(ORG, now=now and answer.payment_failed)
    return RedirectResponse("/billing", 303)


@router.post("/billing/resume")
def resume(client: Client) -> Response:
    if client.summary(ORG).cancel_at:  # from a stale tab, it could discard a waiting downgrade
        client.resume(ORG)
    return RedirectResponse("/billing", 303)


@router.post("/billing/discard")
def discard_scheduled_change(request: Request, client: Client, shown: str) -> Response:
    """Discard the waiting change, but only if it is the one that the page showed.

    From a stale tab, `resume` could otherwise undo another change, or a cancellation.
    """
    summary = client.summary(ORG)
    if summary.scheduled_change:
        if id_of(summary.scheduled_change.items) != shown:
            return say(request, wording.OUT_OF_DATE, 409)
        client.resume(ORG)
    elif id_of(summary.items) == shown:
        return say(request, wording.TOO_LATE_TO_UNDO, 409)
    return RedirectResponse("/billing", 303)


def undo_button(summary: Summary) -> wording.Button | None:
    """Return the button that discards the waiting change, unless it was planned in Stripe."""
    if not summary.scheduled_change or summary.reason == "scheduled":
        return None
    query = urlencode({"shown": id_of(summary.scheduled_change.items)})
    return wording.Button("Undo this change", f"/billing/discard?{query}", posts=True)


def pack_price(client: EntitlementsClient) -> str:
    (price,) = client.prices(CURRENCY).one_time["searches_50"]
    return wording.money(price.unit_amount or 0, CURRENCY)


def lags_behind(answer: Answer, summary: Summary) -> bool:
    """Return whether the answer lacks a change that the summary shows.

    The summary comes straight from Stripe, so it can show a change whose webhook has not arrived.
    """
    plan = next((each for each in summary.items if each.kind == "plan"), None)
    if plan is None:
        return answer.subscription_id is not None
    addons = {each.name: each.quantity for each in summary.items if each.kind == "addon"}
    has_failed = summary.status in ("past_due", "unpaid")
    return (
        (answer.plan, answer.seats) != (plan.name, plan.quantity)
        or answer.payment_failed != has_failed
        or (answer.has_active_access and answer.addons != addons)
    )


def priced(
    offers: list[Offer], prices: PriceList, interval: str | None
) -> list[tuple[Offer, ListedPrice]]:
    """Return the offers that have a price for this interval, each with that price."""
    by_name = prices.plans | prices.addons
    return [
        (offer, price)
        for offer in offers
        for price in by_name.get(offer.name, [])
        if price.interval == interval
    ]
