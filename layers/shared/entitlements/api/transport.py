"""The client's way to the service over HTTP."""

import json
import re
from typing import Any

import urllib3

from entitlements import errors
from entitlements.api.routes import ROUTES, STATUSES, Route
from entitlements.calling import (
    MOST_CALLS_AT_ONCE,
    ExpiringBody,
    in_two_attempts,
    needs_a_long_timeout,
    no_reply,
)
from entitlements.invocation import as_json, check_url
from entitlements.per_process import PerProcess

LONG_TIMEOUT_SECONDS = 31  # past the limit of the API's function, and of API Gateway

_TYPED: dict[str, type[errors.EntitlementsError]] = {each.code: each for each in STATUSES} | {
    errors.StripeError.code: errors.StripeError,
    errors.StripeUnavailable.code: errors.StripeUnavailable,
    errors.NoSuchRoute.code: errors.ServiceUnavailable,  # as when a function does not exist
    errors.PayloadTooLarge.code: errors.InvalidRequest,
}
# Every request is safe to repeat. These statuses are API Gateway's own.
_TRANSIENT = (429, 500, 502, 504)
_ROUTES: dict[tuple[str, str], Route] = {(route.function, route.action): route for route in ROUTES}


class Http:
    def __init__(self, url: str, api_key: str, timeout: float) -> None:
        check_url("url", url)
        if not (isinstance(api_key, str) and re.fullmatch(r"[!-~]+", api_key.strip())):
            raise ValueError("api_key should be a key from `entitlements create-key`")
        self._url, self._timeout = url.rstrip("/"), timeout
        self._headers = {
            "Authorization": f"Bearer {api_key.strip()}",
            "Content-Type": "application/json",
        }
        self._pool = PerProcess(
            lambda: urllib3.PoolManager(maxsize=MOST_CALLS_AT_ONCE, retries=False)
        )

    def call(self, function: str, request: dict[str, Any]) -> Any:
        route = _route_of(function, request)
        fields = {name: value for name, value in request.items() if name != "action"}
        body = as_json(fields) if route.method == "POST" else None
        timeout = LONG_TIMEOUT_SECONDS if needs_a_long_timeout(function, request) else self._timeout
        return in_two_attempts(lambda: self._attempt(route, body, timeout), timeout)

    def _attempt(self, route: Route, body: bytes | None, timeout: float) -> Any:
        try:
            response = self._pool.get().request(
                route.method,
                self._url + route.path,
                body=ExpiringBody(body, timeout) if body else None,
                headers=self._headers | ({"Content-Length": str(len(body))} if body else {}),
                timeout=timeout,
                redirect=False,  # the key goes to no other address
            )
        except urllib3.exceptions.HTTPError as error:
            raise no_reply(f"Could not reach {self._url}: {error}") from error
        try:
            answer = json.loads(response.data)
        except ValueError:
            answer = None
        if response.status == 200:
            return answer
        failure = answer if isinstance(answer, dict) else {}
        message = str(failure.get("message", ""))
        if typed := _TYPED.get(str(failure.get("error"))):
            raise typed(message)
        if response.status == 413:  # from the gateway
            raise errors.InvalidRequest("request: is over the limit of 1 MiB")
        failed = no_reply if response.status in _TRANSIENT else errors.ServiceUnavailable
        raise failed(f"{self._url} answered {response.status}. {message}")


def _route_of(function: str, request: dict[str, Any]) -> Route:
    """Find the route of a request. Only those of billing and usage name their action."""
    if function == "read":
        return _ROUTES["read", "catalog" if "catalog" in request else "get_many"]
    if function == "register":
        return _ROUTES["register", "register"]
    return _ROUTES[function, request["action"]]
