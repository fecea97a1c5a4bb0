"""The client's methods for billing."""

from collections.abc import Mapping

from entitlements.billing.messages import HostedPage, Interval, PageUrl
from entitlements.calling import Caller
from entitlements.core.answers import Answer


class BillingCalls(Caller):
    def checkout(
        self,
        organization_id: str,
        plan: str,
        *,
        success_url: str,
        cancel_url: str | None = None,
        interval: Interval = "month",
        quantity: int | None = None,
        addons: Mapping[str, int] | None = None,
        trial_days: int | None = None,
        email: str | None = None,
    ) -> PageUrl:
        """The URL of Stripe's Checkout or, if the organization has a plan, of the portal."""
        request = {
            "action": "checkout",
            "organization_id": organization_id,
            "plan": plan,
            "success_url": success_url,
            "cancel_url": cancel_url,
            "interval": interval,
            "quantity": quantity,
            "addons": dict(addons) if isinstance(addons, Mapping) else addons or {},
            "trial_days": trial_days,
            "email": email,
        }
        return PageUrl.of(self._call("billing", request, HostedPage))

    def portal(self, organization_id: str, return_url: str) -> PageUrl:
        """The URL of Stripe's portal: invoices, the card, changing and cancelling the plan."""
        request = {"action": "portal", "organization_id": organization_id, "return_url": return_url}
        return PageUrl.of(self._call("billing", request, HostedPage))

    def sync(self, organization_id: str) -> Answer:
        """Ask Stripe now. For the page that the browser returns to, often before the webhook."""
        return self._change("billing", {"action": "sync", "organization_id": organization_id})
