"""What callers may ask of the billing function, and what it answers."""

import json
import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from entitlements.billing.reasons import Reason
from entitlements.core.model import ClosedModel, Model
from entitlements.core.requests import Line


def _web_address(text: str) -> str:
    try:
        parts = urlsplit(text)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or "@" in parts.netloc:
        raise ValueError("should be a whole URL without a login, such as https://example.com/done")
    if not re.fullmatch(r"([\w.~:/?#\[\]@!$&'()*+,;={}-]|%[0-9a-fA-F]{2})+", text, re.ASCII):
        raise ValueError("should have spaces, non-ASCII text and the like percent-encoded")
    return text


def _sendable(options: dict[str, Any]) -> dict[str, Any]:
    """Refuse options that cannot be encoded. Pydantic does not check values of the type Any."""
    try:
        json.dumps(options, ensure_ascii=False, allow_nan=False).encode()
    except (ValueError, RecursionError):
        raise ValueError(
            "has text that is not valid Unicode, or a value that is not JSON"
        ) from None
    return options


Options = Annotated[dict[str, Any], AfterValidator(_sendable)]
Url = Annotated[str, Field(strict=True, max_length=2000), AfterValidator(_web_address)]
Quantity = Annotated[int, Field(strict=True, ge=1, le=999_999)]
AddonQuantity = Annotated[int, Field(strict=True, ge=0, le=999_999)]
Currency = Annotated[str, Field(strict=True, pattern=r"^[A-Za-z]{3}$"), AfterValidator(str.lower)]
Email = Annotated[str, Field(strict=True, max_length=512, pattern=r"^[^\x00- @]+@[^\x00- @]+$")]
Interval = Literal["month", "year"]
AllowOverLimit = Annotated[
    bool, Field(strict=True, description="Let a limit fall below what is claimed or spent.")
]


class Selection(ClosedModel):
    """What to sell. For a subscriber, whatever it does not name stays as it is."""

    plan: Line | None = Field(None, description="Required without a subscription.")
    interval: Interval | None = Field(None, description="A new subscription is monthly by default.")
    currency: Currency | None = Field(None, description="Of a new subscription, such as eur.")
    quantity: Quantity | None = Field(None, description="Of the plan. By default 1, or as now.")
    addons: dict[Line, AddonQuantity] = Field(
        {}, max_length=19, description="The quantity of each. 0 removes it."
    )


class Order(Selection):
    """What to sell, and where the buyer goes afterwards."""

    success_url: Url
    cancel_url: Url | None = None
    options: Options = Field(
        {}, description="Stripe's parameters for the Checkout Session, merged over [checkout]."
    )
    trial_days: Annotated[int, Field(strict=True, ge=1, le=730)] | None = Field(
        None, description="Ignored for an organization that has had a trial."
    )
    email: Email | None = Field(None, description="For a customer that has none in Stripe yet.")


class Checkout(Order):
    action: Literal["checkout"]
    organization_id: Line
    allow_over_limit: AllowOverLimit = False


class Buy(ClosedModel):
    action: Literal["buy"]
    organization_id: Line
    name: Line = Field(description="An entry under [one_time].")
    quantity: Quantity | None = Field(None, description="Of a pack. By default 1.")
    currency: Currency | None = None
    success_url: Url
    cancel_url: Url | None = None
    options: Options = Field(
        {}, description="Stripe's parameters for the Checkout Session, merged over [checkout]."
    )
    email: Email | None = Field(None, description="For a customer that has none in Stripe yet.")


class Portal(ClosedModel):
    action: Literal["portal"]
    organization_id: Line
    return_url: Url


class Sync(ClosedModel):
    action: Literal["sync"]
    organization_id: Line


class Prices(ClosedModel):
    action: Literal["prices"]
    currency: Currency | None = Field(None, description="By default, every currency.")


class CheckKey(ClosedModel):
    """Asks what the billing key may do and how the portal is set up.

    `doctor` asks the function, because only the function holds the key.
    """

    action: Literal["check_key"]


BillingRequest = Checkout | Buy | Portal | Sync | Prices | CheckKey


class HostedPage(Model):
    """A page of Stripe's to send the browser to."""

    url: str
    kind: Literal["checkout", "portal"] | str
    reason: Reason | str | None = Field(
        None, description="Null if the page carries out the order. Otherwise why it does not."
    )


class ListedPrice(Model):
    interval: Interval | Literal["once"] | str
    currency: str
    unit_amount: int | None = Field(
        description="In the currency's minor unit. Null if tiered or per package."
    )


class PriceList(Model):
    """The prices that `checkout` and `buy` would offer."""

    plans: dict[str, list[ListedPrice]]
    addons: dict[str, list[ListedPrice]]
    one_time: dict[str, list[ListedPrice]] = Field({}, description='Their interval is "once".')


class PageUrl(str):
    """A HostedPage as the client returns it. It is a string, so a redirect can take it as it is."""

    url: str
    kind: str
    reason: str | None = None

    @classmethod
    def of(cls, page: HostedPage) -> Self:
        text = cls(page.url)
        text.url, text.kind, text.reason = page.url, page.kind, page.reason
        return text
