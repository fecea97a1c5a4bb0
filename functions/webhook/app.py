"""POST /webhooks/stripe: verify, dispatch, answer. A 2xx means committed, or nothing to do."""

import base64
from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext
from pydantic_core import to_json

from entitlements import errors
from entitlements.core.events import parse_event
from entitlements.handlers import dispatch
from entitlements.runtime import WAKE_UP
from entitlements.stripe_access.signature import verify
from entitlements.stripe_runtime import StripeRuntime
from entitlements.telemetry import log_failure, log_outcome

LARGEST_BODY = 1024 * 1024

# Any other failure is a 500. Stripe retries whatever is not a 2xx.
STATUSES = {
    errors.InvalidSignature: 400,
    errors.InvalidPayload: 400,
    errors.PayloadTooLarge: 413,
    errors.DatabaseUnavailable: 503,
    errors.StripeUnavailable: 503,
}

runtime = StripeRuntime()


def lambda_handler(event: dict[str, Any], context: LambdaContext) -> dict[str, Any]:
    if event == WAKE_UP:
        return {}
    with runtime.serving():
        return _answer(event, {"request_id": getattr(context, "aws_request_id", None)})


def _answer(event: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
    try:
        body = verify(_raw_body(event), _signature(event), runtime.secrets.signing_secrets)
        stripe_event = parse_event(body)
        fields |= {"event_id": stripe_event.id, "event_type": stripe_event.type}
        outcome, organization_id = dispatch(runtime, stripe_event, body, "webhook")
    except Exception as error:
        known = errors.EntitlementsError.around(error)
        status = STATUSES.get(type(known), 500)
        log_failure(error, outcome="failed", status=status, **fields)
        runtime.metrics.count(known.code, "failed" if status >= 500 else "refused")
        return _reply(status, known.as_json())

    log_outcome(outcome, organization_id=organization_id, **fields)
    runtime.metrics.count(outcome)
    return _reply(200, {"outcome": outcome})


def _signature(event: dict[str, Any]) -> str | None:
    headers: dict[str, str] = event.get("headers") or {}
    # API Gateway lower-cases the names; `sam local start-api` does not.
    return headers.get("stripe-signature") or headers.get("Stripe-Signature")


def _raw_body(event: dict[str, Any]) -> bytes:
    body: str = event.get("body") or ""
    if event.get("isBase64Encoded"):
        try:
            raw = base64.b64decode(body, validate=True)
        except ValueError:
            raise errors.InvalidPayload("The body is marked as base64, but is not.") from None
    else:
        raw = body.encode(errors="surrogatepass")  # `verify` then refuses a lone surrogate
    if len(raw) > LARGEST_BODY:
        raise errors.PayloadTooLarge(f"The body has {len(raw):,} bytes; the limit is 1 MiB.")
    return raw


def _reply(status: int, body: dict[str, str]) -> dict[str, Any]:
    headers = {"content-type": "application/json"}
    return {"statusCode": status, "headers": headers, "body": to_json(body).decode()}
