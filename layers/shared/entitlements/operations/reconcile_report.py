"""What a reconcile has found."""

from dataclasses import dataclass, field
from typing import Any

from entitlements.core.drift import Changes


@dataclass
class Report:
    dry_run: bool
    checked: int = 0
    drifted: int = 0
    unlinked: int = 0  # new or changed, of customers that no organization owns
    overtaken: int = 0  # skipped, because a webhook wrote them during the fetch
    differences: list[dict[str, Any]] = field(default_factory=list)
    problems: list[dict[str, Any]] = field(default_factory=list)
    unlisted: list[dict[str, Any]] = field(default_factory=list)
    guests: list[dict[str, Any]] = field(default_factory=list)  # purchases without a customer
    cursor: str | None = None

    @property
    def findings(self) -> int:
        return sum(map(len, (self.differences, self.problems, self.unlisted, self.guests)))

    def note(
        self, organization_id: str, subscription_id: str | None, subscription: Changes, row: Changes
    ) -> None:
        self.drifted += 1
        self.differences.append(
            {
                "organization_id": organization_id,
                "subscription_id": subscription_id,
                "subscription": subscription,
                "row": row,
            }
        )

    def note_purchases(self, organization_id: str, purchases: Changes) -> None:
        self.note(organization_id, None, {}, {})
        self.differences[-1]["purchases"] = purchases
