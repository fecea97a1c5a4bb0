"""Deliver the simulator's events to the webhook, at once or after a delay."""

import random
import threading
from collections.abc import Callable

from entitlements_tools.stripe_simulator.objects import Json


class Courier:
    def __init__(self) -> None:
        self.deliver: Callable[[Json], object] = lambda event: None
        self._waiting: dict[threading.Timer, list[Json]] = {}

    def send(self, events: list[Json], delay_seconds: float = 0) -> None:
        """Deliver the events in random order. Without a delay, return when all are answered."""
        timer = threading.Timer(delay_seconds, lambda: self._release(timer))
        timer.daemon = True
        self._waiting[timer] = random.sample(events, len(events))
        if delay_seconds:
            timer.start()
        else:
            self._release(timer)

    def release_all(self) -> None:
        """Deliver all delayed events now."""
        for timer in list(self._waiting):
            timer.cancel()
            self._release(timer)

    def _release(self, timer: threading.Timer) -> None:
        for event in self._waiting.pop(timer, []):
            self.deliver(event)
