"""What callers may ask of the usage function, and what it answers."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool

from entitlements.core.catalog_format import LARGEST_AMOUNT
from entitlements.core.model import ClosedModel, Model, UtcTime
from entitlements.core.requests import Line

MOST_KEYS_AT_ONCE = 100_000

Amount = Annotated[int, Field(strict=True, ge=1, le=LARGEST_AMOUNT)]
Keys = Annotated[list[Line], Field(strict=True, max_length=MOST_KEYS_AT_ONCE, fail_fast=True)]


class _OfLimit(ClosedModel):
    organization_id: Line
    name: Line


class _OfSet(_OfLimit):
    request_id: Line | None = Field(
        None, description="The same in each retry of this call, so that it takes effect only once."
    )


class Claim(_OfSet):
    action: Literal["claim"]
    key: Line
    expires_at: UtcTime | None = None
    attempt: Line | None = Field(None, description="An id for this call, to undo it by.")


class Release(_OfSet):
    action: Literal["release"]
    key: Line
    attempt: Line | None = Field(None, description="Only undo the claim call that had this id.")


class SetClaims(_OfSet):
    action: Literal["set_claims"]
    keys: Keys


class Consume(_OfLimit):
    action: Literal["consume"]
    key: Line
    amount: Amount = 1
    allow_over_limit: StrictBool = Field(
        False, description="Count work that has happened already, even beyond what remains."
    )


class Refund(_OfLimit):
    action: Literal["refund"]
    key: Line


class Status(ClosedModel):
    action: Literal["status"]
    organization_id: Line


class History(ClosedModel):
    action: Literal["history"]
    organization_id: Line
    name: Line | None = Field(None, description="By default, every quota.")


UsageRequest = Claim | Release | SetClaims | Consume | Refund | Status | History


class Usage(Model):
    """How much of one limit is taken."""

    used: int
    limit: int
    remaining: int = Field(description="With the credits, except on hold. Never below 0.")
    credits: int = Field(0, description="For a quota, the credits that are left.")
    resets_at: UtcTime | None = Field(None, description="For a quota, when its period ends.")


class Decision(Usage):
    """The answer to a claim or a use. A refusal is no error, and has `allowed` false."""

    allowed: bool
    key: str | None = Field(None, description="The request's key.")
    repeated: bool = Field(False, description="Whether `consume` gave this key's earlier answer.")

    def __bool__(self) -> bool:
        """Return `allowed`, so that `if client.consume(...)` does what it says."""
        return self.allowed


class UsageAnswer(Model):
    usage: dict[str, Usage] = Field(description="Each limit of the catalog.")


class UsedPeriod(Model):
    """What was used of a quota in one period."""

    name: str
    ends_at: UtcTime
    used: int = Field(description="Of the period's allowance.")
    from_credits: int


class HistoryAnswer(Model):
    periods: list[UsedPeriod] = Field(description="Newest first, with each quota's running one.")
