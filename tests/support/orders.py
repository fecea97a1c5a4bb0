"""Subscriptions and prices in the form that billing's rules take."""

from entitlements.billing.changes.messages import Preview
from entitlements.billing.price_list import Price
from entitlements.billing.running import as_running
from entitlements.core.resolution import Paid
from entitlements.errors import ChangeRefused
from entitlements.usage.quotas import Counter
from entitlements.usage.standing import Facts
from tests.support.rules import catalog_of, shaped
from tests.support.stripe_events import FULL_CATALOG, T0, sub

CATALOG = catalog_of(
    FULL_CATALOG
    + """
    [plans.flat]
    lookup_keys = ["flat_monthly"]
    limits = { exports = 100 }
    [plans.retired]
    [plans.solo]
    lookup_keys = ["solo_monthly"]
    max_quantity = 2
    [quotas]
    exports = "month"
    [addons.more_exports]
    lookup_keys = ["more_exports_monthly"]
    per_unit = { exports = 50 }
    max_quantity = 9
    [addons.legacy]
    lookup_keys = ["legacy_monthly"]
    for_sale = false
    [addons.calls]
    lookup_keys = ["calls_monthly"]
    """
)


def prices_of(entry):
    """Each interval and currency has a price. Those of the add-on `calls` are metered."""
    return [
        Price(
            f"{entry.name} {interval} {currency}",
            entry,
            interval,
            currency,
            100,
            entry.name == "calls",
        )
        for interval in ("month", "year")
        for currency in ("usd", "eur")
    ]


def running(*arguments, now=T0, its_schedule=None, **fields):
    """Make a running subscription. It takes the arguments of `sub`."""
    document = sub(*arguments, **fields)
    found = as_running(document, shaped(document), None, CATALOG, now)
    return found._replace(schedule=its_schedule)


def facts(*others, adjustments=(), spent=None, **claims):
    """Make the facts of an organization that pays for sub_A, and has spent these units today."""
    counters = {name: Counter(units, 1, T0) for name, units in (spent or {}).items()}
    return Facts(Paid(others, "sub_A", True), list(adjustments), {}, counters, claims)


def preview(**order):
    return Preview(action="preview", organization_id="org_1", **order)


def refusal(call, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
    except ChangeRefused as refused:
        return refused.reason
    return None
