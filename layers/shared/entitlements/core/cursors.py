"""A place in long work, as text that a caller hands back."""

import base64
from typing import TypeVar

from entitlements.core.model import Model
from entitlements.errors import InvalidRequest

Place = TypeVar("Place", bound=Model)


def to_cursor(place: Model) -> str:
    return base64.urlsafe_b64encode(place.model_dump_json().encode()).decode()


def from_cursor(shape: type[Place], cursor: str) -> Place:
    try:
        return shape.model_validate_json(base64.urlsafe_b64decode(cursor))
    except ValueError:
        raise InvalidRequest("cursor: is not one that this action gave out") from None
