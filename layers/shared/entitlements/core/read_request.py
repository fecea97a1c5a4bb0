"""What callers may ask of the read function.

Like the catalog, a request is checked by pydantic's core alone: pydantic's models would add a third
to the cold start of the function that every gate waits for.
"""

from typing import Any

from pydantic_core import SchemaValidator, ValidationError, core_schema

from entitlements.core.problems import describe, refuse_wide_objects
from entitlements.errors import InvalidRequest

MOST_AT_ONCE = 1000

# The constraints of an id or a name: one line of text that is not blank.
LINE: dict[str, Any] = {
    "strict": True,
    "min_length": 1,
    "max_length": 255,
    "pattern": r"^[^\x00-\x1f]*[^\x00-\x20][^\x00-\x1f]*$",
}


def _with_only(key: str, value: core_schema.CoreSchema) -> core_schema.CoreSchema:
    return core_schema.typed_dict_schema(
        {key: core_schema.typed_dict_field(value)}, extra_behavior="forbid"
    )


_ID = core_schema.str_schema(**LINE)
READ_ONE = _with_only("organization_id", _ID)
READ_MANY = _with_only(
    "organization_ids", core_schema.list_schema(_ID, strict=True, max_length=MOST_AT_ONCE)
)
READ_CATALOG = _with_only("catalog", core_schema.literal_schema([True]))
_CATALOG = SchemaValidator(READ_CATALOG)
_ONE, _MANY = SchemaValidator(READ_ONE), SchemaValidator(READ_MANY)


def asks_for_catalog(document: Any) -> bool:
    if not (isinstance(document, dict) and "catalog" in document):
        return False
    _checked(_CATALOG, document)
    return True


def parse_read_request(document: Any) -> str | list[str]:
    """Validate a request, and return the organization's id or the batch's ids."""
    is_batch = isinstance(document, dict) and "organization_ids" in document
    checked: dict[str, str | list[str]] = _checked(_MANY if is_batch else _ONE, document)
    return checked["organization_ids" if is_batch else "organization_id"]


def _checked(validator: SchemaValidator, document: Any) -> Any:
    refuse_wide_objects(document)
    try:
        return validator.validate_python(document)
    except ValidationError as error:
        raise InvalidRequest(describe(error, "request")) from None
