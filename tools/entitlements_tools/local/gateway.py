"""A request to the webhook, as Stripe signs it and API Gateway hands it over."""

import base64
import json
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
        """The outcome of a 200, or the error of anything else."""
        return self.body.get("outcome") or self.body["error"]


def sign(body: str, secret: str, at: int | None = None) -> str:
    return str(WebhookSignature.generate_signature_header(body, secret, at))


def gateway_event(body: str | bytes, signature: str | None) -> dict[str, Any]:
    """HTTP API payload 2.0. Bytes travel as base64."""
    headers = {"content-type": "application/json; charset=utf-8"}
    return {
        "version": "2.0",
        "routeKey": f"POST {PATH}",
        "rawPath": PATH,
        "rawQueryString": "",
        "headers": headers | ({} if signature is None else {"stripe-signature": signature}),
        "requestContext": {"http": {"method": "POST", "path": PATH}, "stage": "$default"},
        "body": base64.b64encode(body).decode() if isinstance(body, bytes) else body,
        "isBase64Encoded": isinstance(body, bytes),
    }
