"""The database as the service uses it: one connection, kept between invocations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import psycopg
from psycopg import errors

from entitlements.errors import DatabaseError, DatabaseUnavailable
from entitlements.storage.connection import Connection, Row

T = TypeVar("T")

# Past the server's own limits, so this fires only when it or the way to it has gone silent.
ANSWER_SECONDS = 6.0
# RDS Proxy pins a session on a message of 16 KB. Escaping can double a value.
_LONGEST_INLINE = 7500

# The write path locks first and reads afterwards, which needs a new snapshot for each statement.
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED; "


class Database:
    def __init__(
        self,
        locate: Callable[[bool], str],
        *,
        prepare: bool = False,
        answer_seconds: float = ANSWER_SECONDS,
    ) -> None:
        """`locate(fresh)` gives the connection string; `fresh` asks it to skip its cache.

        `prepare` is only for callers that open no transaction: after a rollback psycopg sends
        DEALLOCATE ALL, which makes RDS Proxy pin the session.
        """
        self._locate = locate
        self._prepare = prepare
        self._answer_seconds = answer_seconds
        self._connection: Connection | None = None
        self._begin_is_due = False
        self._in_transaction = False

    @property
    def is_connected(self) -> bool:
        return self._connection is not None and not self._connection.closed

    def rows(self, query: str, **params: Any) -> list[Row]:
        if self._begin_is_due:
            self.call("")
        return self._attempt(lambda connection: connection.rows(query, params))

    def row(self, query: str, **params: Any) -> Row | None:
        rows = self.rows(query, **params)
        return rows[0] if rows else None

    def value(self, query: str, **params: Any) -> Any:
        """The first column of the first row, or None."""
        row = self.row(query, **params)
        return next(iter(row.values())) if row else None

    def call(
        self, query: str, *, then_commit: bool = False, **params: str | int | None
    ) -> str | None:
        """Select one text value. A BEGIN that is due, and a COMMIT, go in the same message."""
        if sum(len(str(value).encode()) for value in params.values()) > _LONGEST_INLINE:
            return self.value(query, **params)  # type: ignore[no-any-return]

        def send(connection: Connection) -> str | None:
            text = query % {name: connection.quoted(value) for name, value in params.items()}
            begin, commit = _BEGIN if self._begin_is_due else "", "; COMMIT" if then_commit else ""
            return connection.run(begin + text + commit)

        answer = self._attempt(send)
        if self._begin_is_due:
            self._begin_is_due, self._in_transaction = False, True
        return answer

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._begin_is_due = True
        try:
            yield
            if self._in_transaction:  # psycopg sends nothing if `call` has committed
                self._attempt(lambda connection: connection.commit())
        except BaseException:
            if self._connection:
                with suppress(psycopg.OperationalError):  # a lost connection has rolled back
                    self._connection.rollback()
            raise
        finally:
            self._begin_is_due = self._in_transaction = False

    def password_verifier(self, user: str, password: str) -> str:
        """What to give Postgres instead of a password, which could end up in its log."""
        login = (password.encode(), user.encode(), b"scram-sha-256")
        return self._attempt(lambda connection: connection.pgconn.encrypt_password(*login)).decode()

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _attempt(self, send: Callable[[Connection], T]) -> T:
        try:
            if self._connection:
                try:
                    return send(self._connection)
                except psycopg.Error:
                    # One that died while we slept held no work of ours: replace it, once.
                    if self._in_transaction or self.is_connected:
                        raise
            self.close()
            self._connection = self._connect()
            return send(self._connection)
        except psycopg.Error as error:
            raise _translated(error) from error

    def _connect(self) -> Connection:
        options: Row = {"prepare": self._prepare, "answer_seconds": self._answer_seconds}
        conninfo = self._locate(False)
        try:
            return Connection.open(conninfo, **options)
        except psycopg.OperationalError:
            # libpq gives no code for a refused login, so look for a rotated password in any case.
            fresh = self._locate(True)
            if fresh == conninfo:
                raise
            return Connection.open(fresh, **options)


def _translated(error: psycopg.Error) -> DatabaseError:
    """Postgres's own words may name hosts, users and values, so they stay in `__cause__`."""
    kind = type(error).__name__.lstrip("_")
    if isinstance(error, psycopg.OperationalError):
        return DatabaseUnavailable(f"The database did not answer ({kind}). Try again.")
    if isinstance(error, errors.UndefinedTable | errors.UndefinedFunction):
        return DatabaseError("The database's schema is behind the code. Run `migrate`.")
    if (error.diag.constraint_name or "").endswith("_plan_fkey"):
        return DatabaseError("The database's plans differ from the catalog's. Run `migrate`.")
    return DatabaseError(f"The database refused a statement ({kind}).")
