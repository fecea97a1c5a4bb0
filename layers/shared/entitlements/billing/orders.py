"""Checks an order against the catalog."""

from entitlements.billing.messages import Order
from entitlements.core.catalog import FREE, Catalog, Entry, Plan
from entitlements.errors import InvalidRequest


def ordered(catalog: Catalog, order: Order) -> list[tuple[Entry, Plan, int]]:
    """The plan and then each add-on, with its quantity. Raises if one of them cannot be sold."""
    wanted = [(Entry("plans", catalog.current_name(order.plan)), order.quantity or 1)]
    wanted += [(Entry("addons", catalog.current_name(n)), q) for n, q in order.addons.items()]
    return [(entry, _for_sale(catalog, entry), quantity) for entry, quantity in wanted]


def _for_sale(catalog: Catalog, entry: Entry) -> Plan:
    section = catalog.plans if entry.section == "plans" else catalog.addons
    plan = section.get(entry.name)
    if plan is None:
        names = ", ".join(section) or "none"
        raise InvalidRequest(f"The catalog has no [{entry}]. Its {entry.section} are: {names}.")
    if not (plan.prices or plan.lookup_keys or plan.products):
        raise InvalidRequest(
            f"{entry} is not for sale. Give it `lookup_keys` or `prices` in the catalog."
            + (" To go back to free, cancel in the portal." if entry.name == FREE else "")
        )
    return plan
