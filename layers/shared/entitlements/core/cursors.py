"""Cursors: a position in a long job or list, as text that the caller sends back to continue."""

import base64

from entitlements.core.model import Model, Shape
from entitlements.core.requests import Line
from entitlements.errors import InvalidRequest


def to_cursor(place: Model) -> str:
    return base64.urlsafe_b64encode(place.model_dump_json(exclude_defaults=True).encode()).decode()


def from_cursor(shape: type[Shape], cursor: str) -> Shape:
    try:
        return shape.model_validate_json(base64.urlsafe_b64decode(cursor))
    except ValueError:
        raise InvalidRequest("cursor: is not one that this action gave out") from None


class _AfterId(Model):
    after: Line


def cursor_after(ids: list[str], page_size: int) -> str | None:
    """Return the cursor for a list in the order of its ids, or None after its last page."""
    return to_cursor(_AfterId(after=ids[-1])) if len(ids) == page_size else None


def last_id(cursor: str | None) -> str:
    return from_cursor(_AfterId, cursor).after if cursor else ""
