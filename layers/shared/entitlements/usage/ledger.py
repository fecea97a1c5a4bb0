"""What the usage actions need from a store: Postgres, or the memory of the fake client."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from entitlements.usage import messages
from entitlements.usage.history import Past
from entitlements.usage.quotas import Spending
from entitlements.usage.standing import Facts


class Claimed(NamedTuple):
    allowed: bool
    used: int


class Consumed(NamedTuple):
    """The result of `consume`. A repeated key gets the result of its first call."""

    amount: int
    allowed: bool
    used: int
    quota: int
    resets_at: float
    credits: int = 0  # those that were left
    may_use_credits: bool = True
    repeated: bool = False


class Ledger(Protocol):
    def facts(self, organization_id: str, now: float, name: str | None = None) -> Facts:
        """Read the organization's entitlements and usage.

        With a `name`, the result may hold only that quota's counter, and no claims or credits.
        """

    def claim(self, request: messages.Claim, limit: int, now: float) -> Claimed: ...

    def release(self, request: messages.Release, now: float) -> int:
        """Free a claim, and return how many are left. `set_claims` returns their number too."""

    def set_claims(self, request: messages.SetClaims, now: float) -> int: ...

    def consume(
        self,
        request: messages.Consume,
        limit: int,
        spending: Spending,
        now: float,
        may_use_credits: bool = True,
    ) -> Consumed: ...

    def refund(self, request: messages.Refund) -> None: ...

    def past(self, organization_id: str) -> Mapping[str, Past]:
        """Return the history of each quota that has been used, by its name."""
