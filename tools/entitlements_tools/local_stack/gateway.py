"""Build the events that API Gateway passes to a function, and sign them as Stripe does."""

import base64
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from stripe import WebhookSignature

PATH = "/webhooks/stripe"


class Reply(NamedTuple):
    status: int
    body: dict[str, str]

    @classmethod
    def of(cls, response: dict[str, Any]) -> "Reply":
        return cls(response["statusCode"], json.loads(response["body"]))

    @property
    def outcome(self) -> str:
        """Return the outcome if the status is 200, and otherwise the error code."""
        return self.body.get("outcome") or self.body["error"]


def sign(body: str, secret: str, at: int | None = None) -> str:
    return str(WebhookSignature.generate_signature_header(body, secret, at))


def gateway_event(body: str | bytes, signature: str | None) -> dict[str, Any]:
    """Return API Gateway's event for a POST to the webhook."""
    headers = {"content-type": "application/json; charset=utf-8"}
    headers |= {} if signature is None else {"stripe-signature": signature}
    return http_event("POST", PATH, headers, body)


def http_event(
    method: str, path: str, headers: Mapping[str, str], body: str | bytes = ""
) -> dict[str, Any]:
    """Return an HTTP API event in payload format 2.0. A body of bytes is encoded as base64."""
    return {
        "version": "2.0",
        "routeKey": f"{method} {path}",
        "rawPath": path,
        "rawQueryString": "",
        "headers": {name.lower(): value for name, value in headers.items()},
        "requestContext": {"http": {"method": method, "path": path}, "stage": "$default"},
        "body": base64.b64encode(body).decode() if isinstance(body, bytes) else body,
        "isBase64Encoded": isinstance(body, bytes),
    }
