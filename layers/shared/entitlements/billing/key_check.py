"""Finds out what the billing key may do, without changing anything in Stripe."""

from entitlements.errors import StripeError, StripeRefusedKey, StripeUnavailable
from entitlements.stripe_access.api import StripeApi

# Each write is one that must fail. Stripe answers 403 to a key that may not even try it.
_TRIALS = {
    "read Prices": ("get", "/v1/prices"),
    "read Subscriptions": ("get", "/v1/subscriptions"),
    "write Customers": ("post", "/v1/customers/cus_none"),
    "write Checkout Sessions": ("post", "/v1/checkout/sessions"),
    "write Customer portal": ("post", "/v1/billing_portal/sessions"),
}
PERMISSIONS = list(_TRIALS)


def missing_permissions(stripe: StripeApi) -> list[str]:
    """Raises if the key is not valid, or Stripe does not answer."""
    missing = []
    for permission, (method, path) in _TRIALS.items():
        try:
            stripe.send(method, path, {})
        except StripeError as error:
            if error.status == 403:
                missing.append(permission)
            elif isinstance(error, StripeRefusedKey | StripeUnavailable):
                raise
    return missing
