"""A psycopg connection on which no wait is endless."""

from typing import Any, TypeVar

import psycopg
from psycopg import errors, generators, pq
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import dict_row

from entitlements.errors import ConfigurationError

Row = dict[str, Any]
T = TypeVar("T")

CONNECT_SECONDS = 3


class Connection(psycopg.Connection[Row]):
    answer_seconds: float
    _cursor: psycopg.Cursor[Row]  # kept, because one that repeats a query keeps its adapters

    @classmethod
    def open(cls, conninfo: str, *, prepare: bool, answer_seconds: float) -> "Connection":
        try:
            options: Row = {"connect_timeout": CONNECT_SECONDS, **conninfo_to_dict(conninfo)}
        except psycopg.ProgrammingError:  # its message would quote the password
            raise ConfigurationError("DATABASE_URL is not a Postgres URL.") from None
        options["client_encoding"] = "UTF8"
        connection = cls.connect(
            autocommit=True,
            row_factory=dict_row,
            prepare_threshold=0 if prepare else None,
            **options,
        )
        connection.answer_seconds = answer_seconds
        connection._cursor = connection.cursor()
        return connection

    def wait(self, gen: PQGen[T], interval: float = 0.1, timeout: float | None = None) -> T:
        try:
            return super().wait(gen, interval, timeout or self.answer_seconds)
        except errors._WaitTimeout:
            self.close()  # an answer may still come, and would be taken for the next one
            raise

    def rows(self, query: str, params: Row) -> list[Row]:
        self._cursor.execute(query, params or None)
        return [] if self._cursor.rownumber is None else self._cursor.fetchall()

    def quoted(self, value: str | int | None) -> str:
        """As a SQL literal, escaped by libpq."""
        if value is None:
            return "NULL"
        return pq.Escaping(self.pgconn).escape_literal(str(value).encode()).decode()

    def run(self, statements: str) -> str | None:
        """Send several statements as one message. Returns the value that one of them selects.

        A cursor could do this too, but two of its calls cost a tenth of the whole webhook.
        """
        self.pgconn.send_query(statements.encode())
        value = None
        for result in self.wait(generators.execute(self.pgconn)):
            if result.status == pq.ExecStatus.FATAL_ERROR:
                raise errors.error_from_result(result)
            if result.ntuples:
                value = result.get_value(0, 0)
        return None if value is None else value.decode()
