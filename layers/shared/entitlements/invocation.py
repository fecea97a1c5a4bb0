"""Calling one of the service's functions through Lambda's Invoke API."""

import json
import math
import re
import threading
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from urllib3.exceptions import HTTPError  # botocore lets some through while it reads the body

from entitlements import errors
from entitlements.calling import (
    MOST_CALLS_AT_ONCE,
    ExpiringBody,
    in_two_attempts,
    needs_a_long_timeout,
    no_reply,
)
from entitlements.per_process import PerProcess

_Errors = tuple[type[errors.EntitlementsError], ...]
# A session's credentials have a lock and connections of their own, and boto3 cannot copy them. A
# forked process would share them with its parent, unless it has a function to make a new one.
SessionSource = boto3.Session | Callable[[], boto3.Session]

# A caller's own mistakes keep their type. Every other failure becomes ServiceUnavailable.
CALLERS_ERRORS: _Errors = (
    errors.InvalidRequest,
    errors.EntitlementNotFound,
    errors.CustomerConflict,
    errors.ChangeRefused,
)
# These keep their type too when they come from the billing function.
STRIPES_ERRORS = (
    errors.StripeError,
    errors.StripeRefusedKey,
    errors.StripeNotFound,
    errors.StripeUnavailable,
)

BILLING_SECONDS = 29  # just over the timeout of the billing function, and of register


class Functions:
    """A stack's functions, as the client calls them."""

    def __init__(
        self, stack: str, timeout: float, session: SessionSource | None, endpoint_url: str | None
    ) -> None:
        self._stack, self._timeout = stack, timeout
        self._connect = partial(
            lambda_client, attempts=1, session=session, endpoint_url=endpoint_url
        )
        self._clients = PerProcess[dict[float, Any]](dict)  # by their timeout
        self._lock = PerProcess(threading.Lock)  # a boto3 session is for one thread at a time
        self._client(timeout)  # so that a mistake in the settings shows at once

    def call(self, function: str, request: dict[str, Any]) -> Any:
        timeout = BILLING_SECONDS if needs_a_long_timeout(function, request) else self._timeout
        also_typed = STRIPES_ERRORS if function == "billing" else ()
        client, name = self._client(timeout), f"{self._stack}-{function}"
        return in_two_attempts(lambda: invoke(client, name, request, also_typed, timeout), timeout)

    def _client(self, timeout: float) -> Any:
        clients = self._clients.get()
        if timeout not in clients:
            with self._lock.get():
                if timeout not in clients:
                    clients[timeout] = self._connect(timeout=timeout)
        return clients[timeout]


def check_url(name: str, url: str) -> None:
    if not (isinstance(url, str) and re.match(r"https?://[^/\s]", url)):
        raise ValueError(
            f"{name} should start with http:// or https://, as in http://127.0.0.1:4242"
        )


def as_json(request: dict[str, Any]) -> bytes:
    """Encode a request. If JSON cannot hold a value, such as a UUID, the error names its field."""
    try:
        return json.dumps(request, ensure_ascii=False).encode()
    except UnicodeEncodeError:
        raise errors.InvalidRequest("request: has text that is not valid Unicode") from None
    except TypeError as error:
        name = next(name for name, value in request.items() if not _is_json(value))
        raise errors.InvalidRequest(f"{name}: {error}. Pass it as a str.") from None


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def lambda_client(
    *,
    timeout: float,
    attempts: int,
    session: SessionSource | None = None,
    endpoint_url: str | None = None,
) -> Any:
    if endpoint_url:
        check_url("endpoint_url", endpoint_url)
    config = Config(
        connect_timeout=min(timeout, 2),
        read_timeout=timeout,
        max_pool_connections=MOST_CALLS_AT_ONCE,
        retries={"mode": "standard", "total_max_attempts": attempts},
    )
    try:
        if urlsplit(endpoint_url or "").hostname in ("127.0.0.1", "localhost"):
            # The local stack checks no credentials, so none are looked for and no proxy is used.
            session = boto3.Session("local", "local", region_name="us-east-1")
            config = config.merge(Config(proxies={}))
        session = session() if callable(session) else session or boto3.Session()
        return session.client("lambda", endpoint_url=endpoint_url or None, config=config)
    except BotoCoreError as error:
        raise errors.ConfigurationError("AWS is not set up.").with_details(str(error)) from error


def _not_invoked(function: str, error: Exception) -> errors.EntitlementsError:
    message = f"Could not invoke {function}: {error}"
    if not isinstance(error, ClientError):
        return no_reply(message)
    status = error.response["ResponseMetadata"]["HTTPStatusCode"]
    if status == 413:
        return errors.InvalidRequest("request: is over Lambda's limit of 6 MB")
    is_transient = status in (408, 429) or status >= 500
    return no_reply(message) if is_transient else errors.ServiceUnavailable(message)


def invoke(
    client: Any,
    function: str,
    request: dict[str, Any],
    also_typed: _Errors = (),
    send_within: float = math.inf,
) -> Any:
    payload = ExpiringBody(as_json(request), send_within)
    try:
        response = client.invoke(FunctionName=function, Payload=payload)
        answer = json.loads(response["Payload"].read())
    except (BotoCoreError, ClientError, HTTPError, TimeoutError, ValueError) as error:
        raise _not_invoked(function, error) from error
    if "FunctionError" not in response:
        return answer
    failure = answer if isinstance(answer, dict) else {}
    kind, message = failure.get("errorType", "Error"), failure.get("errorMessage", "")
    for typed in (*CALLERS_ERRORS, *also_typed):
        if kind == typed.__name__:
            raise typed(message)
    if kind == "Function.ResponseSizeTooLarge":
        raise errors.AnswerTooLarge(f"The answer of {function} was too large: {message}")
    raise errors.ServiceUnavailable(f"{function} failed with {kind}: {message}")
