"""Which Stripe the sandbox tests talk to."""

import re
from dataclasses import dataclass, field

import pytest

STRIPE_HOST = "api.stripe.com"
_RESTRICTED = {
    "STRIPE_SANDBOX_READ_KEY": "STRIPE_API_KEY",
    "STRIPE_SANDBOX_BILLING_KEY": "STRIPE_BILLING_KEY",
}


@dataclass(frozen=True)
class Target:
    key: str = field(repr=False)
    base: str
    restricted: dict = field(default_factory=dict, repr=False)  # the service's keys, by setting

    @property
    def is_stripe(self):
        return self.base == f"https://{STRIPE_HOST}"


def given_target(environ):
    """Read the target from the environment. No error message quotes the key."""
    key, base = environ.get("STRIPE_SANDBOX_KEY", ""), environ.get("STRIPE_SANDBOX_API_BASE")
    if not key:
        raise pytest.UsageError(
            "The sandbox tests need the secret key of a Stripe sandbox: "
            "STRIPE_SANDBOX_KEY=sk_test_... make test-sandbox. See docs/stripe-sandbox.md."
        )
    if "_live_" in key:
        raise pytest.UsageError("STRIPE_SANDBOX_KEY is a live key. Give a sandbox's secret key.")
    if not re.fullmatch(r"sk_test_\w+", key, re.ASCII):
        raise pytest.UsageError("STRIPE_SANDBOX_KEY must be a secret key, as in sk_test_...")
    if base is not None and not re.fullmatch(r"http://(127\.0\.0\.1|localhost):\d+", base):
        raise pytest.UsageError("STRIPE_SANDBOX_API_BASE must be as in http://127.0.0.1:4243.")
    restricted = {}
    for name, setting in _RESTRICTED.items():
        if value := environ.get(name):
            if not re.fullmatch(r"rk(cs)?_test_\w+", value, re.ASCII):
                raise pytest.UsageError(
                    f"{name} must be a sandbox's restricted key, as in rk_test_..."
                )
            restricted[setting] = value
    return Target(key, base or f"https://{STRIPE_HOST}", restricted)
