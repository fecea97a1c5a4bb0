"""The real Lambda functions, run in this process."""

import importlib.util
import json
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from entitlements.settings import Settings
from entitlements_tools.paths import FUNCTIONS


@dataclass
class Context:
    """The part of Lambda's context object that the functions use."""

    timeout_seconds: float = 300
    aws_request_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    started: float = field(default_factory=time.monotonic)

    def get_remaining_time_in_millis(self) -> int:
        return int((self.started + self.timeout_seconds - time.monotonic()) * 1000)


def load_function(name: str, environ: Mapping[str, str]) -> ModuleType:
    """Import a new instance of functions/<name>/app.py, with `environ` as its environment."""
    spec = importlib.util.spec_from_file_location(f"{name}_app", FUNCTIONS / name / "app.py")
    assert spec
    assert spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.runtime.settings = Settings(environ)
    return module


class LocalFunction:
    """A Lambda function that can be called in this process.

    As on Lambda, an instance serves one call at a time, and another starts when all are busy.
    """

    def __init__(
        self, name: str, environ: Mapping[str, str], clock: Callable[[], float] = time.time
    ) -> None:
        self._name = name
        self._environ = environ
        self._clock = clock
        self._idle: list[ModuleType] = []

    def __call__(self, event: Any, context: Context | None = None) -> Any:
        idle = self._idle
        try:
            instance = idle.pop()
        except IndexError:
            instance = load_function(self._name, self._environ)
            instance.runtime.clock = self._clock
        try:
            return json.loads(json.dumps(instance.lambda_handler(event, context or Context())))
        finally:
            idle.append(instance)
            if idle is not self._idle:  # `stop` was called during this call
                _close(idle)

    def stop(self) -> None:
        """Discard all instances and close their connections, so that the next call starts cold."""
        idle, self._idle = self._idle, []
        _close(idle)


def _close(instances: list[ModuleType]) -> None:
    with suppress(IndexError):  # raised once the list is empty, also by another thread
        while True:
            instances.pop().runtime.db.close()
