"""Where the functions' log lines go when they run in this process."""

import io
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from entitlements.telemetry import logger


class _Lines(io.StringIO):
    def __init__(self, receive: Callable[[dict[str, Any]], None]) -> None:
        super().__init__()
        self._receive = receive

    def write(self, line: str) -> int:
        self._receive(json.loads(line))
        return len(line)


@contextmanager
def logs_to(receive: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    handler = logger.registered_handler
    assert isinstance(handler, logging.StreamHandler)
    previous, handler.stream = handler.stream, _Lines(receive)
    try:
        yield
    finally:
        handler.stream = previous


@contextmanager
def without_metrics() -> Iterator[None]:
    """They are lines for CloudWatch to read, and noise in a terminal."""
    with mock.patch.dict(os.environ, POWERTOOLS_METRICS_DISABLED="true"):
        yield
