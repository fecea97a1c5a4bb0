"""The fields of Stripe's objects that we use, in every API version. The rest can be anything."""

from collections.abc import Iterable
from itertools import islice
from typing import Annotated, Any, NamedTuple

from pydantic import AliasChoices, AliasPath, Field

from entitlements.core.model import Model

_PAUSED = " +paused"
_YEAR_2100 = 4_102_444_800
_YEAR_9999 = 253_370_764_800


def _id_or_expanded(name: str) -> AliasChoices:
    return AliasChoices(AliasPath(name, "id"), name)


Token = Annotated[str, Field(strict=True, max_length=255, pattern=r"^[!-~]+$")]
# People choose lookup keys and the ids of older prices and products: any text that Postgres holds.
Label = Annotated[str, Field(strict=True, max_length=255, pattern=r"^[^\x00]*$")]
Timestamp = Annotated[int, Field(strict=True, ge=0, le=_YEAR_9999)]
# An event's date has a tighter bound, because one in the far future would make all others stale.
EventTime = Annotated[int, Field(strict=True, ge=0, le=_YEAR_2100)]
Flag = Annotated[bool, Field(strict=True)]


class Price(Model):
    id: Label
    lookup_key: Label | None = None
    product: Label | None = Field(None, validation_alias=_id_or_expanded("product"))


def prices_in_words(prices: Iterable[Price]) -> str:
    """Describe the first five prices, with each field that the catalog can match them by."""
    return "; ".join(
        f"price {each.id!r}, lookup key {each.lookup_key!r}, product {each.product!r}"
        for each in islice(prices, 5)
    )


class Item(Model):
    price: Price = Field(validation_alias=AliasChoices("price", "plan"))
    quantity: Annotated[int, Field(strict=True, ge=0, lt=2**31)] | None = None
    current_period_end: Timestamp | None = None


class Items(Model):
    data: list[Item] = Field(default_factory=list)
    has_more: Flag = False


class PauseCollection(Model):
    behavior: Label | None = None


class PaymentState(NamedTuple):
    """The part of a subscription's state that starts and stops a grace or a pause."""

    status: str
    is_paused: bool

    @classmethod
    def of(cls, content: str) -> "PaymentState":
        """Read the state from a `content()`, which is all that is stored of an earlier state."""
        return cls(content.partition(" ")[0], content.endswith(_PAUSED))

    @property
    def is_past_due(self) -> bool:
        return self.status == "past_due"


class Subscription(Model):
    id: Token
    customer: Token = Field(validation_alias=_id_or_expanded("customer"))
    status: Token
    created: Timestamp
    items: Items = Field(default_factory=Items)
    current_period_end: Timestamp | None = None  # before API 2025-03-31; since then, on the item
    cancel_at: Timestamp | None = None
    cancel_at_period_end: Flag = False
    pause_collection: PauseCollection | None = None
    billing_cycle_anchor: Timestamp | None = None  # quotas refill from it

    @property
    def has_ended(self) -> bool:
        return self.status in ("canceled", "incomplete_expired")

    @property
    def is_paused(self) -> bool:
        """Whether its invoices are voided. With the other behaviours they are still owed."""
        return self.pause_collection is not None and self.pause_collection.behavior == "void"

    @property
    def payment_state(self) -> PaymentState:
        return PaymentState(self.status, self.is_paused)

    def period_end(self, item: Item) -> int | None:
        if item.current_period_end is None:
            return self.current_period_end
        return item.current_period_end

    def content(self) -> str:
        """Return all that can affect the answer, as text that is the same in every API version.

        The text is stored, so its form must not change.
        """
        items = [f"{i.price.id}*{i.quantity}@{self.period_end(i)}" for i in self.items.data]
        items.sort()
        content = f"{self.status} {self.cancel_at} {self.cancel_at_period_end} {' '.join(items)}"
        return content + _PAUSED if self.is_paused else content


def is_past_due_in(content: str) -> bool:
    """This and `is_paused_in` are kept for programs written against version 0.1.0."""
    return PaymentState.of(content).is_past_due


def is_paused_in(content: str) -> bool:
    return PaymentState.of(content).is_paused


class CustomersObject(Model):
    customer: Token | None = Field(None, validation_alias=_id_or_expanded("customer"))


class PaymentsObject(Model):
    """A charge, a refund or a dispute."""

    payment_intent: Token | None = Field(None, validation_alias=_id_or_expanded("payment_intent"))


class CheckoutSession(CustomersObject):
    mode: Any = None
    subscription: Token | None = Field(None, validation_alias=_id_or_expanded("subscription"))
    # This is only compared with the customer's link. It never chooses the organization.
    named_organization: Any = Field(None, validation_alias=AliasPath("metadata", "organization_id"))
    client_reference_id: Any = None

    @property
    def reference(self) -> str | None:
        """Its `client_reference_id`, if that can be stored and shown."""
        text = self.client_reference_id
        return text[:200] if isinstance(text, str) and text.isprintable() else None
