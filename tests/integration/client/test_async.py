"""AsyncClient: the client's methods as coroutines, which never block the loop."""

import asyncio
import inspect
import subprocess
import sys
import threading
from contextvars import ContextVar

import pytest

from entitlements.calling import MOST_CALLS_AT_ONCE
from entitlements.client import (
    AsyncClient,
    EntitlementNotFound,
    EntitlementsClient,
    InvalidRequest,
    LimitReached,
    NotEntitled,
    UnknownFeature,
)
from entitlements.testing import FakeClient
from tests.support.command import ROOT
from tests.support.forks import in_child
from tests.support.stripe_events import ORG, sub, updated

METHODS = [name for name in dir(EntitlementsClient) if name[0] != "_" and name != "over_http"]

TYPED_PROGRAM = """
from typing import assert_type

from entitlements.client import AsyncClient, Decision
from entitlements.testing import FakeClient

async def use() -> None:
    client = AsyncClient(FakeClient())
    assert_type(await client.consume("acme", "api_calls", amount=2), Decision)
    async with client.claiming("acme", "seats", key="ann") as decision:
        assert_type(decision, Decision)
    await client.consume("acme", "api_calls", amount="2")  # type: ignore[arg-type]
    await client.checkout("acme", "pro")  # type: ignore[call-arg]
    client.claiming("acme", "seats", 7)  # type: ignore[arg-type]
    client.status("acme")  # type: ignore[unused-coroutine]
"""


def without_a_loop(coroutine):
    """Run a coroutine that must not wait for anything, and return its result."""
    with pytest.raises(StopIteration) as end:
        coroutine.send(None)
    return end.value.value


@pytest.mark.parametrize("name", METHODS)
def test_each_method_of_the_client_has_an_async_counterpart(name):
    counterpart = getattr(AsyncClient, name)
    assert inspect.signature(counterpart) == inspect.signature(getattr(EntitlementsClient, name))
    assert inspect.iscoroutinefunction(counterpart) or name == "claiming"


def test_mypy_knows_the_arguments_and_the_results(tmp_path):
    """In strict mode, an ignored error that does not occur is itself an error."""
    (tmp_path / "program.py").write_text(TYPED_PROGRAM)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


def test_it_gives_the_answers_and_the_errors_of_the_client(connect):
    plain = connect()
    client = AsyncClient(plain)

    async def use():
        assert await client.get(ORG) == plain.get(ORG)
        assert await client.catalog() == plain.catalog()
        assert (await client.get_many(iter([ORG, "nobody"]))).missing == ["nobody"]
        assert (await client.register("org_2", stripe_customer_id="cus_2")).plan == "free"
        for key, is_allowed in (("first", True), ("second", False)):
            decision = await client.claim(ORG, "projects", key)
            assert (decision, decision.allowed) == (plain.claim(ORG, "projects", key), is_allowed)
        with pytest.raises(LimitReached):
            async with client.claiming(ORG, "projects", "second"):
                pytest.fail("the block ran")
        with pytest.raises(EntitlementNotFound):
            await client.require("nobody", "sso")
        for call in (client.get(7), client.get_many(ORG), client.claim(ORG, "nothing", "k")):
            with pytest.raises(InvalidRequest):
                await call

    asyncio.run(use())


def test_a_cached_answer_takes_no_thread_until_it_expires(stack, url, clock, reads):
    stack.deliver(updated(sub()))
    plain = EntitlementsClient(endpoint_url=url, ttl=10)
    client, answer, catalog = AsyncClient(plain), plain.get(ORG), plain.catalog()
    without_a_loop(client.catalog()).plans.clear()
    assert without_a_loop(client.catalog()) == catalog
    assert without_a_loop(client.get(ORG)) == answer
    assert without_a_loop(client.get_many([ORG, ORG])) == plain.get_many([ORG])
    assert without_a_loop(client.require(ORG, "export")) == answer
    with pytest.raises(NotEntitled, match="team"):
        without_a_loop(client.require(ORG, "sso"))
    assert reads.count == 2

    without_a_loop(client.invalidate(ORG))
    asyncio.run(client.get(ORG))
    clock.now += 10
    asyncio.run(client.get_many([ORG]))
    asyncio.run(client.catalog())
    assert reads.count == 5


def test_a_large_batch_is_copied_in_a_thread_even_if_it_is_cached(url, sql, reads):
    sql("INSERT INTO organizations SELECT 'n' || generate_series(1, 101)")
    plain, ids = EntitlementsClient(endpoint_url=url, ttl=600), [f"n{n}" for n in range(1, 102)]
    client, batch = AsyncClient(plain), plain.get_many(ids)
    assert len(without_a_loop(client.get_many(ids[1:])).entitlements) == 100
    with pytest.raises(RuntimeError, match="event loop"):
        without_a_loop(client.get_many(ids))
    assert (asyncio.run(client.get_many(ids)), reads.count) == (batch, 1)


def test_a_hanging_service_stalls_neither_the_loop_nor_its_threads_nor_cached_answers(url, reads):
    client = AsyncClient(EntitlementsClient(endpoint_url=url, ttl=600, timeout=60))
    recovered = threading.Event()

    async def use():
        await client.get(ORG)
        reads.then = lambda answer: recovered.wait(30) and answer
        hanging = asyncio.gather(*(client.catalog() for _ in range(MOST_CALLS_AT_ONCE + 1)))
        await asyncio.sleep(0)
        assert (await client.get(ORG)).plan == "free"
        await asyncio.to_thread(recovered.set)
        assert all(catalog.plans for catalog in await hanging)

    asyncio.run(use())


def test_it_keeps_the_ways_of_the_fake():
    fake = FakeClient()
    fake.set_plan("acme", "team")
    answer = asyncio.run(AsyncClient(fake).require("acme", "sso"))
    with pytest.raises(UnknownFeature):
        answer.allows("sos")


def test_a_subclass_is_called_with_the_context_of_the_task():
    trace = ContextVar("trace")

    class Traced(FakeClient):
        def status(self, organization_id):
            return trace.get()

    async def use():
        trace.set("trace_1")
        return await AsyncClient(Traced()).status("acme")

    assert asyncio.run(use()) == "trace_1"


def test_a_forked_child_has_threads_of_its_own():
    client = AsyncClient(FakeClient())
    asyncio.run(client.register("acme"))
    assert in_child(lambda: asyncio.run(client.get("acme")).plan) == "free"
