"""Finds out what the billing key may do and how the portal is set up. It changes nothing."""

from typing import Any

from entitlements.errors import StripeError, StripeRefusedKey, StripeUnavailable
from entitlements.purchases import fetching
from entitlements.stripe_access.api import StripeApi

# A probe is a request that changes nothing: each write here is invalid. Stripe answers 403 if the
# key lacks the permission, and another status if it has it.
_PROBES = {
    "read Prices": ("get", "/v1/prices"),
    "read Subscriptions": ("get", "/v1/subscriptions"),
    "write Customers": ("post", "/v1/customers/cus_none"),
    "write Checkout Sessions": ("post", "/v1/checkout/sessions"),
    "write Customer portal": ("post", "/v1/billing_portal/sessions"),
}
PERMISSIONS = list(_PROBES)
# The key also needs these to change and cancel subscriptions.
FOR_CHANGES = {
    "write Subscriptions": ("post", "/v1/subscriptions/sub_none"),
    "write Invoices": ("post", "/v1/invoices/in_none/void"),
    "read Payment Methods": ("get", "/v1/payment_methods/pm_none"),
}
# It needs these for a catalog with [one_time].
FOR_PURCHASES = {
    f"read {name}": ("get", path)
    for name, path in fetching.PERMISSIONS.items()
    if path != fetching.SESSIONS
}


def missing_permissions(stripe: StripeApi, *, has_one_time: bool = False) -> list[str]:
    """List the permissions that the key lacks. Raises if it is invalid, or Stripe is down."""
    return denied_permissions(stripe, _PROBES | (FOR_PURCHASES if has_one_time else {}))


def denied_permissions(stripe: StripeApi, probes: dict[str, tuple[str, str]]) -> list[str]:
    missing = []
    for permission, (method, path) in probes.items():
        try:
            stripe.send(method, path, {})
        except StripeError as error:
            if error.status == 403:
                missing.append(permission)
            elif isinstance(error, StripeRefusedKey | StripeUnavailable):
                raise
    return missing


def portal_settings(stripe: StripeApi) -> dict[str, Any]:
    """Return the features of the portal's default configuration, or {} if none has been saved."""
    expand = ["data.features.subscription_update.products"]
    found = stripe.first("/v1/billing_portal/configurations", is_default=True, expand=expand)
    return dict(found[0]["features"]) if found else {}
