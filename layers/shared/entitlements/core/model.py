"""The base of our pydantic models."""

from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, ValidationError

from entitlements.core.problems import describe
from entitlements.errors import EntitlementsError


class Model(BaseModel):
    # Validators are built on first use, so a cold start pays only for the models that it needs.
    model_config = ConfigDict(
        frozen=True, defer_build=True, json_schema_serialization_defaults_required=True
    )


class ClosedModel(Model):
    """A model for what people write. It refuses unknown keys, which are usually misspellings."""

    model_config = ConfigDict(extra="forbid")


Shape = TypeVar("Shape", bound=Model)


def validated(
    shape: type[Shape],
    document: Any,
    failure: type[EntitlementsError],
    lead: str,
    whole: str = "it",
) -> Shape:
    """Validate the document, or raise `failure` with `lead` and then each wrong field.

    `whole` is the word for the document itself in that message.
    """
    try:
        return shape.model_validate(document)
    except ValidationError as error:
        raise failure(lead + describe(error, whole)) from None


def _in_utc(moment: datetime) -> datetime:
    try:
        return moment.astimezone(UTC)
    except OverflowError:
        raise ValueError("is outside the years 1 to 9999") from None


UtcTime = Annotated[AwareDatetime, AfterValidator(_in_utc)]
