"""The client for asyncio. It has no logic of its own, and runs the wrapped client in threads."""

from collections.abc import Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from datetime import datetime
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from entitlements.base_client import BaseClient, checked_ids
from entitlements.core.answers import Answer, BatchAnswer, CatalogAnswer
from entitlements.core.refusal import refusal
from entitlements.errors import LimitReached
from entitlements.threads import Threads
from entitlements.usage.messages import Decision
from entitlements.usage.standing import usage

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_MOST_ON_THE_LOOP = 100


def _in_thread(
    method: Callable[Concatenate[BaseClient, _Arguments], _Result],
) -> Callable[Concatenate["AsyncClient", _Arguments], Coroutine[Any, Any, _Result]]:
    """Wrap the method as a coroutine. It is looked up by name, so that an override is called."""

    @wraps(method)
    async def call(
        self: "AsyncClient", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> _Result:
        bound: Callable[_Arguments, _Result] = getattr(self._client, method.__name__)
        return await self._threads.run(lambda: bound(*args, **kwargs))

    return call


def _entered_in_thread(
    method: Callable[Concatenate[BaseClient, _Arguments], AbstractContextManager[_Result]],
) -> Callable[Concatenate["AsyncClient", _Arguments], AbstractAsyncContextManager[_Result]]:
    """Wrap a method that is used in a `with` statement, for `async with`."""

    @wraps(method)
    def call(
        self: "AsyncClient", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> AbstractAsyncContextManager[_Result]:
        return self._threads.entered(getattr(self._client, method.__name__)(*args, **kwargs))

    return call


class AsyncClient:
    """Offers any client's methods as coroutines. A cached answer is returned without a thread.

    A cancelled `claim` or `claiming` is undone. Any other call may still take effect.
    """

    def __init__(self, client: BaseClient) -> None:
        self._client = client
        self._threads = Threads()
        self._gates = Threads()  # gates have their own threads, so none waits behind a slow call

    register = _in_thread(BaseClient.register)

    checkout = _in_thread(BaseClient.checkout)
    buy = _in_thread(BaseClient.buy)
    portal = _in_thread(BaseClient.portal)
    prices = _in_thread(BaseClient.prices)
    sync = _in_thread(BaseClient.sync)
    summary = _in_thread(BaseClient.summary)
    preview = _in_thread(BaseClient.preview)
    change = _in_thread(BaseClient.change)
    cancel = _in_thread(BaseClient.cancel)
    resume = _in_thread(BaseClient.resume)

    claiming = _entered_in_thread(BaseClient.claiming)
    release = _in_thread(BaseClient.release)
    set_claims = _in_thread(BaseClient.set_claims)
    consume = _in_thread(BaseClient.consume)
    refund = _in_thread(BaseClient.refund)
    status = _in_thread(BaseClient.status)
    history = _in_thread(BaseClient.history)

    async def get(self, organization_id: str, *, max_age: float | None = None) -> Answer:
        """Return the organization's answer.

        Raises EntitlementNotFound if it was never registered.
        """
        cached = self._client._cached_answer(organization_id, max_age)
        options = {} if max_age is None else {"max_age": max_age}  # a subclass may not take it
        return cached or await self._gates.run(lambda: self._client.get(organization_id, **options))

    async def get_many(self, organization_ids: Iterable[str]) -> BatchAnswer:
        """Return many answers.

        Those that are not cached are read a thousand per call, or fewer if the answers are large.
        """
        ids = checked_ids(organization_ids)
        # Each answer is copied, and copying many would hold up the loop.
        cached = self._client._cached_batch(ids) if len(ids) <= _MOST_ON_THE_LOOP else None
        return cached or await self._gates.run(lambda: self._client.get_many(ids))

    async def require(self, organization_id: str, feature: str) -> Answer:
        """Return the answer if it allows the feature.

        Raises NotEntitled if it does not, or UnknownFeature if no plan or add-on has the feature.
        """
        if answer := self._client._cached_answer(organization_id):
            if answer.allows(feature):
                return answer
            is_final = not self._client._is_due_for_a_recheck(organization_id, feature)
            if is_final and (catalog := self._client._cached_catalog()):
                raise refusal(answer, feature, catalog)
        return await self._gates.run(lambda: self._client.require(organization_id, feature))

    async def catalog(self) -> CatalogAnswer:
        """Return the plans in order, the add-ons and the quotas. They are cached like an answer."""
        return self._client._cached_catalog() or await self._gates.run(self._client.catalog)

    async def invalidate(self, organization_id: str) -> None:
        """Forget the cached answer, for instance on an `entitlement.changed` event."""
        self._client.invalidate(organization_id)

    async def claim(
        self, organization_id: str, name: str, key: str, expires_at: datetime | None = None
    ) -> Decision:
        """Take one of a limit, such as a seat, for `key`. A key that is held stays allowed.

        It goes through `claiming`, so it is undone if it is cancelled or its answer is lost.
        """
        try:
            async with self.claiming(organization_id, name, key, expires_at) as decision:
                return decision
        except LimitReached as refused:
            return Decision(allowed=False, key=key, **usage(refused.used, refused.limit))
