"""A Checkout Session's optional parameters: the catalog's, the order's, and what those need."""

from collections.abc import Callable, Mapping
from typing import Any

from entitlements.core.catalog import Catalog
from entitlements.core.checkout_options import ONLY_FOR_SUBSCRIPTIONS, is_enabled, refused_options
from entitlements.errors import InvalidRequest

_MOST_DEPTH = 8  # deeper than any of Stripe's parameters

# With a customer that exists, Checkout must be allowed to save what these ask the buyer for.
_NEEDS_TO_SAVE = {"automatic_tax": ("address",), "tax_id_collection": ("address", "name")}
# A promotion code has no limit per customer, so one for subscriptions would make packs free.
_NOT_INHERITED_BY_A_PAYMENT = (
    *("allow_promotion_codes", "discounts", "optional_items", "submit_type"),
    *ONLY_FOR_SUBSCRIPTIONS,
)


def session_options(
    usual: Mapping[str, Any], given: Mapping[str, Any], *, is_a_payment: bool = False
) -> dict[str, Any]:
    """Merge an order's `given` options over the catalog's `usual` ones.

    Nested objects are merged too, and a null removes a parameter.
    """
    if is_a_payment:
        usual = {name: v for name, v in usual.items() if name not in _NOT_INHERITED_BY_A_PAYMENT}
    if given.get("discounts"):  # Stripe takes a discount or a field for one, never both
        usual = {name: value for name, value in usual.items() if name != "allow_promotion_codes"}
    options = _merged(usual, given, _MOST_DEPTH)
    for path, why in refused_options(options, is_a_payment=is_a_payment):
        raise InvalidRequest(f"options.{path}: {why}")

    saved = [
        f for name, fields in _NEEDS_TO_SAVE.items() if is_enabled(options, name) for f in fields
    ]
    if is_enabled(options, "automatic_tax") and "shipping_address_collection" in options:
        saved.append("shipping")
    needed = {"customer_update": dict.fromkeys(saved, "auto")} if saved else {}
    return _merged(needed, options, _MOST_DEPTH)


def check_optional_items(
    options: Mapping[str, Any], catalog: Catalog, price_of: Callable[[str], Mapping[str, Any]]
) -> None:
    """Refuse a one-time purchase among `optional_items`.

    It would give nothing beside a subscription, and `buy` sells one at a time.
    """
    for each in options.get("optional_items", ()) if catalog.one_time else ():
        price = price_of(each["price"])
        entry = catalog.one_time_entry_for(price["id"], price["lookup_key"], price["product"])
        if entry and entry.section == "one_time" and not price["recurring"]:
            raise InvalidRequest(
                f"options.optional_items: cannot offer {entry}. Sell it with `buy`."
            )


def with_trial(options: Mapping[str, Any], days: int | None) -> dict[str, Any]:
    """Add a trial to the options. Without one, remove the settings for a trial's end."""
    trial = {"trial_period_days": days} if days else {"trial_settings": None}
    merged = _merged(options, {"subscription_data": trial}, _MOST_DEPTH)
    return {name: value for name, value in merged.items() if value != {}}


def _merged(under: Mapping[str, Any], over: Mapping[str, Any], depth: int) -> dict[str, Any]:
    if depth == 0:
        raise InvalidRequest("options: is nested too deeply")
    merged = dict(under)
    for name, value in over.items():
        if value is None:
            merged.pop(name, None)
        elif isinstance(value, Mapping):
            below = merged.get(name)
            merged[name] = _merged(below if isinstance(below, Mapping) else {}, value, depth - 1)
        else:
            merged[name] = value
    return merged
