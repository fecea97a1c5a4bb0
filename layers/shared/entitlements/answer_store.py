"""The answers that the client has cached, and when each of them may be served."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

from cachetools import LRUCache

from entitlements.core.answers import Answer

# After a failed read, a stale answer is served for this long before the read is tried again.
RETRY_AFTER_SECONDS = 5.0
# A cached answer that is older than this is read again before a gate refuses.
RECHECK_AFTER_SECONDS = 1.0

Answers = dict[str, Answer]


@dataclass
class _Entry:
    answer: Answer
    asked_at: float
    is_outdated: bool = False  # it may have changed, so it serves only in an outage
    must_ask: bool = False  # no read has been tried since it became outdated
    retry_at: float = 0.0  # set when a read of this id alone has failed
    batch: int = 0  # after a failed read, only ids with the same number are read together


class AnswerStore:
    """The cached answers. This class is not thread-safe, so its caller holds a lock."""

    def __init__(self, ttl: float, stale_for: float, max_size: int) -> None:
        self._ttl, self._stale_for = ttl, stale_for
        self._entries: LRUCache[str, _Entry] = LRUCache(max_size)
        self._last_batch = 0

    def put(self, id: str, answer: Answer | None, asked_at: float, *, is_outdated: bool) -> None:
        if answer is None:
            self._entries.pop(id, None)
        else:
            self._entries[id] = _Entry(answer, asked_at, is_outdated, must_ask=is_outdated)

    def invalidate(self, id: str) -> None:
        if entry := self._entries.get(id):
            entry.is_outdated = entry.must_ask = True

    def fresh(self, id: str, max_age: float = math.inf) -> Answer | None:
        entry = self._entries.get(id)
        is_fresh = entry and not entry.is_outdated and self._serves(entry, 0, max_age)
        return entry.answer if entry and is_fresh else None

    def is_due_for_a_recheck(self, id: str) -> bool:
        entry = self._entries[id]
        return time.monotonic() > max(entry.asked_at + RECHECK_AFTER_SECONDS, entry.retry_at)

    def fallbacks(self, ids: Iterable[str], max_age: float, *, unasked: bool = False) -> Answers:
        """Return the stale answers that may be served while reads fail.

        With `unasked`, return only those that may be served without trying a read first.
        """
        return {
            id: entry.answer
            for id in (ids if self._stale_for else ())
            if (entry := self._entries.get(id))
            and self._serves(entry, self._stale_for, max_age)
            and not (unasked and entry.must_ask)
        }

    def has_just_failed(self, id: str) -> bool:
        entry = self._entries.get(id)
        return entry is not None and time.monotonic() < entry.retry_at

    def note_failure(self, ids: list[str]) -> None:
        """Split a failed batch in two, so that one broken answer cannot keep the others stale."""
        for half in halves(ids):
            self._last_batch += 1
            for entry in filter(None, map(self._entries.get, half)):
                entry.must_ask = False
                entry.batch = self._last_batch if self._stale_for else 0
                if len(ids) == 1:
                    entry.retry_at = time.monotonic() + RETRY_AFTER_SECONDS

    def batches(self, ids: list[str]) -> list[list[str]]:
        """Group the ids into the batches to read. Those that failed most recently come last."""
        numbers = {id: entry.batch if (entry := self._entries.get(id)) else 0 for id in ids}
        in_order = sorted(ids, key=numbers.__getitem__)
        return [list(batch) for _, batch in groupby(in_order, numbers.__getitem__)]

    def _serves(self, entry: _Entry, overtime: float, max_age: float) -> bool:
        valid_until = entry.answer.valid_until
        has_run_out = valid_until is not None and valid_until.timestamp() + overtime <= time.time()
        return not has_run_out and is_young(entry.asked_at, self._ttl + overtime, max_age)


def halves(ids: list[str]) -> tuple[list[str], list[str]]:
    return ids[: len(ids) // 2], ids[len(ids) // 2 :]


def is_young(asked_at: float, limit: float, max_age: float) -> bool:
    age = time.monotonic() - asked_at
    return age < limit and age <= max_age and max_age > 0
