"""The part of Stripe's HTTP API that the service calls."""

from collections.abc import Sequence

from flask import Flask, Response, abort, g, jsonify, request
from werkzeug.exceptions import HTTPException

from entitlements_tools.simulator.account import SimulatedStripe
from entitlements_tools.simulator.objects import Json, new_id

EMBEDDED_ITEMS = 10


def stripe_api(stripe: SimulatedStripe) -> Flask:
    app = Flask(__name__)

    @app.before_request
    def begin() -> None:
        stripe.calls.append(request.path)
        g.now = stripe.now()
        if not request.headers.get("Authorization", "").startswith("Bearer "):
            abort(401)

    @app.after_request
    def finish(response: Response) -> Response:
        if status := stripe.before_answer():
            response = _error(status)
        response.date = g.now
        return response

    @app.errorhandler(HTTPException)
    def refuse(error: HTTPException) -> Response:
        return _error(error.code or 500)

    def find(id: str) -> Json:
        return stripe.subscriptions.get(id) or stripe.unlisted.get(id) or abort(404)

    @app.get("/v1/subscriptions/<id>")
    def retrieve(id: str) -> Json:
        return embedded(find(id))

    @app.get("/v1/subscriptions")
    def subscriptions() -> Json:
        customer, every_status = request.args.get("customer"), request.args.get("status") == "all"
        price = request.args.get("price")
        found = [
            each
            for each in list(stripe.subscriptions.values())
            if customer in (None, each["customer"])
            and (every_status or each["status"] != "canceled")
            and (price is None or price in (item["price"]["id"] for item in each["items"]["data"]))
            and (customer or not each.get("test_clock"))
        ]
        found.sort(key=lambda each: each["created"])
        page = _page(found[::-1])
        return page | {"data": [embedded(each) for each in page["data"]]}

    @app.get("/v1/subscription_items")
    def items() -> Json:
        return _page(find(request.args["subscription"])["items"]["data"])

    @app.get("/v1/prices")
    def prices() -> Json:
        active = request.args.get("active", "true") == "true"
        return _page([price for price in stripe.prices if price["active"] == active])

    @app.get("/v1/products/<id>")
    def product(id: str) -> Json:
        if id not in stripe.products | {price["product"] for price in stripe.prices}:
            abort(404)
        return {"id": id, "object": "product"}

    @app.get("/v1/checkout/sessions")
    def sessions() -> Json:
        return _page(list(stripe.sessions.values()))

    @app.get("/v1/checkout/sessions/<id>")
    def session(id: str) -> Json:
        return stripe.sessions.get(id) or abort(404)

    @app.get("/v2/core/event_destinations")
    def event_destinations() -> Json:
        return {"data": stripe.event_destinations, "next_page_url": None}

    @app.get("/v1/webhook_endpoints")
    def webhook_endpoints() -> Json:
        return _page(stripe.webhook_endpoints)

    @app.post("/v1/webhook_endpoints")
    def create_webhook_endpoint() -> Json:
        endpoint = {"id": new_id("we"), "object": "webhook_endpoint", "url": request.form["url"]}
        is_live = "_live_" in request.headers["Authorization"]
        created = endpoint | {"status": "enabled", "livemode": is_live, "enabled_events": _events()}
        stripe.webhook_endpoints.append(created | {"metadata": _metadata()})
        return stripe.webhook_endpoints[-1] | {"secret": new_id("whsec")}

    @app.post("/v1/webhook_endpoints/<id>")
    def update_webhook_endpoint(id: str) -> Json:
        endpoint = next((e for e in stripe.webhook_endpoints if e["id"] == id), None) or abort(404)
        endpoint["enabled_events"] = _events() or endpoint["enabled_events"]
        endpoint["metadata"] = endpoint.get("metadata", {}) | _metadata()
        if disabled := request.form.get("disabled"):
            endpoint["status"] = "disabled" if disabled.lower() == "true" else "enabled"
        return endpoint

    return app


def _metadata() -> dict[str, str]:
    fields = request.form.items()
    return {key[len("metadata[") : -1]: v for key, v in fields if key.startswith("metadata[")}


def _events() -> list[str]:
    return [value for key, value in request.form.items() if key.startswith("enabled_events[")]


def embedded(subscription: Json) -> Json:
    """The subscription as Stripe sends it: with only its first items."""
    items = subscription["items"]
    if len(items["data"]) <= EMBEDDED_ITEMS:
        return subscription
    cut = items | {"data": items["data"][:EMBEDDED_ITEMS], "has_more": True}
    return subscription | {"items": cut}


def _page(found: Sequence[Json]) -> Json:
    start, limit = 0, min(request.args.get("limit", 10, type=int), 100)
    if after := request.args.get("starting_after"):
        start = next((n for n, each in enumerate(found, 1) if each["id"] == after), 0) or abort(400)
    data = found[start : start + limit]
    return {"object": "list", "data": data, "has_more": start + limit < len(found)}


def _error(status: int) -> Response:
    kind = "api_error" if status >= 500 else "invalid_request_error"
    response = jsonify(error={"type": kind, "message": f"The simulator answers {status}."})
    response.status_code = status
    return response
