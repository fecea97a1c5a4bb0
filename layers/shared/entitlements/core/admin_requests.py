"""What operators and schedules may ask of the admin function, without the `action` key."""

from entitlements.core.requests import Line
from entitlements.core.validation import ClosedModel


class Migrate(ClosedModel):
    pass


class Sweep(ClosedModel):
    pass


class Explain(ClosedModel):
    organization_id: Line
