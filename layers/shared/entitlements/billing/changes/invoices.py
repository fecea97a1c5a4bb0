"""What Stripe's invoices say: what a change costs, what is owed, and what has been charged."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from entitlements.billing.changes.rules import QUOTE_SECONDS, SENDING_SECONDS
from entitlements.billing.running import Running

Json = Mapping[str, Any]


class Cost(NamedTuple):
    """The invoice that a change would make now."""

    total: int = 0  # negative for a credit
    balance: int = 0  # Stripe's, which is negative in the customer's favour
    credit: int = 0  # the part of `total` that is for unused time, as a positive amount
    lines: int = 0

    @property
    def due(self) -> int:
        return max(self.total + self.balance, 0)


def cost_of(preview: Json, lines: Iterable[Json], left_out: Collection[str]) -> Cost:
    """Work out a change's cost from Stripe's preview of its invoice.

    The preview includes the customer's pending invoice items. `left_out` has the ids of those that
    the real invoice will not take.
    """
    total, own = preview["total"], []
    for line in lines:
        parent = line.get("parent") or {}
        if (parent.get(parent.get("type", "")) or {}).get("invoice_item") in left_out:
            total -= _with_discounts_and_tax(line)
        else:
            own.append(line)
    credit = -sum(_with_discounts_and_tax(each) for each in own if each["amount"] < 0)
    return Cost(total, preview["starting_balance"], credit, len(own))


def most_due(cost: Cost, update: Json, running: Running) -> int:
    """Return the most that a change may cost while its quote is valid.

    Without a proration date, the credit for the unused time shrinks with every second.
    """
    if "proration_date" in update or not cost.credit:
        return cost.due
    share = min(1, (QUOTE_SECONDS + SENDING_SECONDS) / (running.period_end - running.now))
    # Within one period, what is charged shrinks along with what is credited.
    shrinking = cost.credit if "billing_cycle_anchor" in update else -cost.total
    rounding = cost.lines if cost.total + cost.credit > 0 else 0
    return max(cost.total + cost.balance + math.ceil(shrinking * share) + rounding, 0)


def debts_of(running: Running, invoices: Sequence[Json]) -> list[Json]:
    """Return the unpaid invoices, except that of a pending update.

    A renewal's invoice is a draft for an hour, so a draft counts, as does an uncollectible invoice.
    Both count only if they are the latest invoice, or belong to this period.
    """
    pending = running.latest_invoice if running.has_pending_update else None

    def is_owed(invoice: Json) -> bool:
        is_recent = (
            invoice["id"] == running.latest_invoice or invoice["created"] >= running.period_start
        )
        return invoice["status"] == "open" or (
            invoice["status"] in ("draft", "uncollectible") and is_recent
        )

    return [each for each in invoices if each["id"] != pending and is_owed(each)]


def is_for(update: Json, lines: Sequence[Json]) -> bool:
    """Whether an invoice with these lines charges for each item of this update."""

    def charges_for(item: Json, line: Json) -> bool:
        price = ((line.get("pricing") or {}).get("price_details") or {}).get("price")
        is_the_same = item.get("price", price) == price and item.get("quantity") == line["quantity"]
        return bool(is_the_same and line["amount"] >= 0)

    return all(any(charges_for(item, line) for line in lines) for item in update["items"])


def _with_discounts_and_tax(line: Json) -> int:
    discounts = sum(each["amount"] for each in line.get("discount_amounts") or ())
    taxes = (each for each in line.get("taxes") or () if each.get("tax_behavior") != "inclusive")
    return int(line["amount"] - discounts + sum(each["amount"] for each in taxes))
