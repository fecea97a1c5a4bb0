"""Ordering plans, seats and add-ons.

A subscriber confirms the amount here, and a new customer goes to Checkout.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse

from entitlements.client import Answer, ChangeRefused, EntitlementsClient, Summary

from . import wording
from .web import CURRENCY, ORG, Client, FreshAnswer, fresh_answer, page, say

# With these reasons `preview` refuses, but a hosted page may take the same order.
USE_CHECKOUT = ("no_subscription", "unsupported_payment_method", "managed_payments")

router = APIRouter(dependencies=[Depends(fresh_answer)])


@dataclass
class Order:
    """What the customer asks for, from the query string.

    It names totals, such as 3 seats, so a repeated request buys nothing twice.
    """

    plan: str | None = None
    interval: Literal["month", "year"] | None = None
    quantity: int | None = None
    addon: str | None = None
    units: int = 1  # of the add-on; 0 removes it
    seats_shown: int | None = None  # the seats on the page that had "Add" or "Remove a seat"
    planned_shown: str | None = None  # the waiting change that the order adds to

    def as_arguments(self) -> dict[str, Any]:
        addons = {self.addon: self.units} if self.addon else {}
        terms = {"plan": self.plan, "interval": self.interval, "quantity": self.quantity}
        return terms | {"addons": addons}


@router.post("/billing/order")
def start_order(
    request: Request, client: Client, answer: FreshAnswer, order: Annotated[Order, Depends()]
) -> Response:
    return ask_to_confirm(request, client, answer, order)


@router.post("/billing/confirm")
def confirm(
    request: Request,
    client: Client,
    answer: FreshAnswer,
    order: Annotated[Order, Depends()],
    quote: str,
    replaces: str = "",
) -> Response:
    try:
        changed = client.change(ORG, quote)
    except ChangeRefused as refusal:
        if refusal.reason != "stale_quote":
            raise
        return ask_to_confirm(request, client, answer, order, was_stale=True)
    if changed.outcome == "payment_needed":
        had_a_waiting_change = replaces == "scheduled_change"
        return say(
            request,
            wording.WAITING_CHANGE_DISCARDED if had_a_waiting_change else wording.PAYMENT_NEEDED,
            402,
        )
    return RedirectResponse("/billing", 303)


def ask_to_confirm(
    request: Request,
    client: EntitlementsClient,
    answer: Answer,
    order: Order,
    was_stale: bool = False,
) -> Response:
    # A stale page that shows 2 seats orders 3 for "Add a seat". With 5 by now, that would remove 2.
    if order.seats_shown not in (None, answer.seats):
        return say(request, wording.OUT_OF_DATE, 409)
    try:
        quote = client.preview(ORG, **order.as_arguments())
    except ChangeRefused as refusal:
        is_new = refusal.reason == "no_subscription"
        if refusal.reason not in USE_CHECKOUT or (is_new and not order.plan):
            raise
        if is_new:  # a returning customer may still have members, who need seats
            order = replace(order, quantity=max(order.quantity or 1, seats_taken(client)))
        return send_to_checkout(request, client, order, refusal.reason)
    summary = client.summary(ORG) if quote.replaces else None  # to show what it replaces
    waiting = summary.scheduled_change if summary else None
    if order.planned_shown not in (None, id_of(waiting.items) if waiting else ""):
        return say(request, wording.OUT_OF_DATE, 409)
    action = request.url.replace(path="/billing/confirm")
    action = action.include_query_params(quote=quote.quote, replaces=quote.replaces or "")
    values = {"order": order, "quote": quote, "action": action, "was_stale": was_stale}
    return page(request, "confirm", 200, catalog=client.catalog(), summary=summary, **values)


def send_to_checkout(
    request: Request, client: EntitlementsClient, order: Order, reason: str
) -> Response:
    url = client.checkout(
        ORG,
        **order.as_arguments(),
        currency=CURRENCY if reason == "no_subscription" else None,
        success_url=str(request.url_for("back")),
        cancel_url=str(request.url_for("pricing")),
    )
    if url.reason is None:
        return RedirectResponse(url, 303)
    # For these two reasons `checkout` recommends `preview`, so show why `preview` refused.
    is_circular = url.reason in ("several_items", "not_in_portal")
    return say(request, wording.for_reason(reason if is_circular else url.reason), 409)


def id_of(items: list[Any]) -> str:
    """Return a string that identifies a summary's items, such as "pro-2-month"."""
    return ",".join(f"{each.name}-{each.quantity}-{each.interval}" for each in items)


def planned_order(summary: Summary) -> dict[str, Any]:
    """Return the order that repeats the waiting change, or an empty one if none waits.

    Any order replaces the waiting change. So a button that removes something more adds to this
    order, or removing a seat would bring back the plan that the customer wanted to leave.
    """
    if not summary.scheduled_change:
        return {}
    later = summary.scheduled_change.items
    order: dict[str, Any] = {"planned_shown": id_of(later)}
    for each in later:
        if each.kind == "plan":
            order |= {"plan": each.name, "interval": each.interval}
            order |= {"quantity": each.quantity} if each.quantity else {}
    for each in summary.items:
        if each.kind == "addon" and each.name not in [kept.name for kept in later]:
            order |= {"addon": each.name, "units": 0}  # the catalog has only one add-on
    return order


def seats_taken(client: EntitlementsClient) -> int:
    return max(client.status(ORG)["seats"].used, 1)
