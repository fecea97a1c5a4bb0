"""What a forked process must not share with its parent: connections, locks and calls under way."""

import os
from collections.abc import Callable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class PerProcess(Generic[_Value]):
    """A value that each process makes for itself, when it first needs it.

    The values are keyed by process id, because a server that forks from C, as uWSGI does, may not
    run the hooks of `os.register_at_fork`. The parent's value is kept and never touched, because
    even discarding a pool of connections takes a lock, which a thread of the parent may have held.
    """

    def __init__(self, make: Callable[[], _Value]) -> None:
        self._make = make
        self._values: dict[int, _Value] = {}

    def get(self) -> _Value:
        """Return this process's value.

        There is no lock: two threads may each make a value, but both get the same one.
        """
        process = os.getpid()
        try:
            return self._values[process]
        except KeyError:
            return self._values.setdefault(process, self._make())
