"""The database as the service uses it: one connection, kept between invocations."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import psycopg
from psycopg import errors

from entitlements.errors import (
    DatabaseError,
    DatabaseUnavailable,
    EntitlementNotFound,
    EntitlementsError,
)
from entitlements.storage.connection import Connection, NoAnswer, Row
from entitlements.storage.shares import Share, ShareFull, take_slot

# This is above the server's own limits, so it fires only if the server or the network is silent.
ANSWER_SECONDS = 6.0
# An instance that finds its function's share full retries. Most calls hold a slot for milliseconds.
WAIT_FOR_A_SLOT_SECONDS = 1.5
FIRST_PAUSE_SECONDS = 0.1  # it doubles, because each try costs the server a login

_MISSING = (
    errors.InvalidSchemaName,
    errors.UndefinedTable,
    errors.UndefinedColumn,
    errors.UndefinedFunction,
)
# These errors can come from a kept connection that is out of date. Switching a part off and on
# recreates its role, and the connection still has the old role. After a failover, it still leads to
# the old server.
_OF_AN_OLD_CONNECTION = (
    errors.InsufficientPrivilege,
    errors.UndefinedObject,
    errors.ReadOnlySqlTransaction,
)
# libpq gives no code for a failure to connect. These are the messages of Postgres, libpq and the
# poolers for the failures that a retry will not fix.
_REFUSALS = (
    "authentication failed",
    "wrong password",
    "tenant or user not found",
    "no pg_hba.conf entry",
    "not permitted to log in",
    "permission denied for database",
    "does not exist",
    "no such database",
    "certificate",
    "does not support ssl",
)
_FULL = "too many connections for role"


class WriteConflict(DatabaseUnavailable):
    """Someone else changed what a write was based on. Nothing was written."""


class Database:
    def __init__(
        self,
        locate: Callable[[bool], str],
        *,
        schema: str = "public",
        prepare: bool | None = False,
        answer_seconds: float = ANSWER_SECONDS,
        share: Share | None = None,
    ) -> None:
        """`locate(fresh)` gives the connection string; `fresh` asks it to skip its cache.

        `prepare` allows prepared statements, for callers that seldom roll a transaction back.
        None allows them unless there is a pooler in front of Postgres.
        """
        self.schema = schema
        self._locate = locate
        self._prepare = prepare
        self._answer_seconds = answer_seconds
        self._share = share
        self._connection: Connection | None = None
        self._may_keep = True
        self._in_transaction = False

    @property
    def is_connected(self) -> bool:
        return self._connection is not None and not self._connection.is_closed

    def rows(self, query: str, **params: Any) -> list[Row]:
        """Run a statement. One that may have taken effect is never sent twice."""
        kept = None if self._in_transaction else self._connection
        try:
            try:
                return self._connected().rows(query, params)
            except _OF_AN_OLD_CONNECTION:
                if kept is None or kept is not self._connection:
                    raise
                self.close()
                return self._connected().rows(query, params)
        except psycopg.Error as error:
            if isinstance(error, errors.ReadOnlySqlTransaction) and not self._in_transaction:
                self.close()
            raise _translated(error) from error

    def row(self, query: str, **params: Any) -> Row | None:
        rows = self.rows(query, **params)
        return rows[0] if rows else None

    def value(self, query: str, **params: Any) -> Any:
        """Return the first column of the first row, or None."""
        row = self.row(query, **params)
        return next(iter(row.values())) if row else None

    def read(self, query: str, **params: Any) -> list[Row]:
        """Run a statement that changes nothing, and repeat it once if the connection was old.

        A proxy or NAT gateway can forget an idle connection, and a failover can make its server
        read-only. Both show only at its next use.
        """
        idle = None if self._in_transaction else self._connection
        try:
            rows = self.rows(query, **params)
        except DatabaseUnavailable as error:
            it_broke = idle is not None and idle is self._connection and idle.is_closed
            if not it_broke or isinstance(error.__cause__, NoAnswer):
                raise
        else:
            if idle is None or idle is not self._connection or not idle.has_become_read_only:
                return rows
            self.close()
        return self.rows(query, **params)

    def wake(self) -> None:
        """Replace a kept connection that no longer works, ahead of work that cannot be repeated."""
        if self.is_connected:
            with suppress(DatabaseError):  # the work itself will say what is wrong
                self.read("SELECT")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        # Writers lock first and read afterwards, which needs a new snapshot for each statement.
        self.read("BEGIN ISOLATION LEVEL READ COMMITTED")
        self._in_transaction = True
        try:
            yield
            self.rows("COMMIT")
        except BaseException as error:
            self._roll_back()
            if isinstance(error.__cause__, _OF_AN_OLD_CONNECTION):
                self.close()
            raise
        finally:
            self._in_transaction = False

    def password_verifier(self, user: str, password: str) -> str:
        """Hash a password for Postgres, so that the password itself cannot end up in its log."""
        return self._connected().password_verifier(user, password)

    def end_call(self) -> None:
        """Close the connection, unless it is worth keeping for the function's next call.

        A connection to a read-only server is never kept, because in a failover the address soon
        leads to another server.
        """
        if not self._may_keep:
            self.close()

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _roll_back(self) -> None:
        if self._connection and self._connection.has_prepared:
            # psycopg follows a ROLLBACK with DEALLOCATE ALL, which makes RDS Proxy pin the session.
            self.close()
            return
        with suppress(DatabaseError):  # a lost connection has rolled back already
            self.rows("ROLLBACK")

    def _connected(self) -> Connection:
        """Return the kept connection. Outside a transaction, a dropped one is replaced."""
        if self._connection is None or (
            not self._in_transaction and self._connection.was_dropped()
        ):
            self.close()
            self._connection = self._connect_within_share()
        return self._connection

    def _connect_within_share(self) -> Connection:
        deadline, pause = time.monotonic() + WAIT_FOR_A_SLOT_SECONDS, FIRST_PAUSE_SECONDS
        while True:
            try:
                with ExitStack() as on_failure:
                    connection = on_failure.enter_context(closing(self._connect()))
                    is_early = take_slot(connection, self._share)
                    self._may_keep = is_early and not connection.began_read_only()
                    on_failure.pop_all()
                    return connection
            except ShareFull as error:
                if time.monotonic() >= deadline:
                    message = "This function has all its connections in use. Try again."
                    raise DatabaseUnavailable(message) from error.__cause__
            time.sleep(min(random.uniform(pause / 4, pause), max(deadline - time.monotonic(), 0)))
            pause = min(2 * pause, WAIT_FOR_A_SLOT_SECONDS / 3)

    def _connect(self) -> Connection:
        options: Row = {
            "schema": self.schema,
            "prepare": self._prepare,
            "answer_seconds": self._answer_seconds,
        }
        conninfo = self._locate(False)
        try:
            return Connection(conninfo, **options)
        except psycopg.OperationalError as error:
            if _FULL in str(error):
                raise ShareFull from error
            # libpq gives no code for a refused login, so look for a rotated password in any case.
            fresh = self._locate(True)
            if fresh == conninfo:
                raise
            return Connection(fresh, **options)


def is_refusal(error: BaseException | None) -> bool:
    """Whether a connection failed for its login, its database's name or its certificate."""
    if not isinstance(error, psycopg.OperationalError) or error.sqlstate:
        return False
    return any(words in str(error).lower() for words in _REFUSALS)


