"""The doctor's check that the catalog can be sold, in Checkout and in the portal."""

import math
from collections.abc import Iterator
from typing import Any

from entitlements.billing.price_list import Price, choose, in_words, ways_to_sell
from entitlements.billing.prices import live_prices
from entitlements.billing.remote import Billing
from entitlements.core.catalog import Catalog
from entitlements.core.checkout_options import is_enabled
from entitlements.errors import InvalidRequest, StripeRefusedKey
from entitlements.operations.findings import Finding
from entitlements.stripe_access.parameters import check_checkout_options
from entitlements.stripe_runtime import StripeRuntime

Json = dict[str, Any]

_IN_PORTAL = "In the customer portal's settings in Stripe's Dashboard, "


def check_billing(runtime: StripeRuntime) -> Iterator[Finding]:
    report, catalog = Billing(runtime).ask({"action": "check_key"}), runtime.catalog
    if missing := report["missing"]:
        yield Finding(
            "problem",
            f"The billing key may not {', '.join(missing)}.",
            "Give it those permissions in Stripe's Dashboard.",
        )
    yield from _options(catalog)
    sold: list[Price] = []
    yield from _prices(runtime, sold)
    yield from _sold_by_product_alone(catalog, sold)
    yield from _plans_that_lack_a_currency(sold)
    yield from _addons_that_cannot_follow(sold)
    yield from _products(runtime, sold)
    if report["portal"] is not None:
        yield from _portal(catalog, report["portal"], sold)
        yield from _ways_around_the_rules(runtime, report["portal"], sold)


def _options(catalog: Catalog) -> Iterator[Finding]:
    try:
        check_checkout_options(catalog.checkout, "checkout")
    except InvalidRequest as error:
        yield Finding("problem", f"{error}.", "Correct it in the catalog.")
    if "enabled" not in (catalog.checkout.get("managed_payments") or {}):
        yield Finding(
            "warning",
            "The catalog leaves Managed Payments to the account, where it may be on by default.",
            "Put `managed_payments = { enabled = false }` under [checkout], or true if Link is to "
            "be your merchant of record.",
        )


def _prices(runtime: StripeRuntime, sold: list[Price]) -> Iterator[Finding]:
    """Choose each price as `checkout` does, and add it to `sold`."""
    prices_of = live_prices(runtime.stripe, runtime.catalog)
    for entry in runtime.catalog.for_sale():
        prices = prices_of(entry)
        if not ways_to_sell(prices):
            is_once = entry.section == "one_time"
            kind, action = ("one-time", "buy") if is_once else ("monthly or yearly", "checkout")
            yield Finding(
                "warning",
                f"{entry} has no active {kind} price, so `{action}` cannot sell it.",
                "That is fine if it is retired, or sold only by hand. Otherwise create one.",
            )
        for interval, currency in ways_to_sell(prices):
            try:
                sold.append(choose(prices, entry, interval, currency))
            except InvalidRequest as error:
                yield Finding(
                    "problem", f"{entry} cannot be sold {in_words(interval)}.", str(error)
                )


def _sold_by_product_alone(catalog: Catalog, sold: list[Price]) -> Iterator[Finding]:
    for entry, plan in catalog.all_entries():
        ids = sorted({each.id for each in sold if each.entry == entry})
        if ids and not (plan.prices or plan.lookup_keys):
            yield Finding(
                "warning",
                f"{entry} names only its product, so anybody can buy it at {', '.join(ids)}.",
                "If that price is negotiated, set `for_sale = false`. Otherwise name it under "
                "`lookup_keys` or `prices`.",
            )


def _plans_that_lack_a_currency(sold: list[Price]) -> Iterator[Finding]:
    plans = [each for each in sold if each.entry.section == "plans"]
    for entry in sorted({each.entry for each in plans}):
        own = {each.currency for each in plans if each.entry == entry}
        if lacking := sorted({each.currency.upper() for each in plans if each.currency not in own}):
            yield Finding(
                "warning",
                f"{entry} has no price in {', '.join(lacking)}, unlike other plans.",
                "Create one, or customers who pay in that currency cannot change to this plan.",
            )


def _addons_that_cannot_follow(sold: list[Price]) -> Iterator[Finding]:
    of_plans = set(ways_to_sell([each for each in sold if each.entry.section == "plans"]))
    for entry in sorted({each.entry for each in sold if each.entry.section == "addons"}):
        if lacking := of_plans - set(ways_to_sell([each for each in sold if each.entry == entry])):
            ways = ", ".join(f"{every}ly {currency.upper()}" for every, currency in sorted(lacking))
            yield Finding(
                "warning",
                f"{entry} has no price for subscriptions that are {ways}.",
                "Create those prices, or such customers cannot have this add-on.",
            )


