"""What other services get from us.

A later release may add fields, and new values of a status or kind. So these models ignore unknown
fields, and keep an unknown value as text.
"""

from pydantic import Field

from entitlements.core.access import Status
from entitlements.core.entitlement import Entitlement
from entitlements.core.model import Model, UtcTime


class Access(Entitlement):
    status: Status | str  # type: ignore[assignment]
    has_active_access: bool = Field(
        description="Whether a subscription or a bought plan gives access. False on hold."
    )
    effective_plan: str = Field(
        description="The highest among the subscriptions and purchases that count, and the grants."
    )
    features: list[str] = Field(description="From the effective plan, add-ons and overrides.")
    limits: dict[str, int] = Field(
        description="From the effective plan, add-ons and overrides. Unlimited is 9007199254740991."
    )
    unlimited: list[str] = Field([], description="The names of the unlimited limits.")
    addons: dict[str, int] = Field({}, description="The quantity of each add-on that counts.")
    on_hold: bool = False
    payment_failed: bool = Field(
        False, description="Whether the row's subscription is past due or unpaid."
    )
    past_due_since: UtcTime | None = Field(
        None, description="When the row's subscription became past due."
    )
    collection_paused: bool = Field(
        False, description="Whether Stripe voids the invoices of the row's subscription."
    )
    valid_until: UtcTime | None = Field(
        None, description="When the answer next changes by time alone."
    )

    def allows(self, feature: str) -> bool:
        return feature in self.features


class Answer(Access):
    """One organization, from the read and register functions."""

    organization_id: str
    last_event_at: UtcTime | None
    updated_at: UtcTime
    stripe_customer_id: str | None = None


class BatchAnswer(Model):
    """Several organizations, from the read function."""

    entitlements: dict[str, Answer]
    missing: list[str] = Field(description="The ids that were never registered.")


class Offer(Model):
    """A plan or an add-on."""

    name: str
    features: list[str]
    limits: dict[str, int]
    unlimited: list[str] = Field(description="The names of the unlimited limits.")
    per_unit: dict[str, int] = Field(description="Times the quantity, added to `limits`.")
    title: str | None = None
    description: str | None = None
    for_sale: bool = Field(False, description="Whether it has prices, and is still sold.")


class OneTimeOffer(Model):
    """What a one-time payment buys: a plan, or credits."""

    name: str
    plan: str | None
    credits: dict[str, int] = Field(description="The units of each quota, for a quantity of 1.")
    expires_after_days: int | None = Field(description="Null if the credits never expire.")
    title: str | None
    description: str | None
    for_sale: bool


class CatalogAnswer(Model):
    """What can be bought, for a pricing page."""

    plans: list[Offer] = Field(description="From lowest to highest.")
    addons: list[Offer]
    one_time: list[OneTimeOffer] = Field([], description="What a one-time payment buys.")
    quotas: dict[str, str] = Field(description="The period of each limit that is a quota.")


class RunningGrant(Model):
    plan: str
    expires_at: UtcTime | None


class State(Access):
    grants: list[RunningGrant]


class EntitlementChanged(Model):
    """The `detail` of an `entitlement.changed` event."""

    organization_id: str
    sequence: int = Field(description="Rises per organization, with gaps. Keep only the highest.")
    action: str = Field(description="That of the audit row whose id is `sequence`.")
    before: State
    after: State | None = Field(description="Null when the organization was removed.")
