"""The fields of Stripe's objects that we use, in every API version. The rest can be anything."""

from typing import Annotated, Any

from pydantic import AliasChoices, BeforeValidator, Field

from entitlements.core.model import Model

_YEAR_2100 = 4_102_444_800
_YEAR_9999 = 253_370_764_800


def _id_of(reference: Any) -> Any:
    return reference.get("id") if isinstance(reference, dict) else reference


Token = Annotated[str, Field(strict=True, max_length=255, pattern=r"^[!-~]+$")]
# People choose lookup keys and the ids of older prices and products: any text that Postgres holds.
Label = Annotated[str, Field(strict=True, max_length=255, pattern=r"^[^\x00]*$")]
Reference = Annotated[Token, BeforeValidator(_id_of)]
Timestamp = Annotated[int, Field(strict=True, ge=0, le=_YEAR_9999)]
# Tighter, because an event from the far future would make every later one stale.
EventTime = Annotated[int, Field(strict=True, ge=0, le=_YEAR_2100)]
Flag = Annotated[bool, Field(strict=True)]


class Price(Model):
    id: Label
    lookup_key: Label | None = None
    product: Annotated[Label | None, BeforeValidator(_id_of)] = None


class Item(Model):
    price: Price = Field(validation_alias=AliasChoices("price", "plan"))
    quantity: Annotated[int, Field(strict=True, ge=0, lt=2**31)] | None = None
    current_period_end: Timestamp | None = None


class Items(Model):
    data: list[Item] = Field(default_factory=list)
    has_more: Flag = False


class Subscription(Model):
    id: Token
    customer: Reference
    status: Token
    created: Timestamp
    items: Items = Field(default_factory=Items)
    current_period_end: Timestamp | None = None  # before API 2025-03-31; since then, on the item
    cancel_at: Timestamp | None = None
    cancel_at_period_end: Flag = False

    @property
    def has_ended(self) -> bool:
        return self.status in ("canceled", "incomplete_expired")

    def period_end(self, item: Item) -> int | None:
        if item.current_period_end is None:
            return self.current_period_end
        return item.current_period_end

    def content(self) -> str:
        """All that can affect the row, in a form that is the same in every API version."""
        items = sorted(
            f"{item.price.id}*{item.quantity}@{self.period_end(item)}" for item in self.items.data
        )
        return f"{self.status} {self.cancel_at} {self.cancel_at_period_end} {' '.join(items)}"


class CustomersObject(Model):
    customer: Reference | None = None


class CheckoutSession(CustomersObject):
    subscription: Reference | None = None
