"""From what Stripe says about a Checkout Session to its purchases, and whether they count."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AliasPath, Field

from entitlements.core.catalog import Catalog, Entry, OneTime
from entitlements.core.catalog_format import UNLIMITED
from entitlements.core.model import Model
from entitlements.core.resolution import iso
from entitlements.core.shapes import CustomersObject, Label, Price, Timestamp, Token

Status = Literal["pending", "failed", "paid", "refunded", "disputed"]
_Count = Annotated[int, Field(strict=True, ge=0, le=UNLIMITED)]

_WHY_NOT = {
    "pending": "its payment has not settled yet",
    "failed": "its payment failed",
    "refunded": "it was refunded",
    "disputed": "its payment is disputed, or the dispute was lost",
}


class Refund(Model):
    amount: _Count
    status: str | None


class Charge(Model):
    created: Timestamp
    amount: _Count
    amount_captured: _Count = 0
    refunds: list[Refund] = Field(validation_alias=AliasPath("refunds", "data"))


class Payment(Model):
    id: Token
    status: str
    latest_charge: Charge | None = None


class LineItem(Model):
    price: Price
    quantity: _Count | None = None
    recurring: Any = Field(None, validation_alias=AliasPath("price", "recurring"))


class Sale(CustomersObject):
    """A completed session in payment mode, with all its lines, refunds and disputes."""

    id: Token
    created: Timestamp
    payment_status: str
    currency: Label | None = None
    amount_total: _Count | None = None
    lines: list[LineItem]
    payment_intent: Payment | None = None  # an order that cost nothing has none
    disputes: Sequence[str] = ()  # their statuses

    @property
    def charge(self) -> Charge | None:
        return self.payment_intent.latest_charge if self.payment_intent else None

    @property
    def paid_at(self) -> int:
        """Stripe's date of the payment. For a delayed one, that is when it was started."""
        return self.charge.created if self.charge else self.created

    @property
    def amount_refunded(self) -> int:
        """The sum of the refunds. The charge's own total may still include one that has failed."""
        refunds = self.charge.refunds if self.charge else ()
        return sum(each.amount for each in refunds if each.status in ("succeeded", "pending"))

    @property
    def status(self) -> Status:
        if self.payment_intent is None:
            return "paid" if self.payment_status in ("paid", "no_payment_required") else "pending"
        if self.payment_intent.status in ("requires_payment_method", "canceled"):
            return "failed"
        if self.payment_intent.status != "succeeded":
            return "pending"
        charge = self.charge
        if charge and 0 < (charge.amount_captured or charge.amount) <= self.amount_refunded:
            return "refunded"
        is_harmless = [each == "won" or each.startswith("warning_") for each in self.disputes]
        return "paid" if all(is_harmless) else "disputed"


class OneTimePurchase(NamedTuple):
    """What a session has sold at one price. It is a row of the table `purchases`."""

    session_id: str
    price_id: str
    customer_id: str | None  # a guest's purchase has none, and is not stored
    organization_id: str | None
    name: str
    quantity: int
    plan: str | None
    credits: Mapping[str, int]  # for the whole quantity
    expires_after_days: int | None
    status: Status
    paid_at: int
    payment_intent: str | None
    currency: str | None
    amount: int  # of the whole session
    amount_refunded: int

    @property
    def counts(self) -> bool:
        return self.why_not is None

    @property
    def why_not(self) -> str | None:
        if self.status != "paid":
            return _WHY_NOT[self.status]
        return None if self.plan or self.credits else "it was paid before its `credits_from`"

    def described(self, catalog: Catalog) -> dict[str, Any]:
        """Return the purchase in the form that `explain` and the audit log have."""
        plan = self.plan and catalog.current_name(self.plan)
        own = {"plan": plan, "paid_at": iso(self.paid_at)}
        return self._asdict() | own | {"counts": self.counts, "why_not": self.why_not}


def purchases_in(
    sale: Sale, stored: Sequence[OneTimePurchase], owner: str | None, catalog: Catalog, now: float
) -> list[OneTimePurchase]:
    """Return the sale's purchases as they should be stored. New ones belong to `owner`.

    A stored purchase keeps the plan or credits that it gave, whatever the catalog says later.
    """
    earlier, found = {each.price_id: each for each in stored}, []
    # A debit that is still pending will be paid after now, however long ago it was started.
    not_before = max(sale.paid_at, now) if sale.status == "pending" else sale.paid_at
    payment: dict[str, Any] = {
        "status": sale.status,
        "paid_at": sale.paid_at,
        "payment_intent": sale.payment_intent.id if sale.payment_intent else None,
        "currency": sale.currency,
        "amount": sale.amount_total or 0,
        "amount_refunded": sale.amount_refunded,
    }
    for price_id, (price, quantity) in sorted(_by_price(sale).items()):
        was, entry = earlier.get(price_id), _entry_of(price, catalog)
        if entry and entry.section == "one_time" and not (was and (was.plan or was.credits)):
            offer = catalog.one_time[entry.name]
            new = OneTimePurchase(
                sale.id,
                price_id,
                sale.customer,
                was.organization_id if was else owner,
                entry.name,
                quantity,
                offer.plan,
                credits_of(offer, quantity, not_before),
                offer.expires_after_days,
                **payment,
            )
            found.append(new)
        elif was:
            found.append(was._replace(**payment))
    return found


def unknown_prices(
    sale: Sale, purchases: Sequence[OneTimePurchase], catalog: Catalog
) -> list[Price]:
    """Return the prices that were paid for, and that the catalog neither lists nor ignores."""
    known = {each.price_id for each in purchases}
    prices = [price for price, _ in _by_price(sale).values() if price.id not in known]
    return [price for price in prices if sale.status == "paid" and not _entry_of(price, catalog)]


def one_time_prices(lines: Sequence[LineItem], catalog: Catalog) -> list[Price]:
    """Return the prices of these lines that are under [one_time]."""
    entries = [(each.price, _entry_of(each.price, catalog)) for each in lines if not each.recurring]
    return [price for price, entry in entries if entry and entry.section == "one_time"]


def action_for(was: OneTimePurchase | None, purchase: OneTimePurchase) -> str | None:
    """Name the audit row. There is one whenever a purchase starts or stops counting."""
    if purchase.counts == (was is not None and was.counts):
        return None
    ending = "disputed" if purchase.status == "disputed" else "refunded"
    return f"billing.purchase.{'paid' if purchase.counts else ending}"


def _entry_of(price: Price, catalog: Catalog) -> Entry | None:
    return catalog.one_time_entry_for(price.id, price.lookup_key, price.product)


def _by_price(sale: Sale) -> dict[str, tuple[Price, int]]:
    """Add up the quantities of each price. A line that the buyer set to 0 is left out."""
    found: dict[str, tuple[Price, int]] = {}
    for line in sale.lines:
        _, earlier = found.get(line.price.id, (line.price, 0))
        if line.quantity != 0:
            found[line.price.id] = line.price, earlier + (line.quantity or 1)
    return found


def credits_of(offer: OneTime, quantity: int, paid_at: float) -> dict[str, int]:
    if offer.credits_from is None or paid_at < offer.credits_from:
        return {}
    return {name: min(units * quantity, UNLIMITED) for name, units in offer.credits.items()}
