"""Running the client's blocking calls in threads, for an asyncio task that may be cancelled."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, asynccontextmanager
from contextvars import copy_context
from functools import partial
from typing import TypeVar

from entitlements.calling import MOST_CALLS_AT_ONCE
from entitlements.per_process import PerProcess

_Result = TypeVar("_Result")


class Threads:
    """The threads in which the async client makes its calls.

    They are not the event loop's own, because a hanging service would take all of those. Python
    lets them finish their work before it exits, even if the loop has been closed.
    """

    def __init__(self) -> None:
        self._pool = PerProcess(lambda: ThreadPoolExecutor(MOST_CALLS_AT_ONCE, "entitlements"))

    async def run(self, call: Callable[[], _Result]) -> _Result:
        """Run a call in a thread.

        Cancelling drops a call that has not started, and lets any other finish.
        """
        return await asyncio.wrap_future(self._start(call))

    @asynccontextmanager
    async def entered(self, manager: AbstractContextManager[_Result]) -> AsyncIterator[_Result]:
        """Adapt a context manager that blocks on entry, and again to undo if the block raises.

        The undo is handed to a thread before anything is awaited, so no cancellation can stop it.
        """
        entering = self._start(manager.__enter__)

        def undo(error: BaseException) -> None:
            if entering.exception() is None:  # this waits until the entering has ended
                manager.__exit__(type(error), error, error.__traceback__)

        try:
            result = await asyncio.wrap_future(entering)
        except BaseException as error:
            # Do not await the undo, or a timeout would have to wait for a hanging service.
            if not entering.cancel():
                self._start(partial(undo, error))
            raise
        try:
            yield result
        except BaseException as error:
            await asyncio.shield(asyncio.wrap_future(self._start(partial(undo, error))))
            raise
        # An await here could be cancelled, and would then raise although nothing is undone.
        manager.__exit__(None, None, None)

    def _start(self, call: Callable[[], _Result]) -> Future[_Result]:
        """Submit the call with the task's context variables, which tracing relies on."""
        return self._pool.get().submit(copy_context().run, call)
