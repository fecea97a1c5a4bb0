"""What the billing function keeps between invocations: Stripe's API, with the key that writes."""

import time
import uuid
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from entitlements.errors import ConfigurationError, StripeUnavailable
from entitlements.runtime import Runtime
from entitlements.stripe_access import api

Json = dict[str, Any]


class BillingApi(api.StripeApi):
    def post(self, path: str, params: Mapping[str, Any], idempotency_key: str = "") -> Json:
        """Send a POST, and retry under one idempotency key while Stripe is busy or does not answer.

        A 5xx is not retried here, because Stripe would only replay it under that key.
        """
        params = {**params, "idempotency_key": idempotency_key or str(uuid.uuid4())}
        pauses = list(api.RETRY_AFTER_SECONDS)
        while True:
            try:
                return dict(self.send("post", path, params).data)
            except StripeUnavailable as error:
                if not (error.is_general and pauses):
                    raise
                time.sleep(pauses.pop(0))


class BillingRuntime(Runtime):
    @cached_property
    def stripe(self) -> BillingApi:
        return BillingApi(self._key, self.settings.get("STRIPE_API_BASE"), patient=True)

    def _key(self, fresh: bool) -> str:
        key = self.secrets.stripe_key("STRIPE_BILLING_KEY", "billing key", fresh)
        if self.settings.livemode not in (None, "_live_" in key[:8]):
            mode = "live" if self.settings.livemode else "test"
            raise ConfigurationError(f"STRIPE_LIVEMODE calls for a {mode} key as the billing key.")
        return key
