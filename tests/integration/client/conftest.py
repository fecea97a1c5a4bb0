"""A clock for the cache, and a view of the calls that reach the read function."""

import time
from types import SimpleNamespace

import pytest

from entitlements import answer_cache


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    clock.date = time.time()
    fake = SimpleNamespace(monotonic=lambda: clock.now, time=lambda: clock.date)
    monkeypatch.setattr(answer_cache, "time", fake)
    return clock


@pytest.fixture
def reads(stack):
    """Counts calls of the read function. `reads.then(answer)` runs before each answer leaves."""
    real, reads = stack.functions["read"], SimpleNamespace(count=0, then=lambda answer: answer)

    def read(event):
        reads.count += 1
        return reads.then(real(event))

    read.stop = real.stop
    stack.functions["read"] = read
    return reads


@pytest.fixture
def database_down(sql):
    return lambda: sql("ALTER VIEW entitlement_answers RENAME TO away")
