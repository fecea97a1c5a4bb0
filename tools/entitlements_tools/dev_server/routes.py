"""The routes of `entitlements dev`: webhook, HTTP API, Lambda's Invoke, triggers and inspector."""

import json
import re
from typing import Any

from flask import Flask, Response, abort, jsonify, request
from werkzeug.exceptions import HTTPException

from entitlements.core.requests import parse_request
from entitlements.errors import EntitlementsError
from entitlements_tools.dev_server.inspector.routes import inspector
from entitlements_tools.errors import ToolError
from entitlements_tools.local_stack import gateway
from entitlements_tools.local_stack.stack import FUNCTIONS, Stack
from entitlements_tools.scenarios.director import Director, Trigger

# This matches `read`, `mystack-read`, `ReadFunction`, or an ARN that ends in one of them.
_FUNCTION = re.compile(rf"(?:.*[-:])?({'|'.join(FUNCTIONS)})(?:function)?", re.IGNORECASE)
_LAMBDA_PAYLOAD_BYTES = 6 * 1024 * 1024  # Lambda's limit for a request, and for a response
_METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")


def dev_app(stack: Stack, director: Director) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _LAMBDA_PAYLOAD_BYTES
    app.register_blueprint(inspector(stack, director))
    app.before_request(_refuse_other_origins)
    app.register_error_handler(HTTPException, _http_error)
    app.register_error_handler(ToolError, _refusal)
    app.register_error_handler(EntitlementsError, _refusal)

    @app.post(gateway.PATH)
    def webhook() -> tuple[dict[str, str], int]:
        reply = stack.post(request.get_data(), request.headers.get("Stripe-Signature"))
        director.deliveries.record(request.get_data(), reply)
        return reply.body, reply.status

    @app.route("/v1/<path:rest>", methods=_METHODS, merge_slashes=False)
    def api(rest: str) -> Response:
        path = (
            request.environ["RAW_URI"].partition("?")[0].encode("latin-1").decode(errors="replace")
        )
        event = gateway.http_event(request.method, path, dict(request.headers), request.get_data())
        answer = stack.functions["api"](event)
        return Response(answer["body"], answer["statusCode"], answer["headers"])

    @app.post("/2015-03-31/functions/<name>/invocations")
    def invoke(name: str) -> Response:
        found = _FUNCTION.fullmatch(name)
        if found is None:
            return _lambda_error(404, "ResourceNotFoundException", f"Function not found: {name}")
        try:
            event = json.loads(request.get_data() or b"{}")
        except (ValueError, RecursionError):
            return _lambda_error(400, "InvalidRequestContentException", "The payload is not JSON.")
        try:
            response = _json(stack.functions[found[1].lower()](event))
        except Exception as error:
            return _function_error(type(error).__name__, str(error))
        if len(response.get_data()) > _LAMBDA_PAYLOAD_BYTES:
            return _function_error("Function.ResponseSizeTooLarge", "The answer is over 6 MB.")
        return response

    @app.post("/trigger")
    def trigger() -> dict[str, Any]:
        if not stack.stripe_is_simulated:
            raise ToolError("STRIPE_API_KEY is set, so events come from Stripe, not the simulator.")
        return director.play(parse_request(Trigger, request.get_json())).as_json()

    return app


def _refuse_other_origins() -> None:
    """Answer 403 to a request for another host name, or from another site's page.

    Listening on loopback is not enough, because any page that the developer has open can send
    requests there.
    """
    # The API needs a key anyway, and an application in a container uses another host name.
    if request.path.startswith("/v1/"):
        return
    host = request.headers.get("Host", "")
    if not _OWN_HOST.fullmatch(host):
        abort(403, "This server answers only as 127.0.0.1 or localhost.")
    foreign_origin = request.headers.get("Origin", f"http://{host}") != f"http://{host}"
    foreign_site = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    follows_a_link = request.method == "GET" and request.headers.get("Sec-Fetch-Dest") == "document"
    if foreign_origin or (foreign_site and not follows_a_link):
        abort(403, "This server refuses requests from other origins.")


def _json(answer: Any) -> Response:
    return Response(json.dumps(answer), mimetype="application/json")  # jsonify would sort the keys


def _function_error(kind: str, message: str) -> Response:
    response = _json({"errorType": kind, "errorMessage": message})
    response.headers["X-Amz-Function-Error"] = "Unhandled"
    return response


def _lambda_error(status: int, kind: str, message: str) -> Response:
    response = jsonify(Type="User", Message=message)
    response.status_code, response.headers["X-Amzn-ErrorType"] = status, kind
    return response


def _http_error(error: HTTPException) -> tuple[dict[str, Any], int]:
    code = error.name.lower().replace(" ", "_")
    return {"error": code, "message": error.description}, error.code or 500


def _refusal(error: ToolError | EntitlementsError) -> tuple[dict[str, str], int]:
    return {"error": error.code, "message": str(error)}, 409
