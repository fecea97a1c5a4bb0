"""Reading JSON that a later release may have stored.

Such data is read during a deploy and after a rollback, so unknown keys and extra values at the end
of an array are ignored.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic_core import core_schema

_Shape = TypeVar("_Shape")


def from_object(shape: type[_Shape], stored: Mapping[str, Any]) -> _Shape:
    """Make a dataclass or a named tuple from the keys that it has fields for."""
    return shape(**{name: stored[name] for name in shape.__annotations__ if name in stored})


def from_array(shape: type[_Shape], stored: list[Any]) -> _Shape:
    """Make a named tuple from as many values as it has fields."""
    return shape(*stored[: len(shape.__annotations__)])


class MayBeLonger:
    """A marker for `Annotated`. It makes pydantic ignore extra values, as `from_array` does."""

    @staticmethod
    def __get_pydantic_core_schema__(shape: type, schema_of: Any) -> core_schema.CoreSchema:
        length = len(shape.__annotations__)
        return core_schema.no_info_before_validator_function(
            lambda stored: stored[:length] if isinstance(stored, list) else stored, schema_of(shape)
        )
