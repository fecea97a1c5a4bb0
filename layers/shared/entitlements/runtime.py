"""What a function keeps between invocations. Each part is made on first use."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from entitlements.core.catalog import Catalog
from entitlements.errors import EntitlementsError
from entitlements.secrets import Secrets
from entitlements.settings import Settings, read_catalog
from entitlements.storage.database import Database
from entitlements.storage.shares import Share, divide

# Telemetry is imported on first use: a read that succeeds has nothing to log.
if TYPE_CHECKING:
    from entitlements.telemetry import Metrics

# The admin function sends this to the others each night. They answer it without doing anything.
WAKE_UP = {"wake_up": True}


class Runtime:
    def __init__(self, *, only_reads: bool = False, prepares_statements: bool = False) -> None:
        """Either argument allows prepared statements. They suit a function with few rollbacks."""
        self.settings = Settings(os.environ)
        self.clock: Callable[[], float] = time.time  # a simulation sets its own
        self._prepares_statements = only_reads or prepares_statements

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Wrap each call of a function, to report a failure and release the connection."""
        started_at = time.time()
        try:
            yield
        except Exception as error:
            self.report(error)
            if isinstance(error, EntitlementsError) and error.is_a_refusal:
                # Lambda counts a refusal as an error, dated at the call's start. The FunctionErrors
                # alarm subtracts this metric, so it needs the same date.
                self.metrics.emit(RefusedCalls=1, at=started_at)
            raise
        finally:
            if "db" in vars(self):  # the cached property has been used
                self.db.end_call()

    def report(self, error: Exception, **fields: Any) -> None:
        from entitlements.telemetry import log_failure

        log_failure(error, **fields)
        self.metrics.count(EntitlementsError.around(error).code)

    @cached_property
    def secrets(self) -> Secrets:
        return Secrets(self.settings)

    @cached_property
    def db(self) -> Database:
        prepare = self._prepares_statements and self.settings.database_prepare
        return Database(
            self.secrets.database,
            schema=self.settings.database_schema,
            prepare=prepare,
            share=_share(self.settings),
        )

    @cached_property
    def metrics(self) -> "Metrics":
        from entitlements.telemetry import Metrics

        return Metrics(self.settings)

    @cached_property
    def catalog(self) -> Catalog:
        return read_catalog(self.settings.catalog_path)


def _share(settings: Settings) -> Share | None:
    """Return the function's share of the connections.

    Return None if there is no limit, or if the function has a role of its own, on which Postgres
    enforces it.
    """
    purpose, purposes = settings.get("DATABASE_SHARE"), settings.database_shared_by
    if purpose is None or purpose not in purposes or not settings.database_connections:
        return None
    limit = divide(settings.database_connections, purposes)[purpose]
    return Share(f"entitlements {settings.database_schema} {purpose}", limit)
