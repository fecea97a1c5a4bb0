"""Prices that a customer pays for, and that give nothing because the catalog lacks them."""

from entitlements.core.account import Record
from entitlements.core.catalog import Catalog
from entitlements.core.shapes import Price, prices_in_words
from entitlements.errors import UnknownPlan


def unmatched_prices(record: Record, catalog: Catalog) -> list[Price]:
    """Return the subscription's prices that give nothing.

    `record` must have been matched against today's catalog. The price of an add-on that has left
    the catalog is included.
    """

    def is_known(price: Price) -> bool:
        if record.match and record.match.price_id == price.id:
            return True
        found = record.other_matches.get(price.id)
        # Ask the catalog again. The stored match would hide the price even after it left [ignore].
        if found and found.entry.section == "ignore":
            return catalog.entry_for(price.id, found.lookup_key, price.product) is not None
        return found is not None and found.entry.name in catalog.plans | catalog.addons

    prices = (item.price for item in record.subscription.items.data)
    return [] if record.subscription.has_ended else [p for p in prices if not is_known(p)]


def unmatched_error(record: Record, catalog: Catalog) -> UnknownPlan | None:
    """Return the error to report if a state was applied without some of its prices."""
    prices, subscription = unmatched_prices(record, catalog), record.subscription
    if not (prices or record.has_left_its_price):
        return None
    names = prices_in_words(prices)
    effect = "It shows its last known plan" if record.has_left_its_price else "The rest applies"
    return UnknownPlan(
        f"Subscription {subscription.id} is {subscription.status}, and the catalog lacks what it "
        f"pays for ({names or 'no price gives a plan'}). {effect}. "
        "Add the price to a plan, an add-on or [ignore], then run `reconcile`."
    )
