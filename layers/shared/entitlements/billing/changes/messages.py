"""What callers may ask about a running subscription, and the answers."""

from typing import Any, Literal

from pydantic import Field, StrictBool

from entitlements.billing.messages import AllowOverLimit, BillingRequest, Selection
from entitlements.billing.reasons import Reason
from entitlements.billing.running import Running
from entitlements.core.answers import Answer
from entitlements.core.catalog import Downgrades, Entry
from entitlements.core.model import ClosedModel, Model, UtcTime
from entitlements.core.requests import Line
from entitlements.core.resolution import iso

_MINOR_UNIT = "In the currency's minor unit."


class Summarize(ClosedModel):
    action: Literal["summary"]
    organization_id: Line


class Preview(Selection):
    action: Literal["preview"]
    organization_id: Line
    allow_over_limit: AllowOverLimit = False
    downgrades: Downgrades | None = Field(None, description="By default, as in the catalog.")


class Change(ClosedModel):
    action: Literal["change"]
    organization_id: Line
    quote: Line


class Cancel(ClosedModel):
    action: Literal["cancel"]
    organization_id: Line
    now: StrictBool = Field(False, description="At once and without a credit.")


class Resume(ClosedModel):
    action: Literal["resume"]
    organization_id: Line


class CheckPermissions(ClosedModel):
    """Asks which permissions for changes the billing key lacks.

    `doctor` asks the function, because only the function holds the key.
    """

    action: Literal["check_permissions"]


ChangeRequest = Summarize | Preview | Change | Cancel | Resume | CheckPermissions
AnyBillingRequest = BillingRequest | ChangeRequest


class BilledItem(Model):
    kind: Literal["plan", "addon", "other"] | str
    name: str | None = Field(description="In the catalog. Null for another product's item.")
    quantity: int | None = Field(description="Null if it is metered.")
    interval: str
    unit_amount: int | None = Field(description="Before discounts and tax. Null if it is unknown.")


class ScheduledChange(Model):
    at: UtcTime
    items: list[BilledItem]


class Summary(Model):
    """What a billing page shows. Without a subscription, only `reason` and `balance` are set."""

    status: str | None = Field(None, description="Stripe's own, such as unpaid.")
    interval: str | None = None
    currency: str | None = None
    items: list[BilledItem] = Field(default_factory=list)
    next_amount: int | None = Field(None, description=f"With discounts and tax. {_MINOR_UNIT}")
    next_payment_at: UtcTime | None = Field(None, description="Null if it does not renew.")
    trial_ends_at: UtcTime | None = None
    cancel_at: UtcTime | None = None
    scheduled_change: ScheduledChange | None = None
    payment_url: str | None = Field(None, description="The page of an invoice that is open.")
    payment_amount: int | None = Field(None, description=f"Of that invoice. {_MINOR_UNIT}")
    pending_items: list[BilledItem] = Field(
        default_factory=list, description="Its items after a change that waits for its payment."
    )
    balance: int = Field(0, description=f"In the customer's favour. {_MINOR_UNIT}")
    reason: Reason | str | None = Field(None, description="Why `preview` would refuse an upgrade.")


class Quote(Model):
    """What a change would cost and give."""

    quote: str = Field(description="The id to pass to `change`.")
    amount_due: int = Field(description=f"The most that is charged now. {_MINOR_UNIT}")
    currency: str
    expires_at: UtcTime
    features: list[str]
    limits: dict[str, int]
    effective_at: UtcTime | None = Field(None, description="Null if it applies at once.")
    items: list[BilledItem] = Field(default_factory=list, description="Once it has applied.")
    to_balance: int = Field(0, description=f"The most that the balance gains. {_MINOR_UNIT}")
    replaces: Literal["scheduled_change", "pending_payment"] | str | None = Field(
        None, description="An earlier change that this one discards."
    )


class Changed(Model):
    outcome: Literal["changed", "payment_needed", "scheduled"] | str
    payment_url: str | None = Field(description="Where to pay, if the outcome is payment_needed.")
    answer: Answer


def described(running: Running) -> dict[str, Any]:
    """Return the fields of a summary that follow from the subscription alone."""
    return {
        "status": running.status,
        "interval": (running.plan_item or running.items[0]).interval,
        "currency": running.currency,
        "next_payment_at": iso(running.period_end) if running.renews else None,
        "trial_ends_at": iso(running.period_end) if running.is_trialing else None,
        "cancel_at": iso(running.cancel_at),
    }


def billed_item(
    entry: Entry | None, quantity: int | None, interval: str, unit_amount: int | None
) -> dict[str, Any]:
    kind = {"plans": "plan", "addons": "addon"}.get(entry.section) if entry else None
    return {
        "kind": kind or "other",
        "name": entry.name if entry and kind else None,
        "quantity": quantity,
        "interval": interval,
        "unit_amount": unit_amount,
    }
