"""From a billing request to its answer."""

from typing import Any, assert_never

from entitlements.billing import messages, store
from entitlements.billing.buying import buy
from entitlements.billing.changes import actions as changes
from entitlements.billing.changes.messages import AnyBillingRequest, ChangeRequest
from entitlements.billing.checkout import checkout
from entitlements.billing.customers import customer_for
from entitlements.billing.key_check import missing_permissions, portal_settings
from entitlements.billing.portal import front_page
from entitlements.billing.price_cache import cached_prices, refresh_soon
from entitlements.billing.runtime import BillingRuntime
from entitlements.billing.sync import sync
from entitlements.core.requests import parse_action
from entitlements.reads import reader_for


def perform(runtime: BillingRuntime, document: Any) -> dict[str, Any]:
    request: AnyBillingRequest = parse_action(AnyBillingRequest, document)
    if isinstance(request, ChangeRequest):
        return changes.perform(runtime, request)
    match request:
        case messages.CheckKey():
            refresh_soon(runtime)
            missing = missing_permissions(
                runtime.stripe, has_one_time=bool(runtime.catalog.one_time)
            )
            return {
                "missing": missing,
                "portal": None if missing else portal_settings(runtime.stripe),
            }
        case messages.Prices():
            return cached_prices(runtime, request.currency)
        case messages.Sync():
            sync(runtime, request.organization_id)
            return reader_for(runtime).get_entitlement(request.organization_id)
        case messages.Checkout():
            page = checkout(runtime, request)
        case messages.Buy():
            page = buy(runtime, request)
        case messages.Portal():
            customer_id = customer_for(runtime, request.organization_id)
            page = front_page(runtime, request.organization_id, customer_id, request.return_url)
        case _:
            assert_never(request)
    # Reset the rate limit, so that the `sync` after the buyer's return is not skipped.
    store.refill(runtime.db, request.organization_id)
    return page.model_dump()
