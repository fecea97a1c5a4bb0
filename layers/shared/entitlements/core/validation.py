"""The base of our pydantic models, and validation errors in plain words."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, ValidationError

_MOST_PROBLEMS = 5
_PLAINER = {
    "extra_forbidden": "no such key; check its spelling",
    "missing": "is required",
    "model_type": "should be an object",
    "string_pattern_mismatch": "has characters or a form that it cannot have",
}


class Model(BaseModel):
    # Validators are built on first use, so a cold start pays only for the models that it needs.
    model_config = ConfigDict(
        frozen=True, defer_build=True, json_schema_serialization_defaults_required=True
    )


class ClosedModel(Model):
    """For what people write, where an unknown key is a misspelling."""

    model_config = ConfigDict(extra="forbid")


def _in_utc(moment: datetime) -> datetime:
    try:
        return moment.astimezone(UTC)
    except OverflowError:
        raise ValueError("is outside the years 1 to 9999") from None


UtcTime = Annotated[AwareDatetime, AfterValidator(_in_utc)]


def describe(error: ValidationError, whole: str) -> str:
    """Name each wrong field. Values are left out: they may be personal data."""
    problems = []
    for problem in error.errors(include_input=False)[:_MOST_PROBLEMS]:
        place = ".".join(str(step)[:80] for step in problem["loc"]) or whole
        words = _PLAINER.get(problem["type"], problem["msg"].removeprefix("Value error, "))
        problems.append(f"{place}: {words}")
    return "; ".join(problems)
