"""Caches the price list, so that a public pricing page cannot use up Stripe's read allowance."""

import hashlib
import json
import time
from datetime import timedelta
from typing import Any

from entitlements.billing.price_list import in_currency, price_list
from entitlements.billing.prices import all_prices
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.errors import StripeError, StripeUnavailable
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

FRESH_FOR = timedelta(hours=1)  # an account may have as few as 10,000 reads a month
RETRY_AFTER = timedelta(minutes=5)
FIRST_RETRY_AFTER = timedelta(seconds=5)  # while there is nothing to show
PAUSE_SECONDS, MOST_PAUSES = 0.2, 30


def cached_prices(runtime: BillingRuntime, currency: str | None) -> Json:
    return in_currency(_shared_list(runtime), currency)


def refresh_soon(runtime: BillingRuntime) -> None:
    runtime.db.rows(SQL["expire"])


def _shared_list(runtime: BillingRuntime) -> Any:
    """Return the list that all instances share. While Stripe fails, the last one is served."""
    db, catalog = runtime.db, _digest(runtime)
    for _ in range(MOST_PAUSES):
        cached = next(iter(db.read(SQL["read"], catalog=catalog)), {"prices": None, "is_due": True})
        pause = RETRY_AFTER if cached["prices"] else FIRST_RETRY_AFTER
        if cached["is_due"] and db.value(SQL["take_turn"], catalog=catalog, pause=pause):
            try:
                return _refresh(runtime, catalog)
            except StripeError as error:
                db.rows(SQL["note_failure"], catalog=catalog)
                if not cached["prices"]:
                    raise
                runtime.report(error)
        if cached["prices"]:
            return cached["prices"]
        if cached.get("has_failed") and not cached["is_due"]:
            break
        time.sleep(PAUSE_SECONDS)  # another call is fetching the first list
    raise StripeUnavailable("Stripe has not given the prices yet. Try again.")


def _refresh(runtime: BillingRuntime, catalog: str) -> Json:
    prices = all_prices(runtime.stripe, runtime.catalog)
    listed = price_list(runtime.catalog, lambda entry: [p for p in prices if p.entry == entry])
    runtime.db.rows(SQL["save"], catalog=catalog, prices=json.dumps(listed), fresh_for=FRESH_FOR)
    return listed


def _digest(runtime: BillingRuntime) -> str:
    sold = [
        (entry, plan.prices, plan.lookup_keys, plan.products, plan.for_sale)
        for entry, plan in runtime.catalog.all_entries()
    ]
    return hashlib.sha256(json.dumps(sold).encode()).hexdigest()
