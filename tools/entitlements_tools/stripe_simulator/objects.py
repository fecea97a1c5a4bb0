"""Stripe's objects and events as JSON, in the shape of a current API version."""

import re
import secrets
import time
from typing import Any

Json = dict[str, Any]

DAY = 24 * 3600
MONTH = 30 * DAY
EMBEDDED_ITEMS = 10
API_VERSION = "2026-12-16.endive"


def new_id(prefix: str) -> str:
    return f"{prefix}_sim{secrets.token_hex(6)}"


def is_simulated(id: str) -> bool:
    return id.partition("_")[2].startswith("sim")


def price(lookup_key: str | None, id: str | None = None, product: str | None = None) -> Json:
    """Make up a monthly price in dollars, unless its name says otherwise.

    For example, `pro_yearly` or `pro_annual` is yearly, and `pro_eur` and `pro_gbp` are in euros
    and pounds.
    """
    name = lookup_key or product or id
    interval = "year" if re.search("year|annual", name or "", re.IGNORECASE) else "month"
    currency = re.search("(?<![a-z])(eur|gbp)(?![a-z])", (name or "").lower())
    return {
        "id": id or f"price_sim_{name}",
        "object": "price",
        "active": True,
        "billing_scheme": "per_unit",
        "created": 0,
        "currency": currency[1] if currency else "usd",
        "livemode": False,
        "metadata": {},
        "lookup_key": lookup_key,
        "product": product or f"prod_sim_{name}",
        "recurring": {"interval": interval, "interval_count": 1, "usage_type": "licensed"},
        "type": "recurring",
        "unit_amount": 2000,
    }


def as_one_time(price: Json) -> Json:
    """Return the price as a one-time price.

    An id that was made up from the product gets the suffix "_once", because the same product can
    have a recurring price too.
    """
    id = price["id"] + ("_once" if price["id"] == f"price_sim_{price['product']}" else "")
    return price | {"id": id, "recurring": None, "type": "one_time"}


def product(id: str, name: str) -> Json:
    return {
        "id": id,
        "object": "product",
        "active": True,
        "created": 0,
        "images": [],
        "livemode": False,
        "marketing_features": [],
        "metadata": {},
        "name": name,
        "type": "service",
        "updated": 0,
    }


def item(price: Json, quantity: int | None, period_end: int) -> Json:
    metered = quantity is None
    if metered:
        price = price | {"recurring": price["recurring"] | {"usage_type": "metered"}}
    return {
        "id": f"si_{price['id']}",
        "object": "subscription_item",
        "created": period_end - MONTH,
        "discounts": [],
        "metadata": {},
        "current_period_start": period_end - MONTH,
        "current_period_end": period_end,
        "price": price,
        **({} if metered else {"quantity": quantity}),
    }


def subscription(id: str, customer: str, status: str, created: int, items: list[Json]) -> Json:
    return {
        "id": id,
        "object": "subscription",
        "automatic_tax": {"enabled": False},
        "billing_mode": {"type": "flexible"},
        "billing_schedules": [],
        "discounts": [],
        "invoice_settings": {"issuer": {"type": "self"}},
        "start_date": created,
        "cancel_at": None,
        "cancel_at_period_end": False,
        "collection_method": "charge_automatically",
        "created": created,
        "currency": items[0]["price"].get("currency", "usd") if items else "usd",
        "customer": customer,
        "items": {"object": "list", "data": items, "has_more": False},
        "livemode": False,
        "metadata": {},
        "status": status,
    }


def started_subscription(
    id: str, customer: str, sold: list[Json], at: int, trial_days: int | None
) -> Json:
    """Return a subscription that starts at `at`. Each of `sold` has a price and a quantity."""
    trial_end = at + trial_days * DAY if trial_days else None
    items = [
        item(each["price"], each["quantity"], trial_end or at + seconds_of(each["price"]))
        | {"id": new_id("si"), "created": at, "current_period_start": at, "subscription": id}
        for each in sold
    ]
    new = subscription(id, customer, "trialing" if trial_end else "active", at, items)
    return new | {"billing_cycle_anchor": trial_end or at, "trial_end": trial_end}


def seconds_of(price: Json) -> int:
    """Return the length of the price's billing period. A month has 30 days."""
    recurring = price["recurring"]
    days = {"day": 1, "week": 7, "month": 30, "year": 365}[recurring["interval"]]
    return int(days * DAY * recurring["interval_count"])


def items_of(subscription: Json) -> list[Json]:
    items: list[Json] = subscription["items"]["data"]
    return items


def period_lengths(items: list[Json]) -> set[int]:
    return {seconds_of(each["price"]) for each in items}


def unit_amount(price: Json, currency: str) -> int:
    """Return the price's amount in this currency. A tiered price has none, and counts as free."""
    terms = price if price["currency"] == currency else price["currency_options"][currency]
    return terms["unit_amount"] or 0


def has_ended(subscription: Json) -> bool:
    return subscription["status"] in ("canceled", "incomplete_expired")


def embedded(subscription: Json) -> Json:
    """Return the subscription as Stripe sends it, with only its first page of items."""
    items = subscription["items"]
    if len(items["data"]) <= EMBEDDED_ITEMS:
        return subscription
    cut = items | {"data": items["data"][:EMBEDDED_ITEMS], "has_more": True}
    return subscription | {"items": cut}


def with_item(subscription: Json, **changes: Any) -> Json:
    """Return a copy of the subscription whose first item has these fields changed."""
    first, *rest = items_of(subscription)
    return with_items(subscription, [first | changes, *rest])


def with_items(subscription: Json, items: list[Json]) -> Json:
    return subscription | {"items": subscription["items"] | {"data": items}}


def event(type: str, object: Json, created: int, previous: Json | None = None) -> Json:
    return {
        "id": new_id("evt"),
        "object": "event",
        "api_version": API_VERSION,
        "created": created,
        "data": {"object": object} | ({"previous_attributes": previous} if previous else {}),
        "livemode": False,
        "type": type,
    }


def thin_event(type: str, object: Json, created: int) -> Json:
    path = object["object"].replace(".", "/") + "s"
    return {
        "id": new_id("evt"),
        "object": "v2.core.event",
        "type": f"v1.{type}",
        "created": time.strftime("%Y-%m-%dT%H:%M:%S.123Z", time.gmtime(created)),
        "livemode": False,
        "context": "acct_simulator",
        "related_object": {
            "id": object["id"],
            "type": object["object"],
            "url": f"/v1/{path}/{object['id']}",
        },
    }


def subscription_event(before: Json | None, after: Json, created: int) -> Json:
    """Return the event that Stripe sends when a subscription goes from `before` to `after`."""
    if before is None:
        return event("customer.subscription.created", after, created)
    if after["status"] == "canceled":
        return event("customer.subscription.deleted", after, created)
    previous = {key: value for key, value in before.items() if after.get(key) != value}
    if "items" in previous:
        previous["items"] = {"data": items_of(before)}
    return event("customer.subscription.updated", after, created, previous)


def checkout_event(subscription: Json, created: int) -> Json:
    session = {
        "id": new_id("cs"),
        "object": "checkout.session",
        "created": created,
        "customer": subscription["customer"],
        "mode": "subscription",
        "payment_status": "paid",
        "status": "complete",
        "subscription": subscription["id"],
    }
    return event("checkout.session.completed", session, created)
