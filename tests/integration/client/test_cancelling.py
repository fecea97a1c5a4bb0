"""A task that is cancelled at any moment of a claim leaves no claim behind."""

import asyncio
import subprocess
import sys
import threading

import anyio
import pytest

from entitlements import threads
from entitlements.client import AsyncClient, EntitlementsClient
from entitlements.invocation import Functions
from tests.support.pause import Pause
from tests.support.races import eventually
from tests.support.stripe_events import ORG

SEAT = (ORG, "seats", "ann")

EXIT_DURING_A_CLAIM = """
import asyncio, sys, threading
from entitlements.client import AsyncClient, EntitlementsClient

class Slow(EntitlementsClient):
    def _call(self, *arguments):
        started.set()
        loop_is_closed.wait()
        return super()._call(*arguments)

async def main():
    asyncio.create_task(AsyncClient(Slow(endpoint_url=sys.argv[1])).claim(*sys.argv[2:]))
    await asyncio.to_thread(started.wait)

started, loop_is_closed = threading.Event(), threading.Event()
asyncio.run(main())
loop_is_closed.set()
"""


class Watched:
    """The real transport. It can pause before an action, and it lists those that have ended."""

    def __init__(self, url):
        self.real = Functions("entitlements", 30, None, url)
        self.pauses, self.ended = {}, []

    def pause(self, action):
        return self.pauses.setdefault(action, Pause())

    def call(self, function, request):
        assert threading.current_thread() is not threading.main_thread(), "it blocks the loop"
        if pause := self.pauses.get(request["action"]):
            pause()
        answer = self.real.call(function, request)
        self.ended.append(request["action"])
        return answer


@pytest.fixture
def service(url):
    return Watched(url)


@pytest.fixture
def client(service):
    managers = []

    class Keeping(EntitlementsClient):
        def claiming(self, *arguments):
            """Keep each manager alive.

            A discarded one undoes its claim too, which would hide a bug.
            """
            managers.append(super().claiming(*arguments))
            return managers[-1]

    return AsyncClient(Keeping(transport=service))


@pytest.fixture
def seats(stack):
    return lambda: stack.usage("status", ORG)["usage"]["seats"]["used"]


async def hold_a_seat(client, inside=None):
    async with client.claiming(*SEAT):
        inside.set()
        await asyncio.Event().wait()


async def take_a_seat(client):
    await client.claim(*SEAT)


async def reached(pause):
    assert await asyncio.to_thread(pause.reached.wait, 30)


async def cancel(task):
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def test_a_block_that_ends_keeps_its_claim_and_one_that_raises_does_not(client, seats):
    async def use():
        with pytest.raises(ZeroDivisionError):
            async with client.claiming(*SEAT):
                raise ZeroDivisionError
        assert seats() == 0
        async with client.claiming(*SEAT) as decision:
            assert decision.used == 1

    asyncio.run(use())
    assert seats() == 1


@pytest.mark.parametrize("use", [hold_a_seat, take_a_seat])
@pytest.mark.parametrize("held_before", [0, 1])
def test_cancelling_during_the_claim_ends_the_task_at_once_and_undoes_only_that_claim(
    client, service, seats, url, use, held_before
):
    EntitlementsClient(endpoint_url=url).set_claims(ORG, "seats", ["ann"] * held_before)
    pause = service.pause("claim")

    async def main():
        task = asyncio.create_task(use(client))
        await reached(pause)
        await cancel(task)

    asyncio.run(main())
    assert service.ended == []
    pause.over.set()
    eventually(lambda: service.ended == ["claim", "release"])
    assert seats() == held_before


@pytest.mark.parametrize("turns", range(3))
def test_cancelling_while_the_answer_is_on_its_way_to_the_task(client, service, seats, turns):
    async def main():
        pause = service.pause("claim")
        task = asyncio.create_task(hold_a_seat(client, asyncio.Event()))
        await reached(pause)
        pause.over.set()
        eventually(lambda: service.ended)  # the loop stands still meanwhile
        for _ in range(turns):
            await asyncio.sleep(0)
        await cancel(task)

    asyncio.run(main())
    eventually(lambda: service.ended == ["claim", "release"])
    assert seats() == 0


def test_cancelling_in_the_block_waits_for_the_undo(client, seats):
    async def main():
        task = asyncio.create_task(hold_a_seat(client, inside := asyncio.Event()))
        await inside.wait()
        await cancel(task)
        assert seats() == 0

    asyncio.run(main())


@pytest.mark.parametrize("is_queued", [False, True], ids=["under way", "waiting for a thread"])
def test_cancelling_again_does_not_stop_the_undo(client, service, seats, monkeypatch, is_queued):
    monkeypatch.setattr(threads, "MOST_CALLS_AT_ONCE", 1)
    pause = service.pause("status" if is_queued else "release")

    async def main():
        task = asyncio.create_task(hold_a_seat(client, inside := asyncio.Event()))
        await inside.wait()
        other = asyncio.create_task(client.status(ORG))
        await asyncio.sleep(0)
        task.cancel()
        await reached(pause)
        await cancel(task)
        other.cancel()

    asyncio.run(main())
    assert seats() == 1
    pause.over.set()
    eventually(lambda: "release" in service.ended)
    assert seats() == 0


def test_a_claim_that_is_cancelled_while_it_waits_for_a_thread_is_never_sent(
    client, service, monkeypatch
):
    monkeypatch.setattr(threads, "MOST_CALLS_AT_ONCE", 1)
    pause = service.pause("status")

    async def main():
        other, task = map(asyncio.create_task, (client.status(ORG), take_a_seat(client)))
        await reached(pause)
        await cancel(task)
        pause.over.set()
        await asyncio.gather(other, client.status(ORG))

    asyncio.run(main())
    assert service.ended == ["status", "status"]


def test_an_anyio_scope_that_cancels_every_await_does_not_stop_the_undo(client, service, seats):
    async def main():
        with anyio.CancelScope() as scope:
            async with client.claiming(*SEAT):
                scope.cancel()
                await anyio.sleep_forever()
        assert scope.cancelled_caught

    anyio.run(main)
    eventually(lambda: service.ended == ["claim", "release"])
    assert seats() == 0


def test_a_process_that_exits_during_a_claim_undoes_it_first(front, seats):
    command = [sys.executable, "-c", EXIT_DURING_A_CLAIM, front.url, *SEAT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.stderr, len(front.requests), seats()) == ("", 2, 0)
