"""The client's methods for usage. None of their answers is cached."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from entitlements.calling import Caller, if_set
from entitlements.errors import EntitlementsError, InvalidRequest, LimitReached, ServiceUnavailable
from entitlements.usage.messages import Decision, HistoryAnswer, Usage, UsageAnswer, UsedPeriod


class UsageCalls(Caller):
    def claim(
        self, organization_id: str, name: str, key: str, expires_at: datetime | None = None
    ) -> Decision:
        """Take one of a limit, such as a seat, for `key`. A key that is held stays allowed."""
        return self._once("claim", organization_id, name, key=key, expires_at=_text(expires_at))

    @contextmanager
    def claiming(
        self, organization_id: str, name: str, key: str, expires_at: datetime | None = None
    ) -> Iterator[Decision]:
        """Claim, or raise LimitReached. If the block raises, the claim is undone."""
        ids = {"key": key, "attempt": str(uuid.uuid4())}
        try:  # the claim is inside, because one whose answer is lost may have been made
            decision = self._decide(
                "claim", organization_id, name, **ids, expires_at=_text(expires_at)
            )
            if decision:
                yield decision
        except BaseException as error:
            try:
                self._decide("release", organization_id, name, **ids)
            except EntitlementsError as failure:  # the caller's own error matters more
                if isinstance(failure, ServiceUnavailable):
                    error.add_note(f"The claim on {name} could not be released: {failure}")
            raise
        if not decision:
            used, limit = decision.used, decision.limit
            message = f"Organization {organization_id!r} has used {used} of its {limit} {name}."
            raise LimitReached(message, used, limit)

    def release(self, organization_id: str, name: str, key: str) -> Decision:
        return self._once("release", organization_id, name, key=key)

    def set_claims(self, organization_id: str, name: str, keys: Iterable[str]) -> Decision:
        """Make the claims exactly these keys, without expiry, even above the limit."""
        if isinstance(keys, str):
            raise InvalidRequest("keys: should be a list of strings")
        return self._once("set_claims", organization_id, name, keys=list(keys))

    def consume(
        self,
        organization_id: str,
        name: str,
        key: str | None = None,
        amount: int = 1,
        *,
        allow_over_limit: bool = False,
    ) -> Decision:
        """Spend all of `amount` or none. A key that was used before gets its first answer.

        `allow_over_limit` counts work that has happened already, even beyond what remains.
        """
        key = str(uuid.uuid4()) if key is None else key  # made once, so our own retry repeats it
        more = if_set(allow_over_limit=allow_over_limit)
        return self._decide("consume", organization_id, name, key=key, amount=amount, **more)

    def refund(self, organization_id: str, name: str, key: str) -> Decision:
        """Give back what `key` consumed, once."""
        return self._decide("refund", organization_id, name, key=key)

    def status(self, organization_id: str) -> dict[str, Usage]:
        """Return what is used of each limit."""
        request = {"action": "status", "organization_id": organization_id}
        return self._call("usage", request, UsageAnswer).usage

    def history(self, organization_id: str, name: str | None = None) -> list[UsedPeriod]:
        """List what was used in each period of one quota or of all, newest first, for 25 months."""
        request = {"action": "history", "organization_id": organization_id, "name": name}
        return self._call("usage", request, HistoryAnswer).periods

    def _once(self, action: str, organization_id: str, name: str, **more: Any) -> Decision:
        """Send a request with an id.

        An attempt that timed out can still arrive after its retry, and the id makes it do nothing
        then.
        """
        return self._decide(action, organization_id, name, request_id=str(uuid.uuid4()), **more)

    def _decide(self, action: str, organization_id: str, name: str, **more: Any) -> Decision:
        request = {"action": action, "organization_id": organization_id, "name": name}
        return self._call("usage", request | more, Decision)


def _text(moment: datetime | None) -> str | None:
    return moment.isoformat() if isinstance(moment, datetime) else moment
