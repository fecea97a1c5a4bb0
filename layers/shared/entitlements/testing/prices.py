"""The fake's stand-in for Stripe's prices."""

from collections.abc import Iterable

from entitlements.billing.price_list import ONCE, Price, PricesOf
from entitlements.core.catalog import Catalog, Entry
from entitlements.core.requests import check_name


class FakePrices:
    """Prices for the fake. An entry has made-up ones, in any currency, until one is set for it."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._priced = [e for e, plan in catalog.all_entries() if e.name and plan.has_prices]
        self._set: dict[Entry, dict[str, Price]] = {}

    def set(self, name: str, unit_amount: int | None, interval: str, currency: str) -> None:
        entries = {entry.name: entry for entry in self._priced}
        check_name("name", name, list(entries))
        check_name("interval", interval, ["month", "year"])
        interval = ONCE if name in self._catalog.one_time else interval
        price = _price(entries[name], interval, currency.lower(), unit_amount)
        self._set.setdefault(price.entry, {})[price.id] = price

    def in_currencies(self, *currencies: str | None) -> PricesOf:
        """Return a lookup of prices.

        Made-up ones are in the first currency given, or in US dollars.
        """
        currency = next(filter(None, currencies), "usd")

        def prices_of(entry: Entry) -> list[Price]:
            if entry in self._set:
                return list(self._set[entry].values())
            return list(self._made_up(entry, currency)) if entry in self._priced else []

        return prices_of

    def _made_up(self, entry: Entry, currency: str) -> Iterable[Price]:
        if entry.section == "one_time":
            yield _price(
                entry, ONCE, currency, 30_000 if self._catalog.one_time[entry.name].plan else 1000
            )
            return
        monthly = 2000 * self._catalog.rank(entry.name) if entry.section == "plans" else 500
        yield _price(entry, "month", currency, monthly)
        yield _price(entry, "year", currency, monthly * 10)


def price_id(entry: Entry, interval: str, currency: str) -> str:
    return f"price_fake_{entry}_{interval}_{currency}"


def _price(entry: Entry, interval: str, currency: str, unit_amount: int | None) -> Price:
    return Price(price_id(entry, interval, currency), entry, interval, currency, unit_amount)
