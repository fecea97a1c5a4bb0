"""Stores the API key, sets up the endpoint and stores its secret. Each step can be repeated."""

import os
import re
from collections.abc import Callable

from entitlements.billing.key_check import (
    FOR_CHANGES,
    FOR_PURCHASES,
    PERMISSIONS,
    missing_permissions,
)
from entitlements.errors import StripeRefusedKey
from entitlements.secrets import SAMPLE_SIGNING_SECRET
from entitlements.stripe_access.api import StripeApi
from entitlements_tools.connect.endpoints import Endpoint, Endpoints, secret_is_unstored
from entitlements_tools.connect.stack_secrets import (
    API_KEY,
    BILLING_KEY,
    SIGNING_SECRET,
    StackSecrets,
)
from entitlements_tools.errors import ToolError

_KEEP_HINT = " (Enter keeps the stored one)"


class Connect:
    def __init__(
        self,
        stack: StackSecrets,
        ask: Callable[[str], str],
        say: Callable[[str], None],
        *,
        has_one_time: bool = False,
    ) -> None:
        """`ask` reads a secret from the operator, and returns "" for none."""
        self._stack, self._ask, self._say = stack, ask, say
        self._has_one_time = has_one_time

    def run(self) -> None:
        stack = self._stack
        stored_key, stored_secrets = stack.secret(API_KEY), stack.secret(SIGNING_SECRET)
        self._say(
            "The stack keeps a restricted key that can read Subscriptions, Checkout Sessions, "
            "Events, Prices, Products and Webhook Endpoints."
        )
        if self._has_one_time:
            self._say(f"For [one_time], let each stored key also {', '.join(FOR_PURCHASES)}.")
        keep = _KEEP_HINT if stored_key else ""
        api_key = self._ask_for_key(f"Read-only key{keep}") or stored_key
        if not api_key:
            raise ToolError("The stack needs a read-only key. Create one in Stripe's Dashboard.")

        self._say(
            "To set up the endpoint, give a key that can write Webhook Endpoints. It is used once "
            "and not stored. If you set the endpoint up yourself, press Enter."
        )
        setup_key = self._ask_for_key("Set-up key")
        if setup_key == api_key:
            raise ToolError("The set-up key must not be the stored key. Use a read-only one there.")

        _check_can_read(api_key)

        endpoints = Endpoints(setup_key, has_one_time=self._has_one_time) if setup_key else None
        endpoint, secret = self._set_up_endpoint(endpoints) if endpoints else (None, None)
        # Store the key only after setting up the endpoint. If the user swapped the two keys, that
        # step has failed, and so the key that can write is never stored.
        stack.store(API_KEY, api_key)
        self._say("The read-only key is stored.")
        if api_key.startswith("sk_"):
            self._say("It is a full secret key, which can do anything. A restricted one is safer.")

        is_unstored = endpoint is not None and secret_is_unstored(endpoint)
        secret = secret or self._ask_for_signing_secret(
            is_stored=bool(stored_secrets) and not is_unstored
        )
        if secret:
            # The secret of an endpoint that `connect` created is added to the stored secrets.
            # Secrets that the user types for any other endpoint replace the stored ones.
            earlier = _split_secrets(stored_secrets) if is_unstored else []
            stack.store(SIGNING_SECRET, ",".join(filter(None, dict.fromkeys([*earlier, secret]))))
            self._say("The signing secret is stored.")
        if endpoints and endpoint and is_unstored:
            endpoints.mark_secret_stored(endpoint)
        if stack.has_billing:
            self._store_billing_key(api_key)

    def _store_billing_key(self, read_only_key: str) -> None:
        stored = self._stack.secret(BILLING_KEY)
        self._say(f"Billing keeps a key of its own that can {', '.join(PERMISSIONS)}.")
        self._say(f"To change and cancel subscriptions, also let it {', '.join(FOR_CHANGES)}.")
        keep = _KEEP_HINT if stored else ""
        key = self._ask_for_key(f"Billing key{keep}") or stored
        if not key:
            raise ToolError("Billing needs its key. Run this again when you have it.")
        if key == read_only_key:
            raise ToolError("The billing key must not be the webhook's key, which only reads.")
        if missing := missing_permissions(_api(key), has_one_time=self._has_one_time):
            raise ToolError(
                f"The billing key may not {', '.join(missing)}, so it was not stored. Give it "
                "those permissions in Stripe's Dashboard, and run this again."
            )
        self._stack.store(BILLING_KEY, key)
        self._say("The billing key is stored.")

    def _set_up_endpoint(self, endpoints: Endpoints) -> tuple[Endpoint, str | None]:
        """Create or update the endpoint. Return it, with its signing secret if it is new."""
        url = self._stack.webhook_url
        endpoint = endpoints.find(url)
        if endpoint is None:
            endpoint = endpoints.create(url, self._stack.name)
            self._say(f"Created the endpoint {url}.")
            return endpoint, endpoint["secret"]
        # Update the endpoint even if nothing is missing, to prove that the set-up key can write.
        endpoints.enable_with_all_events(endpoint)
        self._say("The endpoint exists. It is enabled, with every event type.")
        return endpoint, None

    def _ask_for_key(self, prompt: str) -> str:
        key = self._ask(prompt)
        if not key:
            return key
        if not (parts := re.fullmatch(r"[rs]k_(?P<mode>test|live)_\w+", key, re.ASCII)):
            raise ToolError(
                "That is not a Stripe API key. Give one like rk_test_... or rk_live_..."
            )
        mode = "live" if self._stack.is_live else "test"
        if parts["mode"] != mode:
            raise ToolError(
                f"The stack's StripeLivemode calls for a {mode} key. Give one of those."
            )
        return key

    def _ask_for_signing_secret(self, *, is_stored: bool) -> str:
        self._say(f"Stripe's Dashboard shows the signing secret of {self._stack.webhook_url}.")
        listed = self._ask("Signing secret" + (_KEEP_HINT if is_stored else ""))
        if not listed and not is_stored:
            raise ToolError("The stack needs the signing secret. Run this again when you have it.")
        secrets = _split_secrets(listed)
        for secret in secrets:
            if not re.fullmatch(r"whsec_[!-~]+", secret) or secret == SAMPLE_SIGNING_SECRET:
                raise ToolError("That is not an endpoint's signing secret (whsec_...).")
        return ",".join(secrets)


def _split_secrets(listed: str | None) -> list[str]:
    return [each.strip() for each in listed.split(",")] if listed else []


def _api(key: str) -> StripeApi:
    return StripeApi(lambda fresh: key, os.getenv("STRIPE_API_BASE"), patient=False)


def _check_can_read(key: str) -> None:
    try:
        _api(key).first("/v1/subscriptions")
    except StripeRefusedKey as error:
        raise ToolError(f"{error} Nothing was stored.") from None
