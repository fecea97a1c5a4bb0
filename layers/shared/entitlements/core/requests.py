"""What callers may ask of the read and register functions."""

import re
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field, StrictBool, ValidationError

from entitlements.core.validation import ClosedModel, describe
from entitlements.errors import InvalidRequest

MOST_AT_ONCE = 1000
_CUSTOMER_ID = r"^cus_[!-~]{1,251}$"

Request = TypeVar("Request", bound=ClosedModel)


def _customer_id(text: str) -> str:
    if not re.fullmatch(_CUSTOMER_ID, text):
        raise ValueError("should be a Stripe customer id, such as cus_NffrFeUfNV2Hib")
    return text


# One line of any text that is not blank.
_LINE = r"^[^\x00-\x1f]*[^\x00-\x20][^\x00-\x1f]*$"
Line = Annotated[str, Field(strict=True, min_length=1, max_length=255, pattern=_LINE)]
CustomerId = Annotated[
    str,
    Field(strict=True, json_schema_extra={"pattern": _CUSTOMER_ID}),
    AfterValidator(_customer_id),
]


class ReadOne(ClosedModel):
    """Look up one organization."""

    organization_id: Line


class ReadMany(ClosedModel):
    """Look up several organizations in one query."""

    organization_ids: Annotated[list[Line], Field(strict=True, max_length=MOST_AT_ONCE)]


class Registration(ClosedModel):
    """Create an organization, link its Stripe customer, or both."""

    organization_id: Line
    stripe_customer_id: CustomerId | None = None
    replace: StrictBool = Field(False, description="Allow changing the organization's customer.")


def parse_request(shape: type[Request], document: Any) -> Request:
    try:
        return shape.model_validate(document)
    except ValidationError as error:
        raise InvalidRequest(describe(error, "request")) from None
