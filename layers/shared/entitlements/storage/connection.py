"""A Postgres connection on which no wait is endless."""

import os
import select
import socket
import threading
import time
from contextlib import suppress
from typing import Any

import psycopg
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import dict_row

from entitlements.errors import ConfigurationError

Row = dict[str, Any]

CONNECT_SECONDS = 3


class Frequent(str):
    """A statement that runs on every request. It is prepared, where that is allowed."""


class NoAnswer(psycopg.OperationalError):
    """The server did not answer a statement in time. It may have run it."""


class Connection:
    """A connection with a time limit for each statement.

    psycopg has none, and the server's own limit is no help when the network or a proxy goes silent.
    So a thread shuts the socket down when an answer is overdue.
    """

    def __init__(
        self, conninfo: str, *, schema: str, prepare: bool | None, answer_seconds: float
    ) -> None:
        try:
            options: Row = {"connect_timeout": CONNECT_SECONDS, **conninfo_to_dict(conninfo)}
        except psycopg.ProgrammingError:  # its message would quote the password
            raise ConfigurationError("DATABASE_URL is not a Postgres URL.") from None
        options["client_encoding"] = "UTF8"
        self._connection = psycopg.connect(autocommit=True, row_factory=dict_row, **options)
        self._first_reported_read_only = self._reports_read_only()
        self._is_pooled: bool | None = None
        self._schema = sql.Identifier(schema).as_string()
        self._may_prepare = prepare
        self.has_prepared = False
        self._socket = socket.socket(fileno=os.dup(self._connection.fileno()))
        self._incoming = select.poll()
        self._incoming.register(self._socket, select.POLLIN)
        self._answer_seconds = answer_seconds
        self._deadline: float | None = None
        self._timed_out = False
        self._closing = threading.Event()
        self._watchdog = threading.Thread(target=self._watch, daemon=True)
        self._watchdog.start()

    @property
    def is_closed(self) -> bool:
        return self._connection.closed

    @property
    def has_become_read_only(self) -> bool:
        return self._reports_read_only() and not self._first_reported_read_only

    def began_read_only(self) -> bool:
        """Whether the server was read-only at login.

        It is asked again, because PgBouncer goes on reporting a standby after its promotion.
        """
        if not self._first_reported_read_only:
            return False
        return self.rows("SHOW transaction_read_only", {}) == [{"transaction_read_only": "on"}]

    def was_dropped(self) -> bool:
        """Whether the server has hung up. It sends nothing else between two statements."""
        return self.is_closed or bool(self._incoming.poll(0))

    def rows(self, query: str, params: Row) -> list[Row]:
        prepare = isinstance(query, Frequent) and self._prepares()
        self.has_prepared = self.has_prepared or prepare
        text = query.replace("{schema}", self._schema)
        self._deadline = time.monotonic() + self._answer_seconds
        try:
            cursor = self._connection.execute(text, params or None, prepare=prepare)
        except psycopg.OperationalError as error:
            if self._timed_out:
                raise NoAnswer(f"No answer came within {self._answer_seconds:g} s.") from error
            raise
        finally:
            self._deadline = None
        return [] if cursor.rownumber is None else cursor.fetchall()

    def password_verifier(self, user: str, password: str) -> str:
        login = (password.encode(), user.encode(), b"scram-sha-256")
        return self._connection.pgconn.encrypt_password(*login).decode()

    def close(self) -> None:
        self._closing.set()
        self._watchdog.join()
        self._socket.close()
        self._connection.close()

    def is_pooled(self) -> bool:
        """Whether there is a pooler. One gives itself away by making up the process id at login."""
        if self._is_pooled is None:
            (backend,) = self.rows("SELECT pg_backend_pid() AS pid", {})
            self._is_pooled = backend["pid"] != self._connection.info.backend_pid
        return self._is_pooled

    def _reports_read_only(self) -> bool:
        """Check two settings that Postgres reports at login, and again after each change."""
        status = self._connection.pgconn.parameter_status
        return b"on" in (status(b"in_hot_standby"), status(b"default_transaction_read_only"))

    def _prepares(self) -> bool:
        return not self.is_pooled() if self._may_prepare is None else self._may_prepare

    def _watch(self) -> None:
        # A statement that starts during a full sleep is not due before that sleep ends.
        seconds = self._answer_seconds
        while not self._closing.wait(seconds):
            deadline = self._deadline
            seconds = self._answer_seconds if deadline is None else deadline - time.monotonic()
            if seconds <= 0:
                self._timed_out = True
                with suppress(OSError):  # it may be broken already
                    self._socket.shutdown(socket.SHUT_RDWR)
                return
