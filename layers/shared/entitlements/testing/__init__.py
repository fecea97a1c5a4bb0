"""For an application's tests: the client, on a service that lives in memory."""

import os
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from pydantic import PrivateAttr

from entitlements.billing.messages import Interval
from entitlements.client import Answer, EntitlementsClient
from entitlements.core.access import Status
from entitlements.core.refusal import unknown_feature
from entitlements.settings import own_catalog_path, read_catalog
from entitlements.testing.organization import PaymentMethod
from entitlements.testing.service import FakeService

__all__ = ["FakeClient"]


class _StrictAnswer(Answer):
    _known_features: list[str] = PrivateAttr()

    def allows(self, feature: str) -> bool:
        if feature not in self._known_features:
            raise unknown_feature(feature, self._known_features)
        return super().allows(feature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Answer) and dict(self) == dict(other)


class FakeClient(EntitlementsClient):
    """A client for tests, with your real catalog and the service's real rules.

    Unlike the real client, it caches nothing, and `allows` raises UnknownFeature for a feature that
    the catalog does not have.
    """

    def __init__(self, catalog: str | os.PathLike[str] | None = None) -> None:
        """`catalog` is a path.

        The default is CATALOG_PATH, ./catalog.toml or the shipped catalog.
        """
        path = own_catalog_path(os.environ) if catalog is None else Path(catalog)
        self.now = datetime.now(UTC)  # the clock stands still until you move it
        self.outage = False  # while true, each call raises ServiceUnavailable
        self._service = FakeService(read_catalog(path), self._seconds, lambda: self.outage)
        super().__init__(ttl=0, transport=self._service)

    def set_plan(
        self,
        organization_id: str,
        plan: str,
        *,
        quantity: int = 1,
        addons: Mapping[str, int] | None = None,
        status: Status | Literal["unpaid"] = "active",
        interval: Interval | None = None,
        currency: str | None = None,
        cancel_at_period_end: bool = False,
    ) -> None:
        """Subscribe the organization to a plan, or change its plan. This also registers it."""
        self._service.subscribe(
            organization_id,
            plan,
            quantity,
            addons or {},
            status,
            interval,
            currency,
            cancel_at_period_end,
        )

    def set_price(
        self,
        name: str,
        unit_amount: int | None,
        interval: Interval = "month",
        currency: str = "usd",
    ) -> None:
        """Set a price. From now on, this entry of the catalog has only the prices that were set."""
        self._service.billing.prices.set(name, unit_amount, interval, currency)

    def set_payment_method(self, organization_id: str, method: PaymentMethod | None) -> None:
        """Set the payment method.

        With "declined_card", a renewal fails, and a `change` with a cost waits for `pay`.
        """
        self._service.set_payment_method(organization_id, method)

    def grant(self, organization_id: str, plan: str, expires_at: datetime | None = None) -> None:
        self._service.grant(organization_id, plan, expires_at)

    def credit(
        self, organization_id: str, name: str, amount: int, expires_at: datetime | None = None
    ) -> None:
        """Give the organization credits of a quota, as an operator would."""
        self._service.credit(organization_id, name, amount, expires_at)

    def hold(self, organization_id: str) -> None:
        self._service.set_hold(organization_id, True)

    def unhold(self, organization_id: str) -> None:
        self._service.set_hold(organization_id, False)

    def pay(self, organization_id: str) -> None:
        """Pay for the last `buy`, or else for the open invoice or the last `checkout`."""
        self._service.pay(organization_id)

    def advance(self, time: timedelta) -> None:
        self.now += time

    def _seconds(self) -> float:
        return self.now.timestamp()

    def _handed_out(self, answer: Answer) -> Answer:
        strict = _StrictAnswer.model_validate(answer.model_dump())
        strict._known_features = self._service.catalog.features
        return strict
