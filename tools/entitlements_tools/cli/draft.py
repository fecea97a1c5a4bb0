"""A first catalog: the shipped one, or one from the products and prices of a Stripe account."""

import json
import re
import unicodedata
from collections import defaultdict
from typing import Any

from entitlements.core.catalog import FREE
from entitlements.settings import Settings

Json = dict[str, Any]

_MONTHS_PER_INTERVAL = {"day": 1 / 30, "week": 7 / 30, "month": 1, "year": 12}
_HEAD = """\
# Drafted from your Stripe account: a plan for each product, from the cheapest to the dearest.
#
# Stripe does not know what your plans allow, so fill in `features` and `limits`, such as
#   features = ["export", "sso"]
#   limits = { projects = 20, dashboards = "unlimited" }
#   per_unit = { seats = 1 }  # times the quantity that was bought; then take `max_quantity` out
# Check the order, which says which plan is the higher. If a product is sold on top of a plan,
# rename its [plans.x] to [addons.x]. docs/modelling-plans.md has more.
"""


def starting_catalog() -> str:
    """Return the shipped catalog, changed so that downgrades wait for the end of the period.

    The shipped file keeps that setting commented out, so that stacks which run on that file behave
    as before.
    """
    shipped = Settings({}).catalog_path.read_text(encoding="utf-8")
    return shipped.replace("\n# downgrades =", "\ndowngrades =")


def draft_catalog(products: list[Json], prices: list[Json]) -> str:
    titles = {each["id"]: each.get("name") or each["id"] for each in products}
    by_product: dict[str, list[Json]] = defaultdict(list)
    for price in prices:
        by_product[price["product"]].append(price)

    tables = {FREE: f"[plans.{FREE}]\nfeatures = []\nlimits = {{}}\n"}
    names: set[str] = set()
    for product, own in sorted(by_product.items(), key=lambda each: _monthly_cost(each[1])):
        title = titles.get(product, product)
        name = _unique_name(_plan_name(title), names)
        names.add(name)
        tables[name] = _plan_table(name, title, product, [each for each in own if each["active"]])
    return "\n".join([_HEAD, *_billing_tables(), *tables.values()])


def _billing_tables() -> list[str]:
    """Return the starting catalog's [billing] and [checkout], with their comments."""
    paragraphs = starting_catalog().split("\n\n")
    return [f"{each}\n" for each in paragraphs if re.search(r"(?m)^\[(billing|checkout)\]$", each)]


def _plan_table(name: str, title: str, product: str, active: list[Json]) -> str:
    """Return the TOML table of one product's plan.

    It names the active prices, which Checkout then sells. It also names the product, so that
    subscriptions to its archived prices match the plan too.
    """
    keys = {
        "lookup_keys": [each["lookup_key"] for each in active if _has_a_usable_key(each)],
        "prices": [each["id"] for each in active if not _has_a_usable_key(each)],
        "products": [product],
    }
    lines = [f"[plans.{name}]{'' if active else '  # no longer sold'}"]
    lines.append(f"title = {_as_toml(title[:255])}")
    lines += [f"{key} = {_as_toml(values)}" for key, values in keys.items() if values]
    return "\n".join([*lines, "features = []", "limits = {}", "max_quantity = 1", ""])


def _has_a_usable_key(price: Json) -> bool:
    key = price.get("lookup_key")
    return bool(key and key == key.strip())


def _monthly_cost(prices: list[Json]) -> float:
    """Return the lowest cost per month among a product's prices, preferring the active ones.

    Tiered prices have no single amount. A product that has only those gets infinity, and so sorts
    last.
    """
    costs = [
        each["unit_amount"]
        / _MONTHS_PER_INTERVAL[every["interval"]]
        / every.get("interval_count", 1)
        for each in [price for price in prices if price["active"]] or prices
        if each.get("unit_amount") is not None and (every := each["recurring"])
    ]
    return min(costs, default=float("inf"))


def _plan_name(title: str) -> str:
    plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
    return "_".join(re.findall(r"[a-z0-9]+", plain.lower()))[:60] or "plan"


def _unique_name(name: str, taken: set[str]) -> str:
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 2))
    return next(each for each in (name, *numbered) if each not in taken)


def _as_toml(value: str | list[str]) -> str:
    """Format a string or a list as TOML. JSON's syntax is valid there once DEL is escaped."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
