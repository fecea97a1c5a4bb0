"""From an order to the items that a subscription should have. What it does not name stays."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from entitlements.billing.messages import Buy, Order, Selection
from entitlements.billing.price_list import ONCE, Price, PricesOf, choose
from entitlements.billing.reasons import Reason
from entitlements.billing.running import Item, Running
from entitlements.core.catalog import FREE, Catalog, Entry, Plan
from entitlements.core.projection import quantities_of
from entitlements.core.requests import check_name
from entitlements.core.resolution import Purchase, iso
from entitlements.errors import InvalidRequest


class Wanted(NamedTuple):
    items: list[Item]  # a present item keeps its id and its place
    currency: str
    interval: str


def items_for(
    order: Selection, running: Running | None, prices_of: PricesOf, catalog: Catalog
) -> Wanted | Reason:
    """Return the items that the subscription should have, or the reason why it cannot get them.

    An order that nobody could buy raises InvalidRequest.
    """
    if running is None:
        return new_items(order, prices_of, catalog)
    plan, addons = named_in(order, catalog)
    main = running.plan_item
    if main is None or main.entry is None:
        return "custom_items"
    if order.currency not in (None, running.currency):
        return "other_currency"

    plan, interval = plan or main.entry, order.interval or main.interval
    if order.quantity or (plan != main.entry and _keeps_quantity(catalog, main.entry, plan)):
        _check_quantity(catalog, plan, order.quantity or main.quantity)
    has_new_interval = interval != main.interval
    per_entry = Counter(each.entry for each in running.items)
    items = []
    for item in running.items:
        entry = plan if item == main else item.entry
        named = order.quantity if item == main else addons.get(entry) if entry else None
        needs_a_price = entry != item.entry or (has_new_interval and item.interval != interval)
        if named == 0:
            continue
        if not needs_a_price and named is None:
            items.append(item)
        elif entry is None or entry.section == "ignore":
            return "custom_items"  # another product's item is never moved to another interval
        elif per_entry[entry] > 1 and (needs_a_price or item != main):
            return "custom_items"  # an order cannot say which of the entry's items it means
        elif entry != item.entry and (per_entry[entry] or per_entry[item.entry] > 1):
            return "custom_items"
        elif needs_a_price:
            if item == main:  # an add-on only changes its interval, so it need not be for sale
                _for_sale(catalog, entry)
            price = choose(prices_of(entry), entry, interval, running.currency)
            carried = item.quantity if _keeps_quantity(catalog, item.entry, entry) else None
            items.append(_item(price, named, carried or 1)._replace(id=item.id))
        else:
            items.append(item._replace(quantity=_quantity(entry, item.quantity is None, named)))

    for entry, quantity in addons.items():
        if quantity and not per_entry[entry]:
            price = _price(prices_of, catalog, entry, interval, running.currency)
            items.append(_item(price, quantity))
    return "no_change" if items == running.items else Wanted(items, running.currency, interval)


def new_items(order: Selection, prices_of: PricesOf, catalog: Catalog) -> Wanted:
    """Return the items of a new subscription. The add-ons follow the plan's currency."""
    plan, addons = named_in(order, catalog)
    if plan is None:
        raise InvalidRequest("plan: is required, because the organization has no subscription")
    interval = order.interval or "month"
    price = _price(prices_of, catalog, plan, interval, order.currency)
    items = [_item(price, order.quantity)] + [
        _item(_price(prices_of, catalog, entry, interval, price.currency), quantity)
        for entry, quantity in addons.items()
        if quantity
    ]
    return Wanted(items, price.currency, interval)


def one_time_item(order: Buy, prices_of: PricesOf, catalog: Catalog, now: float) -> Item:
    check_name("name", order.name, list(catalog.one_time))
    entry = Entry("one_time", order.name)
    offer = catalog.one_time[order.name]
    if now < (offer.credits_from or 0):
        raise InvalidRequest(
            f"{entry} gives nothing before its `credits_from`, {iso(offer.credits_from)}."
        )
    if offer.plan and order.quantity not in (None, 1):
        raise InvalidRequest(f"quantity: {entry} gives a plan, which is bought only once.")
    _check_quantity(catalog, entry, order.quantity)
    return _item(_price(prices_of, catalog, entry, ONCE, order.currency), order.quantity)


