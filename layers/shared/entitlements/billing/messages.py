"""What callers may ask of the billing function, and what it answers."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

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


Url = Annotated[str, Field(strict=True, max_length=2000), AfterValidator(_web_address)]
Quantity = Annotated[int, Field(strict=True, ge=1, le=999_999)]
Email = Annotated[str, Field(strict=True, max_length=512, pattern=r"^[^\x00- @]+@[^\x00- @]+$")]
Interval = Literal["month", "year"]


class Order(ClosedModel):
    """What to sell, and where the buyer goes afterwards."""

    plan: Line
    success_url: Url
    cancel_url: Url | None = None
    interval: Interval = "month"
    quantity: Quantity | None = Field(None, description="1, or as now when the plan changes.")
    addons: dict[Line, Quantity] = Field({}, max_length=19, description="The quantity of each.")
    trial_days: Annotated[int, Field(strict=True, ge=1, le=730)] | None = Field(
        None, description="Ignored for an organization that has had a trial."
    )
    email: Email | None = Field(None, description="For a customer that has none in Stripe yet.")


class Checkout(Order):
    action: Literal["checkout"]
    organization_id: Line


class Portal(ClosedModel):
    action: Literal["portal"]
    organization_id: Line
    return_url: Url


class Sync(ClosedModel):
    action: Literal["sync"]
    organization_id: Line


class CheckKey(ClosedModel):
    """For `doctor`, which does not hold the billing key."""

    action: Literal["check_key"]


BillingRequest = Checkout | Portal | Sync | CheckKey


class HostedPage(Model):
    """A page of Stripe's to send the browser to."""

    url: str
    kind: Literal["checkout", "portal"]


class PageUrl(str):
    """The client's form of a HostedPage: text that a redirect takes as it is."""

    url: str
    kind: Literal["checkout", "portal"]

    @classmethod
    def of(cls, page: HostedPage) -> Self:
        text = cls(page.url)
        text.url, text.kind = page.url, page.kind
        return text
