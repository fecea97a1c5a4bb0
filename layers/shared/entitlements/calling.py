"""What the client's parts share: the transport's interface, retries and timeouts."""

import io
import random
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from typing import Any, Protocol

from entitlements.core.answers import Answer
from entitlements.core.model import Shape
from entitlements.errors import ServiceUnavailable

MOST_CALLS_AT_ONCE = 32  # the threads of an async client, and the connections that are kept open
LONGEST_PAUSE_SECONDS = 0.5  # before the second attempt, so that a throttled burst spreads out


class Transport(Protocol):
    def call(self, function: str, request: dict[str, Any]) -> Any:
        """Call one of the service's functions, and return its answer as JSON data, or raise."""


def needs_a_long_timeout(function: str, request: dict[str, Any]) -> bool:
    """Whether the client must wait until the function can no longer be working on the request.

    Billing is slow. And if a request to replace a customer were given up and still arrived, it
    could undo a later replacement.
    """
    return function == "billing" or (function == "register" and bool(request.get("replace")))


def in_two_attempts(attempt: Callable[[], Any], seconds: float) -> Any:
    """Make an attempt, and retry once after a transient failure.

    Each gets `seconds`, and the pause between them comes out of the first one's.
    """
    deadline = time.monotonic() + seconds
    try:
        return _within(seconds, attempt)
    except ServiceUnavailable as error:
        if not error.is_transient:
            raise
    time.sleep(random.uniform(0, min(LONGEST_PAUSE_SECONDS, max(deadline - time.monotonic(), 0))))
    return _within(seconds, attempt)


class ExpiringBody(io.BytesIO):
    """A request's body that cannot be sent once its attempt has been given up.

    Looking up a name or refreshing credentials can stall for minutes. A `release` that went out
    after that could undo a later `claim`. The body is read only once the connection is open, so
    that is when the deadline is checked.
    """

    def __init__(self, data: bytes, seconds: float) -> None:
        super().__init__(data)
        self._deadline = time.monotonic() + seconds

    def read(self, size: int | None = -1) -> bytes:
        if time.monotonic() > self._deadline:
            raise TimeoutError("The attempt has been given up.")
        return super().read(size)


def no_reply(message: str) -> ServiceUnavailable:
    """Return an error that `in_two_attempts` will retry."""
    error = ServiceUnavailable(message)
    error.is_transient = True
    return error


def _within(seconds: float, attempt: Callable[[], Any]) -> Any:
    """Run the attempt in a thread, and stop waiting for it after `seconds`.

    A socket's timeout is not enough. It starts again with every byte, and does not cover DNS.
    """
    outcome = Future[Any]()

    def run() -> None:
        try:
            outcome.set_result(attempt())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=[run], daemon=True)
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down, and starts no more threads
        return attempt()
    thread.join(seconds)
    if not outcome.done():
        raise no_reply(f"No reply came within the timeout of {seconds:g} s.")
    return outcome.result()


class Caller(ABC):
    """The base of the client. Each optional part adds its methods in a subclass."""

    @abstractmethod
    def _call(self, function: str, request: dict[str, Any], shape: type[Shape]) -> Shape:
        """Send a request to one of the service's functions."""

    @abstractmethod
    def _change(self, function: str, request: dict[str, Any]) -> Answer:
        """Send a request that can change the organization's answer, and cache the new one."""


def if_set(**arguments: Any) -> dict[str, Any]:
    """Leave out newer arguments that are not used, because an older service would refuse them."""
    return {name: value for name, value in arguments.items() if value not in (None, False)}
