"""Pages of Stripe's customer portal."""

from entitlements.billing.messages import Checkout, HostedPage
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.errors import StripeError
from entitlements.telemetry import logger

SESSIONS = "/v1/billing_portal/sessions"


def plain_page(runtime: BillingRuntime, customer_id: str, return_url: str) -> HostedPage:
    try:
        return _open(runtime, {"customer": customer_id, "return_url": return_url})
    except StripeError as error:
        if error.status != 400:
            raise
        advice = "Check that the customer portal's settings are saved in Stripe's Dashboard."
        raise StripeError(f"{error} {advice}") from None


def page_for_change(
    runtime: BillingRuntime,
    request: Checkout,
    customer_id: str,
    running: list[Json],
    items: list[Json],
) -> HostedPage:
    """The page that confirms this change, or the plain portal if Stripe has no such page."""
    # Only Checkout fills in this placeholder.
    success_url = request.success_url.replace("{CHECKOUT_SESSION_ID}", "")
    return_url = request.cancel_url or success_url
    if change := _change(request, running, items):
        flow = {
            "type": "subscription_update_confirm",
            "subscription_update_confirm": change,
            "after_completion": {
                "type": "redirect",
                "redirect": {"return_url": success_url},
            },
        }
        params = {"customer": customer_id, "return_url": return_url, "flow_data": flow}
        try:
            return _open(runtime, params)
        except StripeError as error:
            if error.status != 400:
                raise
            logger.warning(
                "The portal cannot confirm the change. Check that its settings list this price.",
                organization_id=request.organization_id,
                cause=str(error),
            )
    return plain_page(runtime, customer_id, return_url)


def _change(request: Checkout, running: list[Json], items: list[Json]) -> Json | None:
    """Stripe can confirm a change to the only item of a subscription that is paid up."""
    present = [item for each in running for item in each["items"]["data"]]
    if len(present) != 1 or len(items) != 1 or running[0]["status"] not in ("active", "trialing"):
        return None
    old, new = present[0], dict(items[0])
    if "quantity" in new:
        new["quantity"] = request.quantity or old.get("quantity") or 1
    if (new["price"], new.get("quantity")) == (old["price"]["id"], old.get("quantity")):
        return None
    return {"subscription": running[0]["id"], "items": [{"id": old["id"], **new}]}


def _open(runtime: BillingRuntime, params: Json) -> HostedPage:
    return HostedPage(url=runtime.stripe.post(SESSIONS, params)["url"], kind="portal")
