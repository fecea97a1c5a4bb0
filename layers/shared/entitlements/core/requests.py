"""What callers may ask of the register function, and the parts that other requests share."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import AfterValidator, Field, StrictBool

from entitlements.core.model import ClosedModel, validated
from entitlements.core.problems import refuse_wide_objects
from entitlements.core.read_request import LINE
from entitlements.errors import InvalidRequest

_CUSTOMER_ID = r"^cus_[!-~]{1,251}$"

Request = TypeVar("Request", bound=ClosedModel)


def _customer_id(text: str) -> str:
    if not re.fullmatch(_CUSTOMER_ID, text):
        raise ValueError("should be a Stripe customer id, such as cus_NffrFeUfNV2Hib")
    return text


Scope = Literal["read", "register", "usage", "billing"]  # of an API key
Line = Annotated[str, Field(**LINE)]
CustomerId = Annotated[
    str,
    Field(strict=True, json_schema_extra={"pattern": _CUSTOMER_ID}),
    AfterValidator(_customer_id),
]


class Registration(ClosedModel):
    """Create an organization, link its Stripe customer, or both."""

    organization_id: Line
    stripe_customer_id: CustomerId | None = None
    replace: StrictBool = Field(False, description="Allow changing the organization's customer.")


def parse_request(shape: type[Request], document: Any) -> Request:
    refuse_wide_objects(document)
    return validated(shape, document, InvalidRequest, "", "request")


def check_name(field: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        choice = f"should be one of {', '.join(known)}" if known else "the catalog has none"
        raise InvalidRequest(f"{field}: {choice}")


def parse_action(union: Any, document: Any) -> Any:
    """Validate the document as the model in `union` that has the document's `action`."""
    shapes = by_action(union)
    action = document.get("action") if isinstance(document, dict) else None
    if not isinstance(action, str) or action not in shapes:
        raise InvalidRequest(f"action: should be one of {', '.join(shapes)}")
    return parse_request(shapes[action], document)


@cache
def by_action(union: Any) -> dict[str, type[ClosedModel]]:
    return {get_args(each.model_fields["action"].annotation)[0]: each for each in get_args(union)}
