"""The client's methods, on any transport. `client` makes the transport and the cache."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from entitlements.answer_cache import AnswerCache, copy_of
from entitlements.billing.calls import BillingCalls
from entitlements.calling import Transport
from entitlements.core.answers import Answer, BatchAnswer, CatalogAnswer
from entitlements.core.model import Shape, validated
from entitlements.core.read_request import MOST_AT_ONCE
from entitlements.core.refusal import refusal
from entitlements.errors import (
    AnswerTooLarge,
    EntitlementNotFound,
    InvalidRequest,
    NotEntitled,
    ServiceUnavailable,
)
from entitlements.per_process import PerProcess
from entitlements.usage.calls import UsageCalls


class BaseClient(BillingCalls, UsageCalls):
    def __init__(self, transport: Transport, cache: PerProcess[AnswerCache]) -> None:
        self._transport, self._cache = transport, cache
        self._batch_size = MOST_AT_ONCE

    def get(self, organization_id: str, *, max_age: float | None = None) -> Answer:
        """Return the organization's answer. Raises EntitlementNotFound if it was never registered.

        With `max_age`, no cached answer that is older than so many seconds is used, even in an
        outage.
        """
        answer = self._cached_answer(organization_id, max_age)
        if answer is not None:
            return answer
        found = self._cache.get().get_many([organization_id], self._read, _seconds(max_age))
        if organization_id not in found:
            raise EntitlementNotFound.of(organization_id)
        return self._handed_out(found[organization_id])

    def get_many(self, organization_ids: Iterable[str]) -> BatchAnswer:
        """Return many answers.

        Those that are not cached are read a thousand per call, or fewer if the answers are large.
        """
        wanted = checked_ids(organization_ids)
        found = self._cache.get().get_many(wanted, self._read)
        return BatchAnswer(
            entitlements={id: self._handed_out(found[id]) for id in wanted if id in found},
            missing=[id for id in wanted if id not in found],
        )

    def require(self, organization_id: str, feature: str) -> Answer:
        """Return the answer if it allows the feature.

        Raises NotEntitled if it does not, or UnknownFeature if no plan or add-on has the feature.
        Before refusing, it reads a cached answer again if that is over a second old, unless the
        service is down.
        """
        is_due = self._is_due_for_a_recheck(organization_id, feature)
        rechecked = self._cache.get().recheck(organization_id, self._read) if is_due else None
        answer = self._handed_out(rechecked) if rechecked else self.get(organization_id)
        if answer.allows(feature):
            return answer
        try:
            raise refusal(answer, feature, self.catalog())
        except ServiceUnavailable:  # refuse anyway, without naming the plans that have it
            raise NotEntitled(f"Organization {organization_id!r} lacks {feature!r}.") from None

    def catalog(self) -> CatalogAnswer:
        """Return the plans in order, the add-ons and the quotas. They are cached like an answer."""
        cached = self._cache.get().catalog(
            lambda: self._call("read", {"catalog": True}, CatalogAnswer)
        )
        return cached.model_copy(deep=True)

    def register(
        self, organization_id: str, stripe_customer_id: str | None = None, *, replace: bool = False
    ) -> Answer:
        """Create the organization, link its Stripe customer, or both. It is safe to repeat.

        Raises CustomerConflict if the link contradicts one that exists.
        """
        request = {"organization_id": organization_id, "stripe_customer_id": stripe_customer_id}
        return self._change("register", request | {"replace": replace})

    def invalidate(self, organization_id: str) -> None:
        """Forget the cached answer, for instance on an `entitlement.changed` event."""
        self._cache.get().invalidate(organization_id)

    # These four never wait for the service, so AsyncClient calls them on its loop.

    def _cached_answer(self, organization_id: str, max_age: float | None = None) -> Answer | None:
        return self._cache.get().fresh(_checked_id(organization_id), _seconds(max_age))

    def _is_due_for_a_recheck(self, organization_id: str, feature: str) -> bool:
        return self._cache.get().is_due_for_a_recheck(_checked_id(organization_id), feature)

    def _cached_batch(self, ids: list[str]) -> BatchAnswer | None:
        cache = self._cache.get()
        found = {id: answer for id in ids if (answer := cache.fresh(id))}
        return BatchAnswer(entitlements=found, missing=[]) if len(found) == len(ids) else None

    def _cached_catalog(self) -> CatalogAnswer | None:
        cached = self._cache.get().fresh_catalog()
        return cached.model_copy(deep=True) if cached else None

    def _read(self, ids: list[str]) -> dict[str, Answer]:
        """Read in batches.

        The size is halved until a reply fits Lambda's limit, and is then kept.
        """
        found: dict[str, Answer] = {}
        while True:  # an empty batch is sent too, because it shows whether the service is up
            batch = ids[: self._batch_size]
            try:
                found |= self._call("read", {"organization_ids": batch}, BatchAnswer).entitlements
            except AnswerTooLarge:
                if len(batch) <= 1:
                    raise
                self._batch_size = len(batch) // 2
            else:
                if not (ids := ids[len(batch) :]):
                    return found

    def _change(self, function: str, request: dict[str, Any]) -> Answer:
        return self._handed_out(self._caching(function, request, Answer, lambda answer: answer))

    def _caching(
        self,
        function: str,
        request: dict[str, Any],
        shape: type[Shape],
        answer_in: Callable[[Shape], Answer],
    ) -> Shape:
        id = _checked_id(request["organization_id"])
        return self._cache.get().change(id, lambda: self._call(function, request, shape), answer_in)

    def _call(self, function: str, request: dict[str, Any], shape: type[Shape]) -> Shape:
        answer = self._transport.call(function, request)
        lead = f"The {function} function gave a malformed answer. "
        return validated(shape, answer, ServiceUnavailable, lead, "answer")

    def _handed_out(self, answer: Answer) -> Answer:
        return copy_of(answer)


def checked_ids(organization_ids: Iterable[str]) -> list[str]:
    """Validate the ids, and return them in order without repeats."""
    if isinstance(organization_ids, str):
        raise InvalidRequest("organization_ids: should be a list of strings")
    return list(dict.fromkeys(_checked_id(each, "organization_ids") for each in organization_ids))


def _checked_id(id: object, name: str = "organization_id") -> str:
    if not isinstance(id, str):
        raise InvalidRequest(
            f"{name}: an id should be a str, not {type(id).__name__}. Use str(id)."
        )
    return id


def _seconds(max_age: object) -> float:
    if max_age is None:
        return math.inf
    if not (isinstance(max_age, int | float) and max_age >= 0):
        raise InvalidRequest("max_age: should be a number of seconds, from 0 up")
    return max_age
