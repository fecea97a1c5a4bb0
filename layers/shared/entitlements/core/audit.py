"""What goes into the audit log."""

from dataclasses import dataclass
from typing import Any, Literal

from entitlements.core.access import has_active_access
from entitlements.core.entitlement import Entitlement

Cause = Literal[
    "webhook",
    "replay",
    "sweep",
    "reconcile",
    "register",
    "remove",
    "grant",
    "revoke",
    "override",
    "clear_override",
    "hold",
    "unhold",
    "time",
    "sync",
    "credit",
    "revoke_credit",
]
REMOVED = "organization.removed"


@dataclass(frozen=True)
class AuditEntry:
    action: str
    subject_type: Literal[
        "subscription", "grant", "override", "hold", "organization", "purchase", "credit"
    ]
    subject_id: str
    payload: dict[str, Any]
    event_id: str | None = None
    actor_user_id: str | None = None


def audit_payload(before: Entitlement, after: Entitlement, cause: Cause) -> dict[str, Any]:
    return {
        "plan": after.plan,
        "status": after.status,
        "cause": cause,
        "before": before,
        "after": after,
    }


def audit_action(before: Entitlement, after: Entitlement, *, was_paused: bool = False) -> str:
    """Name the audit row after how the row changed, because any type of event can bring a change.

    The row shows a paused subscription as `incomplete`. `was_paused` tells it apart from one that
    has never been paid, so that resuming is not audited as an activation.
    """
    if after.subscription_id is None:
        return "billing.subscription.canceled"
    never_paid = before.subscription_id is None or (
        before.status == "incomplete" and not was_paused
    )
    if never_paid and has_active_access(after.status):
        return "billing.subscription.activated"
    return "billing.subscription.updated"