def _products(runtime: StripeRuntime, sold: list[Price]) -> Iterator[Finding]:
    try:
        products = runtime.stripe.products()
    except StripeRefusedKey:
        fix = "Let the read-only key read Products."
        yield Finding("warning", "The products could not be checked.", fix)
        return
    options = runtime.catalog.checkout
    may_be_managed = (options.get("managed_payments") or {}).get("enabled") is not False
    for entry, id in sorted({(each.entry, str(each.product)) for each in sold}):
        product = products.get(id, {})
        if product.get("active") is False:
            yield Finding(
                "problem",
                f"The product {id} of {entry} is archived, so Checkout refuses its prices.",
                "Unarchive it, or archive its prices too if it is no longer sold.",
            )
        elif may_be_managed and not product.get("tax_code"):
            yield Finding(
                "problem" if is_enabled(options, "managed_payments") else "warning",
                f"The product {id} of {entry} has no tax code, which Managed Payments needs.",
                "Give it one in Stripe, or switch `managed_payments` off under [checkout].",
            )


def _portal(catalog: Catalog, features: Json, sold: list[Price]) -> Iterator[Finding]:
    if not features:
        yield Finding("problem", "The portal has no settings.", _IN_PORTAL + "press Save.")
        return
    for name, what in (
        ("payment_method_update", "change their card"),
        ("subscription_cancel", "cancel"),
    ):
        if not features[name]["enabled"]:
            yield Finding("warning", f"Customers cannot {what}.", _IN_PORTAL + "allow that.")
    update = features["subscription_update"]
    if not update["enabled"]:
        fix = _IN_PORTAL + "let customers switch plans, and list your plans' prices."
        yield Finding("warning", "The portal changes no subscription.", fix)
    plans = [each for each in sold if each.entry.section == "plans" and not each.is_metered]
    listed = {id for product in update.get("products") or () for id in product["prices"]}
    if update["enabled"] and (unlisted := sorted({each.id for each in plans} - listed)):
        message = f"The portal cannot change to these prices: {', '.join(unlisted)}."
        yield Finding(
            "warning", message, _IN_PORTAL + "list them, each plan under a product of its own."
        )
    if update["proration_behavior"] != "always_invoice":
        yield Finding(
            "warning",
            "An upgrade in the portal is not charged for until the renewal.",
            _IN_PORTAL + "prorate changes and invoice them immediately.",
        )
    if update.get("trial_update_behavior") != "continue_trial":
        fix = _IN_PORTAL + "do not end trials when a subscription is updated."
        yield Finding("warning", "A change in the portal ends a trial.", fix)
    with_seats = {each.product for each in plans if catalog.plans[each.entry.name].per_unit}
    fixed = {
        each["product"]
        for each in update.get("products") or ()
        if (each.get("adjustable_quantity") or {}).get("enabled") is False
    }
    if with_seats & fixed or (with_seats and "quantity" not in update["default_allowed_updates"]):
        fix = _IN_PORTAL + "let customers change the quantity."
        yield Finding("warning", "The portal cannot change a quantity, such as seats.", fix)


def _ways_around_the_rules(
    runtime: StripeRuntime, features: Json, sold: list[Price]
) -> Iterator[Finding]:
    """Find portal settings that let a customer bypass the catalog's rules."""
    catalog, update = runtime.catalog, features.get("subscription_update") or {}
    if not update.get("enabled"):
        return
    conditions = (update.get("schedule_at_period_end") or {}).get("conditions") or ()
    waits = {each["type"] for each in conditions} >= {
        "decreasing_item_amount",
        "shortening_interval",
    }
    if catalog.downgrades == "period_end" and not waits:
        fix = _IN_PORTAL + "let a cheaper plan and a shorter interval wait for the period's end."
        yield Finding("warning", "The portal downgrades at once, and credits the unused time.", fix)
    products = {id: each for each in update.get("products") or () for id in each["prices"]}
    prices_of = live_prices(runtime.stripe, catalog)
    for entry, plan in catalog.entries():
        if not plan.for_sale and any(each.id in products for each in prices_of(entry)):
            message = f"{entry} has `for_sale = false`, but the portal sells it."
            yield Finding("warning", message, _IN_PORTAL + "take its prices off the list.")
        listed = [products[e.id] for e in sold if e.entry == entry and e.id in products]
        if plan.max_quantity and any(_most(update, each) > plan.max_quantity for each in listed):
            message = f"The portal sells more of {entry} than its `max_quantity`."
            yield Finding("warning", message, _IN_PORTAL + "limit that product's quantity.")


def _most(update: Json, product: Json) -> float:
    """Return the largest quantity of a product that a customer can choose in the portal."""
    adjustable = product.get("adjustable_quantity") or {}
    if "quantity" not in update["default_allowed_updates"] or adjustable.get("enabled") is False:
        return 1
    return adjustable.get("maximum") or math.inf


def check_changes(runtime: StripeRuntime) -> Iterator[Finding]:
    """Report missing permissions for changes.

    That is no problem, because a team may not want a key that can charge its customers.
    """
    if missing := Billing(runtime).ask({"action": "check_permissions"})["missing"]:
        yield Finding(
            "ok",
            f"Changing subscriptions is off, as the billing key may not {', '.join(missing)}.",
        )