def _translated(error: psycopg.Error) -> EntitlementsError:
    """Turn a psycopg error into ours.

    Its message may name hosts, users and values, so it stays in `__cause__`.
    """
    kind = type(error).__name__
    if isinstance(error, errors.SerializationFailure):
        return WriteConflict("Another write came in between. Try again.")
    if isinstance(error, errors.DuplicatePreparedStatement | errors.InvalidSqlStatementName):
        return DatabaseError(
            "The pooler cannot keep prepared statements. Set DATABASE_PREPARE=false."
        )
    if isinstance(error, errors.ReadOnlySqlTransaction):
        return DatabaseUnavailable("The database is read-only, as during a failover. Try again.")
    if is_refusal(error):
        return DatabaseUnavailable("The login to the database failed. Check its settings.")
    if isinstance(error, psycopg.OperationalError):
        return DatabaseUnavailable(f"The database did not answer ({kind}). Try again.")
    if isinstance(error, _MISSING):
        return DatabaseError("The database's schema is behind the code. Run `migrate`.")
    if (error.diag.constraint_name or "").endswith("_plan_fkey"):
        return DatabaseError("The database's plans differ from the catalog's. Run `migrate`.")
    if isinstance(error, errors.ForeignKeyViolation) and "organization_id" in str(
        error.diag.constraint_name
    ):
        return EntitlementNotFound("The organization was removed during this call.")
    return DatabaseError(f"The database refused a statement ({kind}).")
