"""For other services: `client.get(org).allows("sso")`. Needs neither psycopg nor stripe."""

from entitlements.answer_cache import AnswerCache
from entitlements.api.transport import Http
from entitlements.async_client import AsyncClient
from entitlements.base_client import BaseClient
from entitlements.billing.changes.messages import Changed, Quote, Summary
from entitlements.billing.messages import ListedPrice, PageUrl, PriceList
from entitlements.calling import Transport
from entitlements.core.answers import (
    Answer,
    BatchAnswer,
    CatalogAnswer,
    EntitlementChanged,
    Offer,
    OneTimeOffer,
    State,
)
from entitlements.core.catalog_format import UNLIMITED
from entitlements.errors import (
    ChangeRefused,
    ConfigurationError,
    CustomerConflict,
    EntitlementNotFound,
    EntitlementsError,
    InvalidRequest,
    LimitReached,
    NotEntitled,
    ServiceUnavailable,
    StripeError,
    StripeUnavailable,
    UnknownFeature,
)
from entitlements.invocation import Functions, SessionSource
from entitlements.per_process import PerProcess
from entitlements.usage.messages import Decision, Usage, UsedPeriod

__all__ = [
    "UNLIMITED",
    "Answer",
    "AsyncClient",
    "BatchAnswer",
    "CatalogAnswer",
    "ChangeRefused",
    "Changed",
    "ConfigurationError",
    "CustomerConflict",
    "Decision",
    "EntitlementChanged",
    "EntitlementNotFound",
    "EntitlementsClient",
    "EntitlementsError",
    "InvalidRequest",
    "LimitReached",
    "ListedPrice",
    "NotEntitled",
    "Offer",
    "OneTimeOffer",
    "PageUrl",
    "PriceList",
    "Quote",
    "ServiceUnavailable",
    "State",
    "StripeError",
    "StripeUnavailable",
    "Summary",
    "UnknownFeature",
    "Usage",
    "UsedPeriod",
]


class EntitlementsClient(BaseClient):
    """The client. Make one and keep it, across threads and forks.

    If it cannot get an answer, it raises an error. It never reports a failure as "no access".
    """

    def __init__(
        self,
        stack: str = "entitlements",
        *,
        ttl: float = 10.0,
        stale_for: float = 0.0,
        max_size: int = 10_000,
        timeout: float = 3.0,
        session: SessionSource | None = None,
        endpoint_url: str | None = None,
        transport: Transport | None = None,
    ) -> None:
        """
        stack: the name of the deployed stack.
        ttl: seconds for which an answer is reused, until its `valid_until` at the latest.
        stale_for: seconds past that for which the last answer is served while it cannot be read.
        max_size: organizations in the cache; the least recently used go first.
        timeout: seconds for each of two attempts. Billing and `replace=True` get about 30.
        session: a boto3 session, or a function that makes one, which a forked process calls again.
        endpoint_url: the address of `entitlements dev`, to use that instead of AWS.
        transport: another way to the service than Lambda's Invoke API, as `over_http` gives.
        """
        if min(ttl, stale_for) < 0 or max_size < 1 or timeout <= 0:
            raise ValueError("ttl and stale_for must be 0 or more; max_size and timeout above 0")
        super().__init__(
            transport or Functions(stack, timeout, session, endpoint_url),
            PerProcess(lambda: AnswerCache(ttl, stale_for, max_size)),
        )

    @staticmethod
    def over_http(
        url: str,
        api_key: str,
        *,
        ttl: float = 10.0,
        stale_for: float = 0.0,
        max_size: int = 10_000,
        timeout: float = 3.0,
    ) -> "EntitlementsClient":
        """Make a client that uses the stack's HTTP API. It needs no AWS credentials."""
        http = Http(url, api_key, timeout)
        return EntitlementsClient(
            ttl=ttl, stale_for=stale_for, max_size=max_size, timeout=timeout, transport=http
        )
