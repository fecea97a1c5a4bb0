"""Choose prices for the scenarios, and build subscriptions from them.

The scenarios keep a subscription's plan as its first item, and its add-ons after that.
"""

from entitlements.core.catalog import Entry
from entitlements_tools.errors import ToolError
from entitlements_tools.local_stack.stack import Stack
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import prices_of
from entitlements_tools.stripe_simulator.invoices import in_new_period
from entitlements_tools.stripe_simulator.objects import Json, items_of, with_items
from entitlements_tools.stripe_simulator.payment_methods import CARD

TRIAL_DAYS = 14


class Shop:
    def __init__(self, stack: Stack) -> None:
        self._stripe, self._catalog = stack.stripe, stack.catalog

    def entry_of(self, price: Json) -> Entry | None:
        return self._catalog.entry_for(price["id"], price["lookup_key"], price["product"])

    def prices(self, entry: Entry) -> list[Json]:
        """Return the entry's prices, active ones first. Raise ToolError if it has none.

        The simulator's prices are preferred, because they have the amounts. Until
        `SimulatedStripe.sell` has created those, prices are made up from the catalog.
        """
        sold = self._catalog.at(entry)
        if sold is None or not sold.has_prices:
            kind = "Plan" if entry.section == "plans" else "Add-on"
            names = [e.name for e in self._catalog.for_sale() if e.section == entry.section]
            advice = f"Choose from: {', '.join(names)}." if names else "The catalog sells none."
            raise ToolError(f"{kind} {entry.name!r} has no price. {advice}")
        in_simulator = [
            p for p in self._stripe.prices if p["recurring"] and self.entry_of(p) == entry
        ]
        return sorted(in_simulator or prices_of(sold), key=lambda each: not each["active"])

    def price(
        self,
        entry: Entry,
        interval: str | None,
        currency: str | None = None,
        preferred: str = "month",
    ) -> Json:
        """Return a price with this interval and currency, or raise ToolError.

        Without an interval, take the `preferred` one if it has a price, and otherwise any.
        """
        fitting = [
            each
            for each in self.prices(entry)
            if interval in (None, interval_of(each))
            and currency in (None, each["currency"], *(each.get("currency_options") or ()))
        ]
        if not fitting:
            terms = [f"by the {interval}" if interval else "", f"in {currency}" if currency else ""]
            raise ToolError(
                f"{entry} has no price {' '.join(filter(None, terms))}. Add one to the catalog."
            )
        return min(fitting, key=lambda each: interval_of(each) != preferred)

    def with_plan(self, subscription: Json, plan: str, interval: str | None, at: int) -> Json:
        """Return the subscription on another plan or interval.

        A new interval applies to the add-ons too, and starts a new period, except in a trial.
        """
        first, *others = items_of(subscription)
        currency, old_interval = subscription["currency"], interval_of(first["price"])
        price = self.price(Entry("plans", plan), interval, currency, preferred=old_interval)
        if interval_of(price) == old_interval:
            return with_items(subscription, [first | {"price": price}, *others])
        items = [first | {"price": price}]
        for each in others:
            entry = self.entry_of(each["price"])
            if entry is None:
                raise ToolError(f"{each['price']['id']} has left the catalog, so it cannot follow.")
            items.append(each | {"price": self.price(entry, interval_of(price), currency)})
        changed = with_items(subscription, items)
        if subscription["status"] == "trialing":
            return changed
        return with_period_from(changed, at) | {"billing_cycle_anchor": at}

    def in_words(self, items: list[Json]) -> str:
        """Return, for example, "pro x 3 and support x 1 by the month"."""
        words = []
        for item in items:
            entry = self.entry_of(item["price"])
            name = entry.name if entry else item["price"]["id"]
            words.append(f"{name} x {item['quantity']}" if item.get("quantity") else name)
        return f"{' and '.join(words)} by the {interval_of(items[0]['price'])}"

    def with_addon(self, subscription: Json, addon: Entry) -> tuple[Json, int]:
        """Return the subscription with one more unit of the add-on, and the new quantity."""
        items = items_of(subscription)
        for item in items:
            if self.entry_of(item["price"]) == addon:
                if "quantity" not in item:
                    raise ToolError(f"{addon} has a metered price, which takes no quantity.")
                more = item | {"quantity": item["quantity"] + 1}
                changed = [more if each is item else each for each in items]
                return with_items(subscription, changed), more["quantity"]
        price = self.price(addon, interval_of(items[0]["price"]), subscription["currency"])
        start, end = items[0]["current_period_start"], items[0]["current_period_end"]
        return with_items(
            subscription, [*items, _new_item(subscription["id"], price, start, end)]
        ), 1


def new_subscription(customer_id: str, price: Json, status: str, at: int) -> Json:
    sold = [{"price": price, "quantity": _first_quantity(price)}]
    trial_days = TRIAL_DAYS if status == "trialing" else None
    new = objects.started_subscription(objects.new_id("sub"), customer_id, sold, at, trial_days)
    return new | {"status": status, "default_payment_method": CARD}


def with_period_from(subscription: Json, start: int) -> Json:
    return with_items(subscription, [in_new_period(each, start) for each in items_of(subscription)])


def interval_of(price: Json) -> str:
    return str(price["recurring"]["interval"])


def _new_item(subscription_id: str, price: Json, start: int, end: int) -> Json:
    return objects.item(price, _first_quantity(price), end) | {
        "id": objects.new_id("si"),
        "created": start,
        "current_period_start": start,
        "subscription": subscription_id,
    }


def _first_quantity(price: Json) -> int | None:
    """Return 1, or None for a metered price, which takes no quantity."""
    return None if price["recurring"]["usage_type"] == "metered" else 1
