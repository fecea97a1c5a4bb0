"""The environment. Each setting is read when first needed, so a function needs only its own."""

from collections.abc import Mapping
from pathlib import Path

from entitlements.errors import ConfigurationError


class Settings:
    def __init__(self, environ: Mapping[str, str]) -> None:
        self._environ = environ

    def get(self, name: str) -> str | None:
        """A blank value counts as none."""
        return self._environ.get(name, "").strip() or None

    def require(self, name: str) -> str:
        value = self.get(name)
        if value is None:
            raise ConfigurationError(f"{name} is not set.")
        return value

    @property
    def livemode(self) -> bool | None:
        mode = self._one_of("STRIPE_LIVEMODE", "true", "false")
        return None if mode is None else mode == "true"

    @property
    def ignores_unknown_customers(self) -> bool:
        return self._one_of("UNKNOWN_CUSTOMERS", "fail", "ignore") == "ignore"

    @property
    def event_bus(self) -> str | None:
        return self.get("EVENT_BUS_NAME")

    @property
    def catalog_path(self) -> Path:
        return Path(self.get("CATALOG_PATH") or Path(__file__).with_name("catalog.toml"))

    def _one_of(self, name: str, first: str, second: str) -> str | None:
        value = self.get(name)
        if value is not None and value.lower() not in (first, second):
            raise ConfigurationError(f"{name} must be `{first}` or `{second}`.")
        return value and value.lower()
