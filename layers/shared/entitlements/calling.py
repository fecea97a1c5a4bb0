"""The base of the client, which the optional parts add their methods to."""

from abc import ABC, abstractmethod
from typing import Any

from entitlements.core.answers import Answer
from entitlements.core.model import Shape


class Caller(ABC):
    @abstractmethod
    def _call(self, function: str, request: dict[str, Any], shape: type[Shape]) -> Shape:
        """Send a request to one of the service's functions."""

    @abstractmethod
    def _change(self, function: str, request: dict[str, Any]) -> Answer:
        """The same, for a request that can change the cached answer."""
