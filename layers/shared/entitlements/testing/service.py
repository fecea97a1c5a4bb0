"""The service's functions, in memory. The real code checks requests and resolves answers."""

import json
import math
import threading
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, Literal, assert_never, get_args

from entitlements.billing import messages as billing
from entitlements.billing.changes import messages as changes
from entitlements.core.access import Status, has_active_access
from entitlements.core.catalog import FREE, Catalog
from entitlements.core.links import check_link
from entitlements.core.read_request import asks_for_catalog, parse_read_request
from entitlements.core.requests import Registration, check_name, parse_action, parse_request
from entitlements.core.resolution import Purchase
from entitlements.errors import EntitlementNotFound, InvalidRequest, ServiceUnavailable
from entitlements.invocation import as_json
from entitlements.per_process import PerProcess
from entitlements.testing.billing import FakeBilling, give_a_customer, page
from entitlements.testing.changes import FakeChanges
from entitlements.testing.ledger import MemoryLedger
from entitlements.testing.organization import SUBSCRIPTION_ID, Credit, Organization, PaymentMethod
from entitlements.usage import actions as usage
from entitlements.usage.periods import Anchor

TRIAL_SECONDS = 14 * 86_400


class FakeService:
    def __init__(
        self, catalog: Catalog, clock: Callable[[], float], is_down: Callable[[], bool]
    ) -> None:
        self.catalog, self._clock, self._is_down = catalog, clock, is_down
        self._organizations: dict[str, Organization] = {}
        self.billing = FakeBilling(catalog)
        self._changes = FakeChanges(catalog, self.billing)
        self._lock = PerProcess(threading.Lock)

    def call(self, function: str, request: dict[str, Any]) -> Any:
        request = json.loads(as_json(request))  # so that what could not travel fails here too
        if self._is_down():
            raise ServiceUnavailable("The fake client's outage switch is on.")
        with self._lock.get():
            match function:
                case "read":
                    return self._read(request)
                case "register":
                    return self._answer(self._register(request))
                case "billing":
                    return self._bill(request)
                case "usage":
                    ledger = MemoryLedger(self._find)
                    return usage.perform(ledger, self.catalog, request, self._clock())
        raise ServiceUnavailable(f"The service has no function {function!r}.")

    def subscribe(
        self,
        organization_id: str,
        plan: str,
        quantity: int,
        addons: Mapping[str, int],
        status: Status | Literal["unpaid"],
        interval: billing.Interval | None = None,
        currency: str | None = None,
        cancel_at_period_end: bool = False,
    ) -> None:
        check_name("plan", plan, list(self.catalog.plans))
        check_name("status", status, [*get_args(Status), "unpaid"])
        check_name("interval", interval or "month", get_args(billing.Interval))
        for name in addons:
            check_name("addons", name, list(self.catalog.addons))
        if not all(type(each) is int and each >= 0 for each in (quantity, *addons.values())):
            raise InvalidRequest("quantity: should be a whole number from 0 up")
        found, now = self._register({"organization_id": organization_id}), int(self._clock())
        was = found.purchase
        found.plan, found.updated_at, found.waiting = plan, now, None
        has_ended = status == "canceled" or (plan == FREE and not addons)
        status = "canceled" if status == "unpaid" else status  # as the row shows it
        if has_ended:
            found.end_subscription("canceled" if was else status)
            return
        since = (was and was.past_due_since) or now if status == "past_due" else None
        found.status, is_trialing = status, status == "trialing"
        found.purchase = Purchase(
            SUBSCRIPTION_ID, has_active_access(status), {plan: quantity}, dict(addons), since
        )
        is_yearly = interval == "year" if interval else bool(was) and found.is_yearly
        starts_a_period = is_yearly != found.is_yearly and not is_trialing
        if found.anchor is None or found.anchor.is_trialing != is_trialing or starts_a_period:
            found.anchor = Anchor(now + TRIAL_SECONDS * is_trialing, is_trialing)
        found.has_had_a_trial |= is_trialing
        found.is_yearly = is_yearly
        found.currency = (currency or (found.currency if was else "usd")).lower()
        found.cancel_at = found.period_end(now) if cancel_at_period_end else None
        give_a_customer(found)

    def grant(self, organization_id: str, plan: str, expires_at: datetime | None) -> None:
        check_name("plan", plan, list(self.catalog.plans))
        self._find(organization_id).grants[plan] = self._expiry(expires_at)

    def credit(
        self, organization_id: str, name: str, amount: int, expires_at: datetime | None
    ) -> None:
        check_name("name", name, list(self.catalog.quotas))
        if type(amount) is not int or amount < 1:
            raise InvalidRequest("amount: should be a whole number from 1 up")
        credit = Credit(name, amount, self._expiry(expires_at) or math.inf)
        self._find(organization_id).credits.append(credit)

    def set_hold(self, organization_id: str, is_on: bool) -> None:
        self._find(organization_id).on_hold = is_on

    def set_payment_method(self, organization_id: str, method: PaymentMethod | None) -> None:
        check_name("method", method or "card", get_args(PaymentMethod))
        found = self._find(organization_id)
        found.payment_method = method
        if method and found.status == "trialing":
            found.after_trial = "past_due" if method == "declined_card" else "active"
        elif found.status == "trialing" and found.after_trial == "active":
            found.after_trial = "past_due"

    def pay(self, organization_id: str) -> None:
        found, now = self._find(organization_id), int(self._clock())
        if not isinstance(found.order, billing.Buy) and self._changes.pay_invoice(found, now):
            found.order = None
        else:
            self.billing.pay(found, now)

    def _expiry(self, expires_at: datetime | None) -> float | None:
        if expires_at and (expires_at.tzinfo is None or expires_at.timestamp() <= self._clock()):
            raise InvalidRequest("expires_at: should be in the future, and have a time zone")
        return expires_at.timestamp() if expires_at else None

    def _read(self, request: Any) -> Any:
        if asks_for_catalog(request):
            return self.catalog.as_json()
        ids, known = parse_read_request(request), self._organizations
        return {
            "entitlements": {id: self._answer(self._find(id)) for id in ids if id in known},
            "missing": [id for id in ids if id not in known],
        }

    def _register(self, request: Any) -> Organization:
        asked = parse_request(Registration, request)
        check_link(asked, {id: each.customer_id for id, each in self._organizations.items()})
        new = Organization(asked.organization_id, self._clock())
        found = self._organizations.setdefault(new.id, new)
        self._pass_time(found)
        if asked.replace and asked.stripe_customer_id not in (None, found.customer_id):
            found.end_subscription("active")  # it was the old customer's, as were its purchases
            found.owned_plans, found.credits = [], [e for e in found.credits if not e.is_bought]
        found.customer_id = asked.stripe_customer_id or found.customer_id
        return found

    def _bill(self, document: Any) -> Any:
        request: changes.AnyBillingRequest = parse_action(changes.AnyBillingRequest, document)
        if isinstance(request, billing.CheckKey | changes.CheckPermissions):
            raise InvalidRequest("action: the fake has no key to check")
        if isinstance(request, billing.Prices):
            return self.billing.price_list(request.currency)
        found = self._find(request.organization_id)
        now = int(self._clock())
        match request:
            case billing.Checkout():
                return self.billing.checkout(found, request, now)
            case billing.Buy():
                return self.billing.buy(found, request, now)
            case billing.Portal():
                return page(found, "portal")
            case changes.Summarize():
                return self._changes.summary(found, now)
            case changes.Preview():
                return self._changes.preview(found, request, now)
            case changes.Change():
                outcome = self._changes.change(found, request.quote, now)
                return outcome | {"answer": self._answer(found)}
            case changes.Cancel():
                self._changes.cancel(found, now, at_once=request.now)
            case changes.Resume():
                self._changes.resume(found, now)
            case billing.Sync():
                pass  # nothing here is ever late
            case _:
                assert_never(request)
        return self._answer(found)

    def _find(self, organization_id: str) -> Organization:
        if organization_id not in self._organizations:
            raise EntitlementNotFound.of(organization_id)
        found = self._organizations[organization_id]
        self._pass_time(found)
        return found

    def _pass_time(self, found: Organization) -> None:
        found.pass_time(self._clock())
        self._changes.renew(found, int(self._clock()))

    def _answer(self, organization: Organization) -> dict[str, Any]:
        return organization.answer(self.catalog, self._clock())