def check_not_owned(
    plan: str | None, owned: Iterable[str | None], catalog: Catalog, quantity: int | None = None
) -> None:
    """Refuse to sell a plan that is no higher than one that was bought with a one-time payment.

    A bought plan has one seat, so a subscription to the same plan is allowed if it adds more.
    """
    best = max(
        (catalog.current_name(each) for each in owned if each), key=catalog.rank, default=None
    )
    if plan is None or best is None or catalog.rank(plan) > catalog.rank(best):
        return
    plan = catalog.current_name(plan)
    if not (plan == best and catalog.plans[plan].per_unit and (quantity or 1) > 1):
        raise InvalidRequest(
            f"The organization owns {best} for good, so paying for {plan} would give it nothing."
        )


def clash(order: Selection, running: Iterable[Running], catalog: Catalog) -> Reason | None:
    """Say why the order conflicts with a subscription of only add-ons, which no order changes."""
    _, addons = named_in(order, catalog)
    for other in (each for each in running if not each.may_give_a_plan):
        if any(item.entry in addons for item in other.items):
            return "several_subscriptions"
        if order.currency not in (None, other.currency):
            return "other_currency"
    return None


def named_in(order: Selection, catalog: Catalog) -> tuple[Entry | None, dict[Entry, int]]:
    """Return the order's plan and add-ons. Raises if the catalog lacks one, or allows fewer."""
    plan = Entry("plans", catalog.current_name(order.plan)) if order.plan else None
    addons = {Entry("addons", catalog.current_name(n)): q for n, q in order.addons.items()}
    for entry, quantity in (({plan: order.quantity} if plan else {}) | addons).items():
        _check_quantity(catalog, entry, quantity)
    if plan and plan.name == FREE:
        _for_sale(catalog, plan)
    return plan, addons


def ordered(catalog: Catalog, order: Order) -> list[tuple[Entry, Plan, int]]:
    """Return the plan and each add-on, with its quantity.

    Raises if one cannot be sold. This is kept for programs written against version 0.1.0.
    """
    plan, addons = named_in(order, catalog)
    wanted = ({plan: order.quantity or 1} if plan else {}) | addons
    return [(entry, _for_sale(catalog, entry), quantity) for entry, quantity in wanted.items()]


def as_purchase(subscription_id: str, items: Iterable[Item]) -> Purchase:
    """Return what an active subscription with these items pays for."""
    plans, addons = quantities_of([(each.entry, each.quantity) for each in items if each.entry])
    return Purchase(subscription_id, True, plans, addons)


def on_hold(organization_id: str) -> InvalidRequest:
    return InvalidRequest(
        f"Organization {organization_id!r} is on hold, so it would get nothing for a payment. "
        "Lift the hold first."
    )


def _price(
    prices_of: PricesOf, catalog: Catalog, entry: Entry, interval: str, currency: str | None
) -> Price:
    _for_sale(catalog, entry)
    return choose(prices_of(entry), entry, interval, currency)


def _item(price: Price, named: int | None, otherwise: int = 1) -> Item:
    quantity = _quantity(price.entry, price.is_metered, named, otherwise)
    return Item(None, price.id, price.entry, price.interval, quantity)


def _quantity(entry: Entry, is_metered: bool, named: int | None, otherwise: int = 1) -> int | None:
    if is_metered and named not in (None, 1):
        raise InvalidRequest(f"{entry} has a metered price, which takes no quantity.")
    return None if is_metered else named or otherwise


def _keeps_quantity(catalog: Catalog, old: Entry | None, new: Entry) -> bool:
    """Whether the quantity carries over. Eight seats must not become eight times a flat plan."""
    was = catalog.at(old) if old else None
    return not (was and was.per_unit) or bool(_in_catalog(catalog, new).per_unit)


def _check_quantity(catalog: Catalog, entry: Entry, quantity: int | None) -> None:
    most = _in_catalog(catalog, entry).max_quantity
    if most and quantity and quantity > most:
        name = "addons" if entry.section == "addons" else "quantity"
        raise InvalidRequest(
            f"{name}: {quantity} is more than the `max_quantity` of {entry}, which is {most}."
        )


def _in_catalog(catalog: Catalog, entry: Entry) -> Plan:
    plan = catalog.at(entry)
    if plan is None:
        names = ", ".join(catalog.plans if entry.section == "plans" else catalog.addons) or "none"
        raise InvalidRequest(f"The catalog has no [{entry}]. Its {entry.section} are: {names}.")
    return plan


def _for_sale(catalog: Catalog, entry: Entry) -> Plan:
    plan = _in_catalog(catalog, entry)
    if not plan.for_sale:
        raise InvalidRequest(f"{entry} is not for sale, as the catalog has `for_sale = false`.")
    if not plan.has_prices:
        raise InvalidRequest(
            f"{entry} is not for sale. Give it `lookup_keys` or `prices` in the catalog."
            + (" To go back to free, cancel in the portal." if entry.name == FREE else "")
        )
    return plan
