"""The doctor's check of where Stripe sends events."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from entitlements.errors import StripeError, StripeRefusedKey
from entitlements.handlers import event_types
from entitlements.operations.findings import Finding
from entitlements.stripe_runtime import StripeRuntime

Endpoint = dict[str, Any]

# Without this one every row is still right, but a failed bank debit goes unnoticed.
_ADVISED = "checkout.session.async_payment_failed"


def check_endpoint(runtime: StripeRuntime) -> Iterator[Finding]:
    url = runtime.settings.get("WEBHOOK_URL") or "/webhooks/stripe"
    ours = [each for each in _endpoints(runtime) if _path(each["url"]).endswith(_path(url))]
    if not ours:
        yield Finding(
            "problem",
            f"Stripe has no endpoint for {url} in the API key's account and mode.",
            "Add a webhook destination, or store the right account's key.",
        )
        return
    enabled = [endpoint for endpoint in ours if endpoint["status"] == "enabled"]
    if not enabled:
        fix = "Enable it in Stripe, then run `entitlements reconcile`."
        yield Finding("problem", "The endpoint is disabled.", fix)
    selected = {
        kind.removeprefix("v1.") for each in enabled or ours for kind in each["enabled_events"]
    }
    needed = event_types(has_one_time=bool(runtime.catalog.one_time))
    if "*" not in selected and (unsent := sorted(set(needed) - selected)):
        yield Finding(
            "warning" if unsent == [_ADVISED] else "problem",
            f"The endpoint does not send {', '.join(unsent)}.",
            "Select them in Stripe, then run `entitlements reconcile`.",
        )
    if any(kind.startswith("v1.checkout") for each in enabled for kind in each["enabled_events"]):
        try:
            runtime.stripe.first("/v1/checkout/sessions")
        except StripeRefusedKey as error:
            yield Finding("problem", "Thin events need a key that reads sessions.", str(error))
    if runtime.settings.livemode not in (None, livemode := ours[0]["livemode"]):
        yield Finding(
            "problem",
            f"The endpoint is in {'live' if livemode else 'test'} mode, so its events are ignored.",
            f"Deploy with StripeLivemode={str(livemode).lower()}, or use the other mode's secrets.",
        )


def _endpoints(runtime: StripeRuntime) -> Iterator[Endpoint]:
    yield from runtime.stripe.every("/v1/webhook_endpoints")
    # Destinations of thin events may be only in the newer list, which not every key may read.
    with suppress(StripeError):
        include = ["webhook_endpoint.url"]
        for each in runtime.stripe.first("/v2/core/event_destinations", include=include):
            if url := (each.get("webhook_endpoint") or {}).get("url"):
                yield each | {"url": url}


def _path(url: str) -> str:
    """Stripe's guide to upgrading an endpoint adds a query, such as `?version=`."""
    return url.partition("?")[0]
