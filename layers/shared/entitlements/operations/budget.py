"""The time that a long job may take, so that it can still answer before Lambda's timeout."""

import math
import time
from collections.abc import Callable

# A call to Stripe that times out and is retried takes about 75 s in all.
_RESERVE_SECONDS = 90


class Budget:
    def __init__(self, seconds_left: Callable[[], float], limit: float = math.inf) -> None:
        self._seconds_left = seconds_left
        self._reserve = min(_RESERVE_SECONDS, seconds_left() / 3)
        self._ends_at = time.monotonic() + limit

    def at_most(self, seconds: float) -> "Budget":
        return Budget(self._seconds_left, min(seconds, self._ends_at - time.monotonic()))

    @property
    def is_spent(self) -> bool:
        return self.is_running_out or time.monotonic() >= self._ends_at

    @property
    def is_running_out(self) -> bool:
        """Whether Lambda's own limit is near, whatever shorter limit the caller has set."""
        return self._seconds_left() <= self._reserve
