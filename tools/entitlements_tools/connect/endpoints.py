"""Finds, creates and updates Stripe's webhook endpoints, with a set-up key that is not stored."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import stripe

from entitlements.handlers import event_types
from entitlements_tools.errors import ToolError

Endpoint = dict[str, Any]

_UNSTORED_MARK = "secret_not_yet_stored"


class Endpoints:
    def __init__(self, key: str, *, has_one_time: bool = False) -> None:
        self._event_types = event_types(has_one_time=has_one_time)
        stripe.enable_telemetry = False
        base = os.getenv("STRIPE_API_BASE") or stripe.DEFAULT_API_BASE
        http = stripe.RequestsClient(timeout=20)
        # The SDK sends an idempotency key with its retries, so they make no second endpoint.
        client = stripe.StripeClient(
            key, base_addresses={"api": base}, http_client=http, max_network_retries=2
        )
        self._service = client.v1.webhook_endpoints

    def find(self, url: str) -> Endpoint | None:
        """Return the endpoint with this URL, ignoring any query string. Prefer an enabled one."""
        with _as_tool_error("list the webhook endpoints"):
            listed = [
                each.to_dict() for each in self._service.list({"limit": 100}).auto_paging_iter()
            ]
        ours = [each for each in listed if each["url"].partition("?")[0] == url]
        return min(ours, key=lambda each: each["status"] != "enabled", default=None)

    def create(self, url: str, stack: str) -> Endpoint:
        """Create the endpoint. Stripe's answer has its signing secret, only this once."""
        params: Any = {
            "url": url,
            "enabled_events": self._event_types,
            "description": f"stripe-entitlements ({stack})",
            "metadata": {_UNSTORED_MARK: "true"},
        }
        with _as_tool_error("create the webhook endpoint"):
            return self._service.create(params).to_dict()

    def enable_with_all_events(self, endpoint: Endpoint) -> None:
        """Enable the endpoint, and add the event types that it lacks."""
        events = [*endpoint["enabled_events"], *_missing_events(endpoint, self._event_types)]
        params: Any = {"enabled_events": events, "disabled": False}
        with _as_tool_error("update the webhook endpoint"):
            self._service.update(endpoint["id"], params)

    def mark_secret_stored(self, endpoint: Endpoint) -> None:
        with _as_tool_error("update the webhook endpoint"):
            self._service.update(endpoint["id"], {"metadata": {_UNSTORED_MARK: ""}})


def secret_is_unstored(endpoint: Endpoint) -> bool:
    """Return whether `connect` created the endpoint but has not stored its signing secret.

    A new endpoint has a mark in its metadata until then, so that a run can finish an interrupted
    one.
    """
    return bool((endpoint.get("metadata") or {}).get(_UNSTORED_MARK))


def _missing_events(endpoint: Endpoint, needed: list[str]) -> list[str]:
    selected = {kind.removeprefix("v1.") for kind in endpoint["enabled_events"]}
    return [] if "*" in selected else [kind for kind in needed if kind not in selected]


@contextmanager
def _as_tool_error(what: str) -> Iterator[None]:
    try:
        yield
    except stripe.StripeError as error:  # Stripe's message is left out, as it can quote the key
        advice = {401: "The key is not valid.", 403: "The key lacks that permission."}
        status = error.http_status
        raise ToolError(
            f"Stripe did not {what} ({status or 'no answer'}). "
            + advice.get(status or 0, "Stripe's request logs say why; running this again is safe.")
        ) from None
