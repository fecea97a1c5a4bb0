"""The environment. Each setting is read when first needed, so a function needs only its own."""

import re
from collections.abc import Mapping
from pathlib import Path

from entitlements.core.catalog import Catalog, parse_catalog
from entitlements.errors import ConfigurationError


class Settings:
    def __init__(self, environ: Mapping[str, str]) -> None:
        self._environ = environ

    def get(self, name: str) -> str | None:
        """Return a variable, or None if it is unset or blank."""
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
    def serves_usage(self) -> bool:
        """Whether usage is on. API_SERVES_USAGE is the setting's older name, and still works."""
        names = ("USAGE_ENABLED", "API_SERVES_USAGE")
        return all(self._one_of(name, "true", "false") != "false" for name in names)

    @property
    def event_bus(self) -> str | None:
        return self.get("EVENT_BUS_NAME")

    @property
    def database_schema(self) -> str:
        name = self.get("DATABASE_SCHEMA") or "public"
        if not re.fullmatch(r"(?!pg_)[a-z_][a-z0-9_]{0,62}", name):
            raise ConfigurationError(
                "DATABASE_SCHEMA must be up to 63 lower-case letters, digits and underscores, "
                "and start with neither a digit nor `pg_`."
            )
        return name

    @property
    def database_prepare(self) -> bool | None:
        """Whether to prepare statements.

        None leaves that to the connection, which prepares them unless it finds a pooler.
        """
        value = self._one_of("DATABASE_PREPARE", "true", "false")
        return None if value is None else value == "true"

    @property
    def database_connections(self) -> int | None:
        value = self.get("DATABASE_CONNECTIONS")
        if value is not None and not value.isdecimal():
            raise ConfigurationError("DATABASE_CONNECTIONS must be a whole number.")
        return int(value) if value else None

    @property
    def database_shared_by(self) -> list[str]:
        """The functions that share the owner's login. It is empty if each has a role."""
        return (self.get("DATABASE_SHARED_BY") or "").split()

    @property
    def catalog_path(self) -> Path:
        return Path(self.get("CATALOG_PATH") or Path(__file__).with_name("catalog.toml"))

    def _one_of(self, name: str, first: str, second: str) -> str | None:
        value = self.get(name)
        if value is not None and value.lower() not in (first, second):
            raise ConfigurationError(f"{name} must be `{first}` or `{second}`.")
        return value and value.lower()


def read_catalog(path: Path) -> Catalog:
    try:
        return parse_catalog(path.read_bytes(), str(path))
    except OSError as error:
        advice = "Check the catalog's path, which CATALOG_PATH can set."
        raise ConfigurationError(f"{path}: {error.strerror}. {advice}") from None


def own_catalog_path(environ: Mapping[str, str]) -> Path:
    """Find the catalog on a developer's machine: CATALOG_PATH, ./catalog.toml, or the package's."""
    settings, here = Settings(environ), Path("catalog.toml")
    return here if here.exists() and not settings.get("CATALOG_PATH") else settings.catalog_path
