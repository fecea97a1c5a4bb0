"""Where the functions' log lines go when they run in this process."""

import io
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from entitlements.telemetry import logger

# Metrics are lines for CloudWatch to read, and noise in a terminal.
NO_METRICS = {"POWERTOOLS_METRICS_DISABLED": "true"}


class _Lines(io.StringIO):
    def __init__(self, receive: Callable[[dict[str, Any]], None]) -> None:
        super().__init__()
        self._receive = receive

    def write(self, line: str) -> int:
        self._receive(json.loads(line))
        return len(line)


@contextmanager
def logs_to(receive: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Pass each of the functions' log lines to `receive`, parsed, instead of printing it."""
    handler = logger.registered_handler
    assert isinstance(handler, logging.StreamHandler)
    previous, handler.stream = handler.stream, _Lines(receive)
    try:
        yield
    finally:
        handler.stream = previous
