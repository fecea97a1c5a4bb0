"""From an HTTP request to the request of a function, and from its answer to a response."""

import base64
import hashlib
import json
from collections.abc import Callable
from typing import Any, assert_never
from urllib.parse import unquote

from aws_lambda_powertools.event_handler import APIGatewayHttpResolver, Response
from pydantic_core import from_json, to_json

from entitlements import errors
from entitlements.api.keys import KeyChecker
from entitlements.api.routes import LARGEST_BODY, ORGANIZATIONS, ROUTES, STATUSES, Route
from entitlements.billing.remote import Billing
from entitlements.core.requests import Registration, parse_request
from entitlements.reads import answer_read, reader_for
from entitlements.registration import register
from entitlements.runtime import Runtime
from entitlements.usage import actions as usage
from entitlements.usage.store import PostgresLedger

LARGEST_ANSWER = 6_000_000  # Lambda's limit, with some room for the headers

Json = dict[str, Any]


class Server:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._keys, self._billing = runtime, KeyChecker(), Billing(runtime)
        self.resolver = APIGatewayHttpResolver(debug=False)  # debugging would print the key
        for route in ROUTES:
            # Unlike one of Powertools' path parameters, this pattern also matches slashes.
            self.resolver.route(route.path.replace("{organization_id}", ".+"), route.method)(
                self._handler(route)
            )
        self.resolver.not_found(self._not_found)

    def _handler(self, route: Route) -> Callable[[], Response[str]]:
        def handle() -> Response[str]:
            event = self.resolver.current_event.raw_event
            headers = {name.lower(): value for name, value in (event.get("headers") or {}).items()}
            try:
                scopes = self._keys.scopes(self._runtime.db, headers.get("authorization", ""))
                if route.function not in scopes:
                    raise errors.Forbidden(f"The API key lacks the scope `{route.function}`.")
                body = _within_limit(to_json(self._perform(route, self._request(route, event))))
            except Exception as error:
                return self._failure(error, route.path)
            if route.method == "GET":
                return _with_etag(body, headers.get("if-none-match", ""))
            return Response(200, "application/json", body.decode(), {"Cache-Control": "no-store"})

        return handle

    def _request(self, route: Route, event: Json) -> Json:
        if route.action == "catalog":
            return {"catalog": True}
        if route.action == "get":
            # API Gateway has decoded the parameter. Without one, the path is still encoded.
            in_path = self.resolver.current_event.path.removeprefix(f"{ORGANIZATIONS}/")
            decoded = (event.get("pathParameters") or {}).get("organization_id")
            return {"organization_id": decoded or unquote(in_path)}
        return _body(event)

    def _perform(self, route: Route, request: Json) -> Any:
        runtime = self._runtime
        match route.function:
            case "read":
                if route.action == "get_many" and "organization_ids" not in request:
                    raise errors.InvalidRequest("organization_ids: is required")
                return answer_read(runtime, request)
            case "register":
                registration = parse_request(Registration, request)
                register(runtime, registration)
                return reader_for(runtime).get_entitlement(registration.organization_id)
            case "usage":
                if runtime.settings.serves_usage:
                    ledger, request = PostgresLedger(runtime.db), request | {"action": route.action}
                    return usage.perform(ledger, runtime.catalog, request, runtime.clock())
            case "billing":
                if self._billing.is_on:
                    return self._billing.ask(request | {"action": route.action})
            case _:
                assert_never(route.function)
        parameter = route.function.title()
        raise errors.NoSuchRoute(f"{parameter} is off. Deploy with {parameter}=true.")

    def _not_found(self, error: Exception) -> Response[str]:
        return self._failure(errors.NoSuchRoute("No route has this method and path."), None)

    def _failure(self, error: Exception, route: str | None) -> Response[str]:
        known = errors.EntitlementsError.around(error)
        status = STATUSES.get(type(known), 503)
        self._runtime.report(error, route=route, status=status)
        headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
        return Response(status, "application/json", to_json(known.as_json()).decode(), headers)


def _body(event: Json) -> Json:
    text: str = event.get("body") or ""
    try:
        raw = base64.b64decode(text) if event.get("isBase64Encoded") else text.encode()
        if len(raw) > LARGEST_BODY:
            raise errors.PayloadTooLarge(f"The body has {len(raw):,} bytes; the limit is 1 MiB.")
        document = from_json(raw)
    except ValueError:
        raise errors.InvalidRequest("The body is not JSON in UTF-8.") from None
    if not isinstance(document, dict):
        raise errors.InvalidRequest("The body should be a JSON object.")
    return document


def _within_limit(body: bytes) -> bytes:
    """Raise if the body is too large for Lambda, which measures it escaped once more, as JSON."""
    if len(body) > LARGEST_ANSWER // 3 and len(json.dumps(body.decode())) > LARGEST_ANSWER:
        raise errors.AnswerTooLarge("The answer is over 6 MB. Ask for fewer organizations.")
    return body


def _with_etag(body: bytes, if_none_match: str) -> Response[str]:
    tag = f'"{hashlib.sha256(body).hexdigest()[:32]}"'
    headers = {"ETag": tag, "Cache-Control": "private, no-cache"}
    if tag in if_none_match or if_none_match.strip() == "*":
        return Response(304, None, "", headers)
    return Response(200, "application/json", body.decode(), headers)
