"""What other services get from us. Fields may be added, so unknown ones are ignored."""

from pydantic import Field

from entitlements.core.entitlement import Entitlement
from entitlements.core.model import Model, UtcTime


class Access(Entitlement):
    has_active_access: bool = Field(description="Whether `status` gives access to `plan`.")
    effective_plan: str = Field(
        description="The higher of `plan` (`free` without access) and any running grant."
    )
    features: list[str] = Field(description="Those of the effective plan.")
    limits: dict[str, int] = Field(description="Those of the effective plan.")

    def allows(self, feature: str) -> bool:
        return feature in self.features


class Answer(Access):
    """One organization, from the read and register functions."""

    organization_id: str
    last_event_at: UtcTime | None
    updated_at: UtcTime


class BatchAnswer(Model):
    """Several organizations, from the read function."""

    entitlements: dict[str, Answer]
    missing: list[str] = Field(description="The ids that were never registered.")


class RunningGrant(Model):
    plan: str
    expires_at: UtcTime | None = Field(description="No event is sent when this time passes.")


class State(Access):
    grants: list[RunningGrant]


class EntitlementChanged(Model):
    """The `detail` of an `entitlement.changed` event."""

    organization_id: str
    sequence: int = Field(description="Rises per organization, with gaps. Keep only the highest.")
    action: str = Field(description="That of the audit row whose id is `sequence`.")
    before: State
    after: State | None = Field(description="Null when the organization was removed.")
