"""The keys and types of a catalog file. Only pydantic's core is used, for a quick cold start."""

from datetime import UTC, date, datetime
from typing import Any

from pydantic_core import SchemaValidator, core_schema

# The largest integer that every language holds exactly, so `used < limit` works everywhere.
UNLIMITED = 2**53 - 1
LARGEST_AMOUNT = 10**12  # of a quota's units, in one request or one pack


def _table(**keys: core_schema.CoreSchema) -> core_schema.CoreSchema:
    fields = {
        key: core_schema.typed_dict_field(value, required=False) for key, value in keys.items()
    }
    return core_schema.typed_dict_schema(fields, extra_behavior="forbid")


def _limit(value: Any) -> int:
    if isinstance(value, str) and value.strip().lower() == "unlimited":
        return UNLIMITED
    if type(value) is not int:
        raise ValueError('should be a whole number with no quotes or separators, or "unlimited"')
    return value


def _moment(value: Any) -> int:
    """Convert a TOML date or time to Unix seconds. A date begins at midnight UTC."""
    if type(value) is date:
        value = datetime(value.year, value.month, value.day, tzinfo=UTC)
    if not (isinstance(value, datetime) and value.tzinfo):
        raise ValueError(
            "should be a date without quotes, as in 2027-01-31 or 2027-01-31T14:00:00Z"
        )
    return int(value.timestamp())


def _one_of(*words: str) -> core_schema.CoreSchema:
    """Accept one of these keywords in upper or lower case.

    Names, in contrast, must match exactly.
    """
    lowered = core_schema.str_schema(strict=True, strip_whitespace=True, to_lower=True)
    return core_schema.chain_schema([lowered, core_schema.literal_schema(list(words))])


# A name with a space at either end is refused. It would never match, and nobody would see why.
_NAME = core_schema.str_schema(strict=True, max_length=255, pattern=r"^[^\s\x00]([^\x00]*\S)?$")
_NAMES = core_schema.list_schema(_NAME)
_MATCHED_BY = {"prices": _NAMES, "lookup_keys": _NAMES, "products": _NAMES}
_SOLD_AS = {
    **_MATCHED_BY,
    "title": core_schema.str_schema(strict=True, max_length=255),
    "description": core_schema.str_schema(strict=True, max_length=2000),
    "for_sale": core_schema.bool_schema(strict=True),
    "max_quantity": core_schema.int_schema(strict=True, ge=1),
}
_PLAN = _table(
    **_SOLD_AS,
    features=_NAMES,
    limits=core_schema.dict_schema(_NAME, core_schema.no_info_plain_validator_function(_limit)),
    per_unit=core_schema.dict_schema(_NAME, core_schema.int_schema(strict=True)),
    renamed_from=_NAMES,
)
_ONE_TIME = _table(
    **_SOLD_AS,
    plan=_NAME,
    credits=core_schema.dict_schema(
        _NAME, core_schema.int_schema(strict=True, ge=1, le=LARGEST_AMOUNT)
    ),
    credits_from=core_schema.no_info_plain_validator_function(_moment),
    expires_after_days=core_schema.int_schema(strict=True, ge=1, le=36_500),
)
FILE = SchemaValidator(
    _table(
        plans=core_schema.dict_schema(_NAME, _PLAN),
        addons=core_schema.dict_schema(_NAME, _PLAN),
        one_time=core_schema.dict_schema(_NAME, _ONE_TIME),
        ignore=_table(**_MATCHED_BY),
        access=_table(
            past_due_grace_days=core_schema.int_schema(strict=True, ge=0, le=3650),
            paused_collection=_one_of("keep", "end"),
        ),
        quotas=core_schema.dict_schema(_NAME, _one_of("day", "month")),
        checkout=core_schema.dict_schema(_NAME),
        billing=_table(downgrades=_one_of("now", "period_end")),
    )
)
