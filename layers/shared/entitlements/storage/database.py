"""One connection, kept between invocations, on which no wait is endless."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import psycopg
from psycopg import errors
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import dict_row

from entitlements.errors import ConfigurationError, DatabaseError, DatabaseUnavailable

Row = dict[str, Any]
T = TypeVar("T")

CONNECT_SECONDS = 3
# Past the server's own 5 s, so this fires only when the server or the way to it has gone silent.
ANSWER_SECONDS = 6.0

# The write path locks first and reads afterwards, which needs a new snapshot for each statement.
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED; "


class _Connection(psycopg.Connection[Row]):
    answer_seconds = ANSWER_SECONDS

    def wait(self, gen: PQGen[T], interval: float = 0.1, timeout: float | None = None) -> T:
        try:
            return super().wait(gen, interval, timeout or self.answer_seconds)
        except errors._WaitTimeout:
            self.close()  # an answer may still come, and would be taken for the next one
            raise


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
        self._cursor: psycopg.Cursor[Row] | None = None
        self._begin_is_due = False
        self._in_transaction = False

    @property
    def is_connected(self) -> bool:
        return self._cursor is not None and not self._cursor.connection.closed

    def rows(self, query: str, **params: Any) -> list[Row]:
        try:
            cursor = self._execute(query, params)
            return cursor.fetchall() if cursor.rownumber is not None else []
        except psycopg.Error as error:
            raise _translated(error) from error

    def row(self, query: str, **params: Any) -> Row | None:
        rows = self.rows(query, **params)
        return rows[0] if rows else None

    def value(self, query: str, **params: Any) -> Any:
        """The first column of the first row, or None."""
        row = self.row(query, **params)
        return next(iter(row.values())) if row else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """BEGIN travels with the first statement, which must be a single, small one."""
        self._begin_is_due = True
        try:
            yield
            if self._in_transaction:
                self._commit()
        except BaseException:
            self._roll_back()
            raise
        finally:
            self._begin_is_due = self._in_transaction = False

    def password_verifier(self, user: str, password: str) -> str:
        """What to give Postgres instead of a password, which could end up in its log."""
        assert self._cursor
        pgconn = self._cursor.connection.pgconn
        return pgconn.encrypt_password(password.encode(), user.encode(), b"scram-sha-256").decode()

    def close(self) -> None:
        if self._cursor:
            self._cursor.connection.close()
            self._cursor = None

    def _execute(self, query: str, params: Row) -> psycopg.Cursor[Row]:
        if cursor := self._cursor:
            try:
                return self._send(cursor, query, params)
            except psycopg.Error:
                # A connection that died while we slept held no work of ours: replace it, once.
                if self._in_transaction or not cursor.connection.closed:
                    raise
        self.close()
        self._cursor = self._connect().cursor()
        return self._send(self._cursor, query, params)

    def _send(self, cursor: psycopg.Cursor[Row], query: str, params: Row) -> psycopg.Cursor[Row]:
        if not self._begin_is_due:
            return cursor.execute(query, params or None)
        # Two statements in one message take no server-side parameters, so psycopg quotes them.
        first = psycopg.ClientCursor(cursor.connection).execute(_BEGIN + query, params or None)
        first.nextset()
        self._begin_is_due, self._in_transaction = False, True
        return first

    def _commit(self) -> None:
        assert self._cursor
        try:
            self._cursor.connection.commit()
        except psycopg.Error as error:
            raise _translated(error) from error

    def _roll_back(self) -> None:
        if self._cursor:
            with suppress(psycopg.OperationalError):  # a lost connection has rolled back
                self._cursor.connection.rollback()

    def _connect(self) -> _Connection:
        conninfo = self._locate(False)
        try:
            return self._open(conninfo)
        except psycopg.OperationalError:
            # libpq gives no code for a refused login, so look for a rotated password in any case.
            fresh = self._locate(True)
            if fresh == conninfo:
                raise
            return self._open(fresh)

    def _open(self, conninfo: str) -> _Connection:
        try:
            options: Row = {"connect_timeout": CONNECT_SECONDS, **conninfo_to_dict(conninfo)}
        except psycopg.ProgrammingError:  # its message would quote the password
            raise ConfigurationError("DATABASE_URL is not a Postgres URL.") from None
        options["client_encoding"] = "UTF8"
        connection = _Connection.connect(
            autocommit=True,
            row_factory=dict_row,
            prepare_threshold=0 if self._prepare else None,
            **options,
        )
        connection.answer_seconds = self._answer_seconds
        return connection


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
