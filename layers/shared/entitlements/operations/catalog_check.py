"""The doctor's comparison of the catalog with Stripe's prices."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from entitlements.billing.running import next_phase_of
from entitlements.core.catalog import Entry, Plan
from entitlements.errors import StripeError, StripeRefusedKey, StripeUnavailable
from entitlements.operations.findings import Finding
from entitlements.storage import organizations, subscriptions
from entitlements.stripe_runtime import StripeRuntime

Price = dict[str, Any]

MOST_KEYLESS_PRICES = 200  # each takes one call to Stripe
MOST_SCHEDULES = 2000
LONGEST_WAIT_SECONDS = 370 * 86_400
_PRICE_FIELDS = {"prices": "id", "lookup_keys": "lookup_key", "products": "product"}


def check_catalog(runtime: StripeRuntime) -> Iterator[Finding]:
    prices = runtime.stripe.recurring_prices()
    yield from _missing_in_stripe(runtime, runtime.catalog.entries(), prices)
    if entries := runtime.catalog.one_time_entries():
        yield from _missing_in_stripe(runtime, entries, runtime.stripe.prices("one_time"))

    planless, products_of_plans = [], set()
    for price in prices:
        entry = runtime.catalog.entry_for(price["id"], price["lookup_key"], price["product"])
        if entry is None:
            planless.append(price)
        elif entry.section != "ignore":
            products_of_plans.add(price["product"])
    if names := [price["lookup_key"] or price["id"] for price in planless if price["active"]]:
        yield Finding(
            "warning",
            f"Active prices in no plan ({len(names)}): {', '.join(names[:10])}.",
            "Add each to a plan, an add-on or [ignore] in the catalog.",
        )
    yield from _of_trial_offers(runtime, planless, products_of_plans)
    yield from _waiting(runtime)
    keyless = [price for price in planless if not price["lookup_key"]]
    keyless.sort(key=lambda price: price["product"] not in products_of_plans)
    for price in keyless[:MOST_KEYLESS_PRICES]:
        yield from _with_lost_lookup_key(runtime, price, price["product"] in products_of_plans)


def _of_trial_offers(
    runtime: StripeRuntime, planless: list[Price], products_of_plans: set[str]
) -> Iterator[Finding]:
    """Find trial offers whose price is in no plan.

    A subscription is on that price during the trial.
    """
    candidates = {each["id"]: each for each in planless if each["product"] in products_of_plans}
    try:
        offers = runtime.stripe.first("/v1/product_catalog/trial_offers") if candidates else []
    except StripeError as error:
        if isinstance(error, StripeUnavailable):
            raise
        # The key or the account may not have trial offers. The price is still reported as being in
        # no plan.
        return
    for price in filter(None, (candidates.get(each["price"]) for each in offers)):
        yield Finding(
            "problem",
            f"The price {price['id']} of a trial offer is in no plan, so that trial gives nothing.",
            f"Add {price['product']} to the `products` of its plan.",
        )


def _waiting(runtime: StripeRuntime) -> Iterator[Finding]:
    """Find waiting changes to a price that is in no plan, as after its lookup key has moved."""
    since = int(runtime.clock()) - LONGEST_WAIT_SECONDS
    params = {"created": {"gte": since}, "expand": ["data.phases.items.price"]}
    try:
        schedules = runtime.stripe.every("/v1/subscription_schedules", **params)
        active = [each for each in islice(schedules, MOST_SCHEDULES) if each["status"] == "active"]
    except StripeRefusedKey:
        fix = "Let the read-only key read Subscription Schedules."
        yield Finding("warning", "The changes that wait could not be checked.", fix)
        return
    ours = organizations.links(runtime.db, [], [each["customer"] for each in active]).values()
    unknown: dict[str, str] = {}
    for schedule in (each for each in active if each["customer"] in ours):
        for item in (next_phase_of(schedule) or {}).get("items", ()):
            price = item["price"]
            if not runtime.catalog.entry_for(price["id"], price["lookup_key"], price["product"]):
                unknown[price["id"]] = schedule["subscription"]
    for price_id, subscription_id in unknown.items():
        yield Finding(
            "problem",
            f"{subscription_id} waits to change to the price {price_id}, which is in no plan.",
            "Add its product to the `products` of its plan or add-on before the period ends.",
        )


def _missing_in_stripe(
    runtime: StripeRuntime, entries: Iterable[tuple[Entry, Plan]], prices: list[Price]
) -> Iterator[Finding]:
    for entry, plan in entries:
        for key, field in _PRICE_FIELDS.items():
            known = {price.get(field) for price in prices}
            for value in getattr(plan, key):
                if value not in known and entry.section != "ignore":
                    yield from _missing(runtime, entry, key, value)


def _missing(runtime: StripeRuntime, entry: Entry, key: str, value: str) -> Iterator[Finding]:
    kind = "one-time" if entry.section == "one_time" else "recurring"
    message = f"{entry}.{key} has {value!r}, which none of Stripe's {kind} prices has."
    try:
        if key == "products" and runtime.stripe.has_product(value):
            return  # it can be sold by inline prices, which Stripe does not list
    except StripeRefusedKey:
        fix = "That is fine if it is sold by inline prices. Let the key read Products to check it."
        yield Finding("warning", message, fix)
    else:
        fix = "Correct it or take it out in the catalog, or create that price in Stripe."
        yield Finding("problem", message, fix)


def _with_lost_lookup_key(
    runtime: StripeRuntime, price: Price, is_of_a_plan: bool
) -> Iterator[Finding]:
    """Find subscribers of a price that is in no plan, as after its lookup key has moved."""
    found = runtime.stripe.first("/v1/subscriptions", price=price["id"])
    if not is_of_a_plan:  # then it may be another product's, unless its customers are ours
        ours = organizations.links(runtime.db, [], [each["customer"] for each in found]).values()
        found = [each for each in found if each["customer"] in ours]
    on_the_price = [
        each
        for each in found
        if any(item["price"]["id"] == price["id"] for item in each["items"]["data"])
    ]
    if not on_the_price:
        return
    ids = [each["id"] for each in on_the_price]
    all_keep_their_plan = subscriptions.matched_by(runtime.db, price["id"], ids) == set(ids)
    yield Finding(
        "warning" if all_keep_their_plan else "problem",
        f"The price {price['id']} is in no plan, but has subscribers such as {ids[0]}."
        + (" They keep what they had." if all_keep_their_plan else ""),
        "Add its id to the `prices` of its plan, its add-on or [ignore], "
        "then run `entitlements reconcile`.",
    )
