"""The runtime of the functions that call Stripe; the others never load its SDK."""

from functools import cached_property

from entitlements.runtime import Runtime
from entitlements.stripe_access.api import StripeApi


class StripeRuntime(Runtime):
    def __init__(self, *, patient: bool = False) -> None:
        super().__init__(prepares_statements=not patient)  # the webhook seldom needs a transaction
        self._patient = patient

    @cached_property
    def stripe(self) -> StripeApi:
        base = self.settings.get("STRIPE_API_BASE")
        return StripeApi(self.secrets.stripe_api_key, base, patient=self._patient)
