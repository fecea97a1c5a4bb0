"""The pricing page and the billing page, with paying an invoice, cancelling and resuming."""

from typing import Literal

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse

from entitlements.client import Answer, EntitlementsClient, ListedPrice, Offer, PriceList, Summary

from . import wording
from .orders import USE_CHECKOUT, seats_taken
from .web import CURRENCY, ORG, Client, FreshAnswer, fresh_answer, page, say

router = APIRouter(dependencies=[Depends(fresh_answer)])


@router.get("/")
def pricing(
    request: Request,
    client: Client,
    answer: FreshAnswer,
    interval: Literal["month", "year"] = "month",
) -> Response:
    catalog, prices = client.catalog(), client.prices(CURRENCY)
    return page(
        request,
        "pricing",
        interval=interval,
        catalog=catalog,
        plans=priced(catalog.plans, prices, interval),
        answer=answer,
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
        waiting_change_id=waiting_change_id(summary),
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
def cancel(request: Request, client: Client, answer: FreshAnswer, now: bool = False) -> Response:
    """Cancel at the period's end, or at once if the period is not paid for.

    The page sends `now` if it showed a failed payment. If the customer has paid since, they keep
    the period that they paid for.
    """
    if answer.payment_failed and not now:  # the page has promised the rest of the period
        return say(request, wording.OUT_OF_DATE, 409)
    client.cancel(ORG, now=now and answer.payment_failed)
    return RedirectResponse("/billing", 303)


@router.post("/billing/resume")
def resume(client: Client) -> Response:
    client.resume(ORG)
    return RedirectResponse("/billing", 303)


@router.post("/billing/discard")
def discard_scheduled_change(request: Request, client: Client, shown: str) -> Response:
    """Discard the waiting change, but only if it is the one that the page showed.

    From a stale tab, `resume` could otherwise undo another change, or a cancellation.
    """
    if waiting := waiting_change_id(client.summary(ORG)):
        if waiting != shown:
            return say(request, wording.OUT_OF_DATE, 409)
        client.resume(ORG)
    return RedirectResponse("/billing", 303)


def waiting_change_id(summary: Summary) -> str:
    """Return a string that identifies the waiting change by its items, or "" if there is none."""
    items = summary.scheduled_change.items if summary.scheduled_change else []
    return ",".join(f"{each.name}-{each.quantity}-{each.interval}" for each in items)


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
