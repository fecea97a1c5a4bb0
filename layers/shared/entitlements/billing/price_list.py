"""The prices that sell the catalog's entries, and which of them an order gets."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, get_args

from entitlements.billing.messages import Interval
from entitlements.core.catalog import Catalog, Entry
from entitlements.errors import InvalidRequest

ONCE = "once"  # the interval of a one-time price


class Price(NamedTuple):
    """One of Stripe's active prices, in one of its currencies."""

    id: str
    entry: Entry
    interval: str  # as `interval_of` gives it
    currency: str
    unit_amount: int | None
    is_metered: bool = False
    is_named: bool = True  # by its id or lookup key, and not only by its product
    is_option: bool = False  # the currency is one of its `currency_options`, not its own
    lookup_key: str | None = None
    product: str | None = None


PricesOf = Callable[[Entry], Sequence[Price]]


def interval_of(price: Mapping[str, Any]) -> str:
    """Return the price's interval as text, such as "month", "3 months" or "once"."""
    recurring = price.get("recurring") or {}
    interval, count = str(recurring.get("interval", ONCE)), recurring.get("interval_count", 1)
    return interval if count == 1 else f"{count} {interval}s"


def in_words(interval: str) -> str:
    return {"month": "monthly", "year": "yearly", ONCE: "one-time"}.get(
        interval, f"every-{interval}"
    )


def length_of(interval: str) -> tuple[int, str]:
    """Return the count and the unit of an interval: "3 months" is (3, "month")."""
    count, _, unit = interval.rpartition(" ")
    return int(count or 1), unit.removesuffix("s")


def unit_amount_of(price: Mapping[str, Any], terms: Mapping[str, Any]) -> int | None:
    """Return the amount per unit in `terms`, the price's fields for one currency.

    A tiered price or a price per package has none.
    """
    return None if price.get("transform_quantity") else terms.get("unit_amount")


def prices_in(catalog: Catalog, documents: Iterable[Mapping[str, Any]]) -> Iterator[Price]:
    """Yield the active prices that sell an entry of the catalog, once for each currency."""
    for each in {each["id"]: each for each in documents}.values():
        id, key, product = each["id"], each.get("lookup_key"), each["product"]
        recurring = each.get("recurring") or {}
        entry_for = catalog.entry_for if recurring else catalog.one_time_entry_for
        entry = entry_for(id, key, product)
        if not (each["active"] and entry and entry.section != "ignore"):
            continue
        in_each_currency = (each.get("currency_options") or {}) | {each["currency"]: each}
        for currency, terms in in_each_currency.items():
            yield Price(
                id,
                entry,
                interval_of(each),
                currency,
                unit_amount_of(each, terms),
                is_metered=recurring.get("usage_type") == "metered",
                is_named=entry_for(id, key, None) == entry,
                is_option=currency != each["currency"],
                lookup_key=key,
                product=product,
            )


def choose(prices: Sequence[Price], entry: Entry, interval: str, currency: str | None) -> Price:
    """Choose the price to sell, and raise if there is none or several are equally good.

    A price that the catalog names comes first, and then one whose own currency is the wanted one.
    """

    def rank(price: Price) -> tuple[bool, bool]:
        return price.is_named, not price.is_option

    wanted = in_words(interval) + (f" {currency.upper()}" if currency else "")
    fitting = [
        each
        for each in prices
        if each.interval == interval
        and (each.currency == currency if currency else not each.is_option)
    ]
    if not fitting:
        raise InvalidRequest(
            f"{entry} has no active {wanted} price in Stripe. Create one, and put its lookup key "
            f"under `lookup_keys`, or its id under `prices`, of [{entry}] in the catalog."
        )
    best = [each for each in fitting if rank(each) == max(map(rank, fitting))]
    if len(currencies := sorted({each.currency for each in best})) > 1:
        raise InvalidRequest(f"currency: {entry} is sold in {', '.join(currencies)}. Name one.")
    if len(best) > 1:
        names = ", ".join(sorted(each.lookup_key or each.id for each in best))
        raise InvalidRequest(
            f"{entry} has several active {wanted} prices: {names}. In the catalog, keep "
            "only the one to sell under `lookup_keys` or `prices`, and list the others' "
            "product under `products`. A price that is sold on top belongs in an add-on."
        )
    return best[0]


def ways_to_sell(prices: Sequence[Price]) -> list[tuple[str, str]]:
    """List each interval and currency that a new order can ask for."""
    found = {(each.interval, each.currency) for each in prices}
    return sorted(each for each in found if each[0] in (*get_args(Interval), ONCE))


def price_list(catalog: Catalog, prices_of: PricesOf) -> dict[str, Any]:
    """List exactly the prices that `checkout` and `buy` would offer, for a pricing page."""
    for_sale = set(catalog.for_sale())

    def offered(entry: Entry) -> Iterator[dict[str, Any]]:
        prices = prices_of(entry) if entry in for_sale else []
        for interval, currency in ways_to_sell(prices):
            with suppress(InvalidRequest):  # `doctor` reports it
                amount = choose(prices, entry, interval, currency).unit_amount
                yield {"interval": interval, "currency": currency, "unit_amount": amount}

    return {
        "plans": {name: list(offered(Entry("plans", name))) for name in catalog.plans},
        "addons": {name: list(offered(Entry("addons", name))) for name in catalog.addons},
        "one_time": {name: list(offered(Entry("one_time", name))) for name in catalog.one_time},
    }


def in_currency(listed: dict[str, Any], currency: str | None) -> dict[str, Any]:
    """Filter a price list by currency. Without a currency, return all of it."""
    return {
        section: {
            name: [each for each in prices if currency in (None, each["currency"])]
            for name, prices in listed.get(section, {}).items()
        }
        for section in ("plans", "addons", "one_time")
    }
