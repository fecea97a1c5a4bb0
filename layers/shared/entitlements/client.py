"""For other services: `client.get(org).allows("sso")`. Needs neither psycopg nor stripe."""

import copy
import itertools
import threading
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import boto3
from cachetools import LRUCache

from entitlements.billing.calls import BillingCalls
from entitlements.billing.messages import PageUrl
from entitlements.core.answers import (
    Answer,
    BatchAnswer,
    CatalogAnswer,
    EntitlementChanged,
    Offer,
    State,
)
from entitlements.core.catalog_format import UNLIMITED
from entitlements.core.model import Shape, validated
from entitlements.core.read_request import MOST_AT_ONCE
from entitlements.core.refusal import refusal
from entitlements.errors import (
    AnswerTooLarge,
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
from entitlements.invocation import Functions
from entitlements.usage.calls import UsageCalls
from entitlements.usage.messages import Decision, Usage

__all__ = [
    "UNLIMITED",
    "Answer",
    "BatchAnswer",
    "CatalogAnswer",
    "ConfigurationError",
    "CustomerConflict",
    "Decision",
    "EntitlementChanged",
    "EntitlementNotFound",
    "EntitlementsClient",
    "EntitlementsError",
    "InvalidRequest",
    "LimitReached",
    "NotEntitled",
    "Offer",
    "PageUrl",
    "ServiceUnavailable",
    "State",
    "StripeError",
    "StripeUnavailable",
    "UnknownFeature",
    "Usage",
]


# While an old answer can be served, a service that just failed is not waited for again so soon.
_RETRY_AFTER_SECONDS = 5.0


class _Moment(NamedTuple):
    number: int  # puts moments in order, also where the clock has not moved between them
    seconds: float


class _Cached(NamedTuple):
    asked_at: _Moment
    answer: Answer | None  # None keeps an answer that is still on its way from being cached


class EntitlementsClient(BillingCalls, UsageCalls):
    """Thread-safe; make one and keep it. When there is no answer it raises, and never denies."""

    def __init__(
        self,
        stack: str = "entitlements",
        *,
        ttl: float = 10.0,
        stale_for: float = 0.0,
        max_size: int = 10_000,
        timeout: float = 3.0,
        session: boto3.Session | None = None,
        endpoint_url: str | None = None,
    ) -> None:
        """
        stack: the name of the deployed stack.
        ttl: seconds for which an answer is reused, until its `valid_until` at the latest.
        stale_for: seconds past `ttl` for which the last answer is served if the service is down.
        max_size: organizations in the cache; the least recently used go first.
        timeout: seconds for each of two attempts.
        endpoint_url: the address of `entitlements dev`, to use that instead of AWS.
        """
        if min(ttl, stale_for) < 0 or max_size < 1 or timeout <= 0:
            raise ValueError("ttl and stale_for must be 0 or more; max_size and timeout above 0")
        self._ttl, self._stale_for = ttl, stale_for
        self._functions = Functions(stack, timeout, session, endpoint_url)
        self._cache: LRUCache[str, _Cached] = LRUCache(max_size)
        self._lock = threading.Lock()
        self._down_until = 0.0
        self._numbers = itertools.count()
        self._batch_size = MOST_AT_ONCE
        self._catalog: tuple[float, CatalogAnswer] | None = None  # with when it was asked for

    def get(self, organization_id: str) -> Answer:
        """Raises EntitlementNotFound for an organization that was never registered."""
        found = self.get_many([organization_id]).entitlements
        if organization_id not in found:
            raise EntitlementNotFound.of(organization_id)
        return found[organization_id]

    def get_many(self, organization_ids: Iterable[str]) -> BatchAnswer:
        """One call for each thousand that are not in the cache, or more if answers are large."""
        listed = list(organization_ids)
        if isinstance(organization_ids, str) or not all(isinstance(id, str) for id in listed):
            raise InvalidRequest("organization_ids: should be a list of strings")
        wanted = list(dict.fromkeys(listed))
        found = {
            id: each for id, each in self._cached(wanted, self._ttl).items() if _is_valid(each)
        }
        needed = [id for id in wanted if id not in found]
        for start in range(0, len(needed), MOST_AT_ONCE):
            found |= self._fresh_or_stale(needed[start : start + MOST_AT_ONCE])
        return BatchAnswer(
            entitlements={id: _own_copy(found[id]) for id in wanted if id in found},
            missing=[id for id in wanted if id not in found],
        )

    def require(self, organization_id: str, feature: str) -> Answer:
        """Raises NotEntitled if it lacks the feature, or UnknownFeature if nothing has it."""
        answer = self.get(organization_id)
        if not answer.allows(feature):
            raise refusal(answer, feature, self.catalog())
        return answer

    def catalog(self) -> CatalogAnswer:
        """The plans in order, the add-ons and the quotas. It is cached like an answer."""
        now, cached = time.monotonic(), self._catalog
        is_servable = cached is not None and now - cached[0] < self._ttl + self._stale_for
        is_fresh = cached is not None and now - cached[0] < self._ttl
        if cached is None or not (is_fresh or (is_servable and now < self._down_until)):
            try:
                cached = self._catalog = now, self._call("read", {"catalog": True}, CatalogAnswer)
            except ServiceUnavailable:
                self._down_until = time.monotonic() + _RETRY_AFTER_SECONDS
                if cached is None or not is_servable:
                    raise
        return cached[1].model_copy(deep=True)

    def register(
        self, organization_id: str, stripe_customer_id: str | None = None, *, replace: bool = False
    ) -> Answer:
        """Idempotent. Raises CustomerConflict if the link contradicts one that exists."""
        request = {"organization_id": organization_id, "stripe_customer_id": stripe_customer_id}
        return self._change("register", request | {"replace": replace})

    def invalidate(self, organization_id: str) -> None:
        """Forget the cached answer: after a checkout, or on an `entitlement.changed` event."""
        self._remember({organization_id: None}, self._now())

    def _change(self, function: str, request: dict[str, Any]) -> Answer:
        asked_at = self._now()
        answer = self._call(function, request, Answer)
        with self._lock:
            # After an invalidation or a read in the meantime, we cannot tell which is newer.
            earlier = self._cache.get(answer.organization_id)
            kept = answer if earlier is None or earlier.asked_at < asked_at else None
            self._cache[answer.organization_id] = _Cached(self._now(), kept)
        return _own_copy(answer)

    def _fresh_or_stale(self, ids: list[str]) -> dict[str, Answer]:
        asked_at = self._now()
        if asked_at.seconds < self._down_until and (stale := self._stale(ids)):
            return stale
        try:
            found = self._read(ids)
        except ServiceUnavailable:
            self._down_until = time.monotonic() + _RETRY_AFTER_SECONDS
            if stale := self._stale(ids):
                return stale
            raise
        self._down_until = 0.0
        self._remember({id: found.get(id) for id in ids}, asked_at)
        return found

    def _read(self, ids: list[str]) -> dict[str, Answer]:
        """Batches are halved until their answers fit Lambda's limit, and then stay that size."""
        found: dict[str, Answer] = {}
        while batch := ids[: self._batch_size]:
            try:
                found |= self._call("read", {"organization_ids": batch}, BatchAnswer).entitlements
            except AnswerTooLarge:
                if len(batch) == 1:
                    raise
                self._batch_size = len(batch) // 2
            else:
                ids = ids[len(batch) :]
        return found

    def _stale(self, ids: list[str]) -> dict[str, Answer] | None:
        """All or none: one that we could not ask about must not look like one that is missing."""
        found = self._cached(ids, self._ttl + self._stale_for)
        return found if len(found) == len(ids) else None

    def _cached(self, ids: list[str], seconds: float) -> dict[str, Answer]:
        since = time.monotonic() - seconds
        with self._lock:
            entries = [(id, self._cache.get(id)) for id in ids]
        return {id: e.answer for id, e in entries if e and e.answer and e.asked_at.seconds > since}

    def _remember(self, answers: dict[str, Answer | None], asked_at: _Moment) -> None:
        with self._lock:
            for id, answer in answers.items():
                earlier = self._cache.get(id)
                if earlier is None or earlier.asked_at < asked_at:  # answers can overtake
                    self._cache[id] = _Cached(asked_at, answer)

    def _now(self) -> _Moment:
        return _Moment(next(self._numbers), time.monotonic())

    def _call(self, function: str, request: dict[str, Any], shape: type[Shape]) -> Shape:
        answer = self._functions.call(function, request)
        lead = f"The {function} function gave a malformed answer. "
        return validated(shape, answer, ServiceUnavailable, lead, "answer")


def _is_valid(answer: Answer) -> bool:
    return answer.valid_until is None or datetime.now(UTC) < answer.valid_until


def _own_copy(answer: Answer) -> Answer:
    """A caller may change its lists and dicts, which must not reach the cache or other threads."""
    mutable = {name: copy.copy(value) for name, value in answer if isinstance(value, list | dict)}
    return answer.model_copy(update=mutable)
