"""Credentials: from a plain variable when one is set, otherwise from Secrets Manager."""

import json
import math
import time
from pathlib import Path

from psycopg.conninfo import make_conninfo

from entitlements.errors import ConfigurationError
from entitlements.settings import Settings

CACHE_SECONDS = 300  # also how long a withdrawn signing secret may still be accepted
# Anyone can send a bad signature, and must not be able to run up calls to Secrets Manager.
REFETCH_SECONDS = 10


class Secrets:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._cache: dict[str, tuple[float, str]] = {}  # by ARN: when it was fetched, and the value
        self._signing: list[str] = []
        self._signing_problem = ConfigurationError()
        self._signing_fetched_at = -math.inf

    def database(self, fresh: bool) -> str:
        settings = self._settings
        if url := settings.get("DATABASE_URL"):
            return url
        user, password = self.login(self._arn("DATABASE_URL", "DATABASE_SECRET_ARN"), fresh)
        return make_conninfo(
            host=settings.require("DATABASE_HOST"),
            port=settings.get("DATABASE_PORT"),
            dbname=settings.require("DATABASE_NAME"),
            user=user,
            password=password,
            sslmode="verify-full",
            sslrootcert=settings.get("DATABASE_CA_FILE") or _trusted_roots(),
        )

    def login(self, arn: str, fresh: bool) -> tuple[str, str]:
        try:
            login = json.loads(self._fetch(arn, "the database login", fresh))
            return login["username"], login["password"]
        except (ValueError, KeyError, TypeError):
            raise ConfigurationError(
                "A database secret is not JSON with a `username` and a `password`."
            ) from None

    def stripe_api_key(self, fresh: bool) -> str:
        return self.stripe_key("STRIPE_API_KEY", "Stripe API key", fresh)

    def stripe_key(self, variable: str, what: str, fresh: bool) -> str:
        if key := self._settings.get(variable):
            return key
        arn = self._arn(variable, f"{variable}_ARN")
        key = self._fetch(arn, f"the {what}", fresh)
        if not key.startswith(("rk_", "sk_")):
            self._cache.pop(arn, None)  # so that the real key works as soon as it is stored
            raise ConfigurationError(
                f"The stored {what} does not start with rk_ or sk_. Run `entitlements connect`."
            )
        return key

    def signing_secrets(self, fresh: bool) -> list[str]:
        if listed := self._settings.get("STRIPE_WEBHOOK_SECRETS"):
            if secrets := _split(listed):
                return secrets
            raise ConfigurationError("STRIPE_WEBHOOK_SECRETS holds no signing secret.")
        age = time.monotonic() - self._signing_fetched_at
        if age >= (REFETCH_SECONDS if fresh or not self._signing else CACHE_SECONDS):
            self._fetch_signing_secrets()
        if not self._signing:
            raise self._signing_problem.with_traceback(None)
        return self._signing

    def _fetch_signing_secrets(self) -> None:
        arn = self._arn("STRIPE_WEBHOOK_SECRETS", "STRIPE_WEBHOOK_SECRETS_ARN")
        self._signing_fetched_at = time.monotonic()
        try:
            stored = _split(self._fetch(arn, "the signing secret", fresh=True))
        except ConfigurationError as error:
            self._signing_problem = error  # go on with the secrets that we have, if any
        else:
            self._signing = [secret for secret in stored if _is_real(secret)]
            self._signing_problem = ConfigurationError(
                "The stored signing secret is not one of Stripe's (whsec_...)."
            )

    def _arn(self, plain: str, name: str) -> str:
        if arn := self._settings.get(name):
            return arn
        raise ConfigurationError(f"Neither {plain} nor {name} is set.")

    def _fetch(self, arn: str, what: str, fresh: bool) -> str:
        # Imported late: a function that has plain variables never needs botocore.
        from entitlements.secrets_manager import get_secret

        fetched_at, value = self._cache.get(arn, (-math.inf, ""))
        if fresh or time.monotonic() - fetched_at >= CACHE_SECONDS:
            value = get_secret(arn, what).strip()
            self._cache[arn] = time.monotonic(), value
        return value


# This secret signs the events in events/. It is public, so it is refused from Secrets Manager.
SAMPLE_SIGNING_SECRET = "whsec_local_only"


def _is_real(signing_secret: str) -> bool:
    return signing_secret.startswith("whsec_") and signing_secret not in (
        "whsec_",
        SAMPLE_SIGNING_SECRET,
    )


def _split(listed: str) -> list[str]:
    return [secret.strip() for secret in listed.split(",") if secret.strip()]


def _trusted_roots() -> str:
    """Return the file of trusted CAs. `sslrootcert=system` does not work with psycopg's wheel.

    The build writes such a file if the team has CAs of its own. Otherwise certifi's public roots
    are used, which cover RDS Proxy.
    """
    built = Path(__file__).with_name("database-ca.pem")
    if built.exists():
        return str(built)
    import certifi

    return certifi.where()
