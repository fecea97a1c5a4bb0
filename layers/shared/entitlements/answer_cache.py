"""The client's cache: fresh answers, old ones during an outage, and one call for many misses."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from entitlements.answer_store import (
    RECHECK_AFTER_SECONDS,
    RETRY_AFTER_SECONDS,
    Answers,
    AnswerStore,
    halves,
    is_young,
)
from entitlements.core.answers import Answer, CatalogAnswer
from entitlements.errors import ServiceUnavailable

Fetch = Callable[[list[str]], Answers]
Reply = TypeVar("Reply")


class Moment(NamedTuple):
    number: int  # orders moments even if the clock has not moved between them
    seconds: float


@dataclass(eq=False)
class _Call:
    """A read or a change that is under way. Other threads can wait for a read, and share it."""

    ids: set[str]
    asked_at: float
    is_a_read: bool
    outdated: set[str] = field(default_factory=set)  # these may have changed since it began
    overtaken: set[str] = field(default_factory=set)  # a later call has answered for these
    answers: dict[str, Answer | None] = field(default_factory=dict)  # None for an unknown id
    has_failed: bool = False  # for any of its ids
    error: BaseException | None = None
    has_ended: threading.Event = field(default_factory=threading.Event)


def copy_of(answer: Answer) -> Answer:
    """Copy an answer. It is frozen, but a caller could still change its lists and dictionaries."""
    return answer.model_copy(deep=True)


class AnswerCache:
    """A thread-safe cache. `fresh` returns a copy, and the caller copies any other result.

    A read can fail because of one organization's data. So the whole service counts as down only
    after an empty batch has failed too. Until then, each organization is still read.
    """

    def __init__(self, ttl: float, stale_for: float, max_size: int) -> None:
        self._ttl, self._stale_for = ttl, stale_for
        self._store = AnswerStore(ttl, stale_for, max_size)
        self._under_way: list[_Call] = []  # in the order in which they began
        self._lock = threading.RLock()
        self._numbers = itertools.count()
        self._last_write = self.now()
        self._last_read_failed = False
        self._down_until = 0.0
        self._catalog: tuple[float, CatalogAnswer] | None = None  # with when it was asked for
        self._catalog_call: Future[CatalogAnswer] | None = None
        self._catalog_retry_at = 0.0

    def fresh(self, id: str, max_age: float = math.inf) -> Answer | None:
        with self._lock:
            answer = self._store.fresh(id, max_age)
        return copy_of(answer) if answer else None

    def is_due_for_a_recheck(self, id: str, feature: str) -> bool:
        """Whether a fresh answer lacks the feature, and it could have been bought since."""
        with self._lock:
            answer = self._store.fresh(id)
            if answer is None or answer.allows(feature) or time.monotonic() < self._down_until:
                return False
            return self._store.is_due_for_a_recheck(id)

    def recheck(self, id: str, fetch: Fetch) -> Answer | None:
        """Read a cached answer again. If that fails, return it even if it has expired meanwhile."""
        with self._lock:
            answer = self._store.fresh(id)
        with suppress(ServiceUnavailable):
            if answer and not self._is_down(fetch):
                return self.get_many([id], fetch, RECHECK_AFTER_SECONDS).get(id)
        return answer

    def get_many(self, ids: list[str], fetch: Fetch, max_age: float = math.inf) -> Answers:
        """Return the answers of the known ids.

        An id that another thread is fetching is not asked for again.
        """
        with self._lock:
            found = {id: answer for id in ids if (answer := self._store.fresh(id, max_age))}
            calls = {id: self._read_to_share(id, max_age) for id in ids if id not in found}
            needed = [id for id, call in calls.items() if call is None]
            own = self._begin(needed, is_a_read=True) if needed else None
        if own:
            found |= self._read(own, needed, fetch, max_age)
        for call in set(filter(None, calls.values())):
            found |= self._share(call, [id for id in calls if calls[id] is call], fetch, max_age)
        return found

    def change(
        self, id: str, send: Callable[[], Reply], answer_in: Callable[[Reply], Answer]
    ) -> Reply:
        """Send a change, and cache its answer.

        If the call fails, the cached answer is invalidated, because the change may have been made
        and only its reply lost.
        """
        call, answer = self._begin([id], is_a_read=False), None
        try:
            reply = send()
            answer = answer_in(reply)
        finally:
            with self._lock:
                # If another answer has come in the meantime, either could be the newer one.
                is_newest = id not in call.outdated and id not in call.overtaken
                self.invalidate(id)
                if answer:
                    self._keep(call, id, answer, is_outdated=not is_newest)
                self._end(call)
        return reply

    def put_changed(self, answer: Answer, asked_at: Moment) -> None:
        """Cache the answer of a change. If anything was cached since `asked_at`, it is read again.

        This is kept for programs written against version 0.1.0. The client uses `change`.
        """
        with self._lock:
            is_outdated = asked_at < self._last_write
            self.invalidate(answer.organization_id)
            self._store.put(
                answer.organization_id, answer, asked_at.seconds, is_outdated=is_outdated
            )

    def now(self) -> Moment:
        return Moment(next(self._numbers), time.monotonic())

    def invalidate(self, id: str) -> None:
        with self._lock:
            self._store.invalidate(id)
            self._last_write = self.now()
            for call in self._under_way:  # it may have been answered before the change
                call.outdated |= call.ids & {id}

    def fresh_catalog(self) -> CatalogAnswer | None:
        cached = self._catalog
        return cached[1] if cached and time.monotonic() - cached[0] < self._ttl else None

    def catalog(self, fetch: Callable[[], CatalogAnswer]) -> CatalogAnswer:
        with self._lock:
            running, own = self._catalog_call, Future[CatalogAnswer]()
            self._catalog_call = running or own
        if running:
            return running.result()
        try:
            own.set_result(self._fresh_or_stale_catalog(fetch))
        except BaseException as error:
            own.set_exception(error)
        self._catalog_call = None
        return own.result()

    # ---- Asking the service

    def _read(self, call: _Call, ids: list[str], fetch: Fetch, max_age: float) -> Answers:
        try:
            return self._fresh_or_stale(call, ids, fetch, max_age)
        except BaseException as error:
            call.error = error
            raise
        finally:
            self._end(call)

    def _fresh_or_stale(self, call: _Call, ids: list[str], fetch: Fetch, max_age: float) -> Answers:
        """Read the ids. A stale answer is served without a read only if that is known to fail."""
        if len(self._fallbacks(ids, max_age, unasked=True)) == len(ids):
            with self._lock:
                is_any_due = not all(map(self._store.has_just_failed, ids))
            # Look the stale answers up again afterwards, because `_is_down` can take seconds.
            is_down = is_any_due and self._is_down(fetch)
            if is_down and len(old := self._fallbacks(ids, max_age)) == len(ids):
                return old
        with self._lock:
            old = self._fallbacks(ids, max_age, unasked=True)
            found = {id: old[id] for id in old if self._store.has_just_failed(id)}
            batches = self._store.batches([id for id in ids if id not in found])
        for batch in batches:
            found |= self._ask(call, batch, fetch, max_age)
        return found

    def _ask(self, call: _Call, ids: list[str], fetch: Fetch, max_age: float) -> Answers:
        gives_up = call.has_failed and not self._may_go_on(call, fetch)
        if gives_up and len(old := self._fallbacks(ids, max_age, unasked=True)) == len(ids):
            return old
        try:
            found = fetch(ids)
        except ServiceUnavailable:
            with self._lock:
                call.has_failed = self._last_read_failed = True
                self._store.note_failure(ids)
            if len(ids) > 1 and self._fallbacks(ids, max_age) and self._may_go_on(call, fetch):
                first, second = (self._ask(call, half, fetch, max_age) for half in halves(ids))
                return first | second
            if len(old := self._fallbacks(ids, max_age)) < len(ids):
                raise  # a partial result would make the other ids look unregistered
            return old
        with self._lock:
            self._last_read_failed, self._down_until = False, 0.0
            for id in ids:
                self._keep(call, id, found.get(id), is_outdated=id in call.outdated)
        return found

    def _may_go_on(self, call: _Call, fetch: Fetch) -> bool:
        """Whether to read more after a failure. If it took long, the next call reads the rest."""
        has_time = time.monotonic() < call.asked_at + RETRY_AFTER_SECONDS
        return has_time and not self._is_down(fetch)

    def _fallbacks(self, ids: Iterable[str], max_age: float, *, unasked: bool = False) -> Answers:
        with self._lock:
            return self._store.fallbacks(ids, max_age, unasked=unasked)

    def _is_down(self, fetch: Fetch) -> bool:
        """Whether the whole service is down.

        After a failed read, it sends an empty batch to find out.
        """
        if self._last_read_failed and time.monotonic() >= self._down_until:
            try:
                fetch([])
                self._last_read_failed = False
            except ServiceUnavailable:
                self._down_until = time.monotonic() + RETRY_AFTER_SECONDS
        return time.monotonic() < self._down_until

    def _keep(self, call: _Call, id: str, answer: Answer | None, *, is_outdated: bool) -> None:
        call.answers[id], self._last_write = answer, self.now()
        for earlier in self._under_way[: self._under_way.index(call)]:
            earlier.overtaken |= earlier.ids & {id}
        if id not in call.overtaken:
            self._store.put(id, answer, call.asked_at, is_outdated=is_outdated)

    def _fresh_or_stale_catalog(self, fetch: Callable[[], CatalogAnswer]) -> CatalogAnswer:
        now, cached = time.monotonic(), self._catalog

        def is_servable() -> bool:
            return cached is not None and time.monotonic() - cached[0] < self._ttl + self._stale_for

        is_failing = now < max(self._catalog_retry_at, self._down_until)
        if cached is None or not (self.fresh_catalog() or (is_servable() and is_failing)):
            try:
                cached = self._catalog = now, fetch()
            except ServiceUnavailable:
                self._catalog_retry_at = time.monotonic() + RETRY_AFTER_SECONDS
                if cached is None or not is_servable():
                    raise
        return cached[1]

    # ---- Calls that overlap

    def _begin(self, ids: list[str], *, is_a_read: bool) -> _Call:
        with self._lock:
            self._under_way.append(call := _Call(set(ids), time.monotonic(), is_a_read))
        return call

    def _end(self, call: _Call) -> None:
        with self._lock:
            self._under_way.remove(call)
        call.has_ended.set()

    def _read_to_share(self, id: str, max_age: float) -> _Call | None:
        for call in reversed(self._under_way):
            is_current = call.is_a_read and id in call.ids and id not in call.outdated
            if is_current and is_young(call.asked_at, self._ttl, max_age):
                return call
        return None

    def _share(self, call: _Call, ids: list[str], fetch: Fetch, max_age: float) -> Answers:
        """Wait for another thread's read.

        Read again if that may have failed because of other ids.
        """
        call.has_ended.wait()
        found = {id: answer for id in ids if (answer := call.answers.get(id))}
        left = [id for id in ids if id not in call.answers]
        if not left:
            return found
        has_a_fallback = len(self._fallbacks(left, max_age)) == len(left)
        if (
            isinstance(call.error, ServiceUnavailable)
            and len(ids) == len(call.ids)
            and not has_a_fallback
        ):
            raise copy(call.error) from call.error
        return found | self._read(self._begin(left, is_a_read=True), left, fetch, max_age)
