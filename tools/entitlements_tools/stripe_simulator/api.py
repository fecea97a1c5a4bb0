"""The part of Stripe's HTTP API that the service calls, and the pages that a buyer sees."""

from flask import Blueprint, Flask, Response, g, request
from werkzeug.exceptions import HTTPException

from entitlements_tools.stripe_simulator.account import READ_ONLY_KEY, SimulatedStripe
from entitlements_tools.stripe_simulator.idempotency import IdempotencyKeys
from entitlements_tools.stripe_simulator.pages import hosted_pages
from entitlements_tools.stripe_simulator.protocol import BadParameter, Refusal
from entitlements_tools.stripe_simulator.routes.changes import change_routes
from entitlements_tools.stripe_simulator.routes.checkout import checkout_routes
from entitlements_tools.stripe_simulator.routes.clocks import clock_routes
from entitlements_tools.stripe_simulator.routes.customers import customer_routes
from entitlements_tools.stripe_simulator.routes.events import event_routes
from entitlements_tools.stripe_simulator.routes.payments import payment_routes
from entitlements_tools.stripe_simulator.routes.portal import portal_routes
from entitlements_tools.stripe_simulator.routes.products import product_routes
from entitlements_tools.stripe_simulator.routes.reading import reading_routes
from entitlements_tools.stripe_simulator.routes.schedules import schedule_routes
from entitlements_tools.stripe_simulator.routes.subscribing import subscribing_routes


def stripe_api(stripe: SimulatedStripe) -> Flask:
    app, api, keys = Flask(__name__), Blueprint("api", __name__), IdempotencyKeys()

    @api.before_request
    def begin() -> Response | None:
        stripe.calls.append(request.path)
        g.now, authorization = stripe.now(), request.headers.get("Authorization", "")
        if not authorization.startswith("Bearer "):
            raise Refusal(401, "The request has no API key.")
        if request.method != "GET" and authorization == f"Bearer {READ_ONLY_KEY}":
            raise Refusal(403, "This key may only read.")
        if f"{request.method} {request.path}".startswith(stripe.forbidden):
            raise Refusal(403, "This key lacks the permission.")
        if request.method == "POST" and (key := request.headers.get("Idempotency-Key")):
            if replayed := keys.begin(key):
                return replayed
            g.key = key
        return None

    @api.after_request
    def finish(response: Response) -> Response:
        status = stripe.before_answer()
        sent = (
            Refusal(status, f"The simulator answers {status}.").response() if status else response
        )
        if "key" in g:
            # Stripe stores a 500 under the key, so a retry gets it again. Any other injected
            # failure simulates a response that was lost, so a retry gets the real one.
            keys.finish(g.key, sent if status == 500 else response)
        sent.date = g.now
        return sent

    @api.errorhandler(Refusal)
    def refuse(refusal: Refusal) -> Response:
        if isinstance(refusal, BadParameter) and "key" in g:
            keys.forget(g.pop("key"))
        return refusal.response()

    @app.errorhandler(HTTPException)
    def no_such_route(error: HTTPException) -> Response:
        return Refusal(
            error.code or 500, f"The simulator does not serve {request.path}."
        ).response()

    for routes in (
        reading_routes,
        customer_routes,
        checkout_routes,
        payment_routes,
        portal_routes,
        change_routes,
        product_routes,
        subscribing_routes,
        schedule_routes,
        clock_routes,
        event_routes,
    ):
        routes(api, stripe)
    app.register_blueprint(api)
    app.register_blueprint(hosted_pages(stripe))
    return app
