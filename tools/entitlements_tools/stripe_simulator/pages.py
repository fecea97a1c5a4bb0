"""Stand-ins for Stripe's hosted pages: Checkout, the portal, and an invoice."""

from flask import Blueprint, redirect, render_template, request
from flask.typing import ResponseReturnValue
from werkzeug import Response

from entitlements_tools.errors import ToolError
from entitlements_tools.stripe_simulator import buyer, invoices
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json, has_ended
from entitlements_tools.stripe_simulator.payment_methods import CARD, CHOICES
from entitlements_tools.stripe_simulator.routes.portal import listed_prices, why_it_cannot_change

# The delays in seconds that a page offers for its webhooks, with their labels.
DELAYS = {0: "at once", 5: "after 5 seconds", 60: "after a minute"}
_NO_DECIMALS = ("clp", "jpy", "krw", "pyg", "vnd", "xaf", "xof")  # the common ones
_THREE_DECIMALS = ("bhd", "jod", "kwd", "omr", "tnd")


def hosted_pages(stripe: SimulatedStripe) -> Blueprint:
    pages = Blueprint("pages", __name__)
    pages.add_app_template_filter(money)

    def send(events: list[Json]) -> None:
        delay = request.form.get("delay", 0, type=int)
        stripe.publish(events, min(max(delay, 0), 3600))

    @pages.route("/pay/<id>", methods=["GET", "POST"])
    def pay(id: str) -> ResponseReturnValue:
        if id not in stripe.carts:
            raise ToolError("There is no such Checkout session.")
        session, cart, action = stripe.sessions[id], stripe.carts[id], request.form.get("action")
        if action == "succeed":
            with stripe.lock:  # on a double click, the second request finds the session paid
                is_paid = stripe.sessions[id]["status"] == "complete"
                events = [] if is_paid else buyer.pay(stripe, id, _chosen_method())
            send(events)
            return redirect(session["success_url"].replace("{CHECKOUT_SESSION_ID}", id), 303)
        if session["status"] != "open":
            raise ToolError("This Checkout session has been paid or has expired.")
        if action == "abandon" and session["cancel_url"]:
            return redirect(session["cancel_url"], 303)
        notices = {
            "decline": "The card was declined. Nothing was charged, and you can try again.",
            "abandon": "The session has no cancel_url to go back to. Close this page.",
        }
        return render_template(
            "pay.html",
            cart=cart,
            amounts=[invoices.list_price(each, cart["currency"]) for each in cart["items"]],
            total=invoices.cart_total(cart),
            notice=notices.get(action or ""),
            delays=DELAYS,
            methods=CHOICES,
        )

    @pages.route("/manage/<id>", methods=["GET", "POST"])
    def manage(id: str) -> ResponseReturnValue:
        if id not in stripe.portal_sessions:
            raise ToolError("This portal session has expired.")
        session = stripe.portal_sessions[id]
        running = {
            each["id"]: each
            for each in list(stripe.subscriptions.values())
            if each["customer"] == session["customer"] and not has_ended(each)
        }
        if request.method == "POST":
            send(_submit_portal_form(stripe, session, running))
            after = (session["flow"] or {}).get("after_completion", {}).get("redirect", {})
            return redirect(after.get("return_url", request.path), 303)
        return render_template(
            "manage.html",
            portal=session,
            change=stripe.portal_changes.get(id),
            subscriptions=[(each, why_it_cannot_change(each)) for each in running.values()],
            prices=listed_prices(stripe),
            delays=DELAYS,
            methods=CHOICES,
            debts=[each for id in running for each in invoices.open_invoices(stripe, id)],
        )

    @pages.route("/invoice/<id>", methods=["GET", "POST"])
    def invoice(id: str) -> ResponseReturnValue:
        if id not in stripe.invoices:
            raise ToolError("There is no such invoice.")
        if request.method == "POST":
            with stripe.lock:
                is_paid = stripe.invoices[id]["status"] == "paid"
                events = [] if is_paid else invoices.pay(stripe, id)
            send(events)
            return redirect(request.path, 303)
        return render_template("invoice.html", invoice=stripe.invoices[id], delays=DELAYS)

    @pages.errorhandler(ToolError)
    def refuse(error: ToolError) -> ResponseReturnValue:
        return render_template("page.html", notice=str(error)), 409

    @pages.after_request
    def add_security_headers(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = "default-src 'self'; img-src data:"
        response.headers["Cache-Control"] = "no-store"
        return response

    return pages


def money(amount: int, currency: str) -> str:
    decimals = 0 if currency in _NO_DECIMALS else 3 if currency in _THREE_DECIMALS else 2
    return f"{amount / 10**decimals:,.{decimals}f} {currency.upper()}"


def _submit_portal_form(
    stripe: SimulatedStripe, session: Json, running: dict[str, Json]
) -> list[Json]:
    form, flow = request.form, stripe.portal_changes.get(session["id"])
    if flow:
        return buyer.change(
            stripe, flow["subscription"], flow["price"], flow["quantity"], flow["discounts"]
        )
    id, action = form.get("subscription", ""), form.get("action")
    if id not in running:
        raise ToolError("This subscription has ended.")
    if action in ("cancel", "cancel-at-period-end"):
        return buyer.cancel(stripe, id, at_once=action == "cancel")
    if action == "method":
        return buyer.use_method(stripe, id, _chosen_method())
    price, quantity = stripe.price(form.get("price", "")), form.get("quantity", 0, type=int)
    if price is None or not 0 < quantity < 10**6:
        raise ToolError("Choose a price, and a quantity from 1 to 999,999.")
    if action == "change-at-period-end":
        return buyer.schedule_change(stripe, id, price, quantity)
    return buyer.change(stripe, id, price, quantity)


def _chosen_method() -> str:
    if (method := request.form.get("method", CARD)) not in CHOICES:
        raise ToolError("Choose one of the payment methods.")
    return method
