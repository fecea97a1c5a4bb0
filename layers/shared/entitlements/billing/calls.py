"""The client's methods for billing."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from entitlements.billing.changes.messages import Changed, Quote, Summary
from entitlements.billing.messages import HostedPage, Interval, PageUrl, PriceList
from entitlements.calling import Caller, if_set
from entitlements.core.answers import Answer
from entitlements.core.catalog import Downgrades
from entitlements.core.model import Shape


class BillingCalls(Caller):
    def checkout(
        self,
        organization_id: str,
        plan: str | None = None,
        *,
        success_url: str,
        cancel_url: str | None = None,
        interval: Interval | None = None,
        quantity: int | None = None,
        addons: Mapping[str, int] | None = None,
        trial_days: int | None = None,
        email: str | None = None,
        currency: str | None = None,
        options: Mapping[str, Any] | None = None,
        allow_over_limit: bool = False,
    ) -> PageUrl:
        """Return the URL of Stripe's Checkout or, if the organization has a plan, of the portal.

        Its `reason` is None if that page carries out the order.
        """
        request = {
            "action": "checkout",
            "organization_id": organization_id,
            "plan": plan,
            "success_url": success_url,
            "cancel_url": cancel_url,
            "interval": interval,
            "quantity": quantity,
            "addons": _as_dict(addons),
            "trial_days": trial_days,
            "email": email,
            "currency": currency,
            "options": _as_dict(options),
        } | if_set(allow_over_limit=allow_over_limit)
        return PageUrl.of(self._call("billing", request, HostedPage))

    def buy(
        self,
        organization_id: str,
        name: str,
        *,
        success_url: str,
        cancel_url: str | None = None,
        quantity: int | None = None,
        currency: str | None = None,
        email: str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> PageUrl:
        """Return the URL of Stripe's Checkout for an entry under [one_time]: a plan, or credits."""
        request = {
            "action": "buy",
            "organization_id": organization_id,
            "name": name,
            "success_url": success_url,
            "cancel_url": cancel_url,
            "quantity": quantity,
            "currency": currency,
            "email": email,
            "options": _as_dict(options),
        }
        return PageUrl.of(self._call("billing", request, HostedPage))

    def portal(self, organization_id: str, return_url: str) -> PageUrl:
        """Return the URL of Stripe's portal, for invoices, the card, and changing or cancelling."""
        request = {"action": "portal", "organization_id": organization_id, "return_url": return_url}
        return PageUrl.of(self._call("billing", request, HostedPage))

    def prices(self, currency: str | None = None) -> PriceList:
        """Return the prices for a pricing page. The service fetches them once an hour."""
        return self._call("billing", {"action": "prices", "currency": currency}, PriceList)

    def sync(self, organization_id: str) -> Answer:
        """Update the answer from Stripe.

        Call it when the buyer returns, as the webhook may be late.
        """
        return self._change("billing", {"action": "sync", "organization_id": organization_id})

    def summary(self, organization_id: str) -> Summary:
        """Return what the organization pays for, and when.

        This asks Stripe, so never gate on it.
        """
        request = {"action": "summary", "organization_id": organization_id}
        return self._call("billing", request, Summary)

    def preview(
        self,
        organization_id: str,
        plan: str | None = None,
        *,
        quantity: int | None = None,
        interval: Interval | None = None,
        addons: Mapping[str, int] | None = None,
        allow_over_limit: bool = False,
        downgrades: Downgrades | None = None,
    ) -> Quote:
        """Return a quote for this order, which replaces any earlier one. Raises ChangeRefused."""
        request = {
            "action": "preview",
            "organization_id": organization_id,
            "plan": plan,
            "quantity": quantity,
            "interval": interval,
            "addons": _as_dict(addons),
            "allow_over_limit": allow_over_limit,
        } | if_set(downgrades=downgrades)
        return self._call("billing", request, Quote)

    def change(self, organization_id: str, quote: str) -> Changed:
        """Carry out a quote, by its id. Repeating it charges once. Raises ChangeRefused."""
        request = {"action": "change", "organization_id": organization_id, "quote": quote}
        changed = self._caching("billing", request, Changed, lambda reply: reply.answer)
        return changed.model_copy(update={"answer": self._handed_out(changed.answer)})

    def cancel(self, organization_id: str, *, now: bool = False) -> Answer:
        """Cancel all the organization's subscriptions, at the end of their periods or now."""
        request = {"action": "cancel", "organization_id": organization_id, "now": now}
        return self._change("billing", request)

    def resume(self, organization_id: str) -> Answer:
        """Undo a cancellation or a downgrade that is waiting. Raises ChangeRefused."""
        return self._change("billing", {"action": "resume", "organization_id": organization_id})

    @abstractmethod
    def _caching(
        self,
        function: str,
        request: dict[str, Any],
        shape: type[Shape],
        answer_in: Callable[[Shape], Answer],
    ) -> Shape:
        """Send a request whose reply holds the organization's new answer, and cache that."""

    @abstractmethod
    def _handed_out(self, answer: Answer) -> Answer:
        """Return the copy of a cached answer that a caller gets."""


def _as_dict(given: Mapping[str, Any] | None) -> Any:
    """Copy a mapping. Any other value is sent as it is, so that the service's error names it."""
    return dict(given) if isinstance(given, Mapping) else given or {}
