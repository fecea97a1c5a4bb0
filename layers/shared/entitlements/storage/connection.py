"""A Postgres connection on which no wait is endless."""

import os
import select
import socket
import threading
import time
from contextlib import suppress
from typing import Any

import psycopg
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
    """psycopg has no time limit for a statement, and the server's own limit is no help when the
    network or a proxy goes silent. So a thread shuts the socket down when an answer is overdue."""

    def __init__(self, conninfo: str, *, prepare: bool, answer_seconds: float) -> None:
        try:
            options: Row = {"connect_timeout": CONNECT_SECONDS, **conninfo_to_dict(conninfo)}
        except psycopg.ProgrammingError:  # its message would quote the password
            raise ConfigurationError("DATABASE_URL is not a Postgres URL.") from None
        options["client_encoding"] = "UTF8"
        self._connection = psycopg.connect(autocommit=True, row_factory=dict_row, **options)
        self._prepare = prepare
        self._cursors: dict[Frequent, psycopg.Cursor[Row]] = {}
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

    def was_dropped(self) -> bool:
        """Whether the server has hung up. It sends nothing else between two statements."""
        return self.is_closed or bool(self._incoming.poll(0))

    def rows(self, query: str, params: Row) -> list[Row]:
        cursor, prepare = self._cursor_for(query), self._prepare and isinstance(query, Frequent)
        self._deadline = time.monotonic() + self._answer_seconds
        try:
            cursor.execute(query, params or None, prepare=prepare)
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

    def _cursor_for(self, query: str) -> psycopg.Cursor[Row]:
        """A cursor that repeats one statement keeps its adapters, which makes it quicker."""
        if not isinstance(query, Frequent):
            return self._connection.cursor()
        if query not in self._cursors:
            self._cursors[query] = self._connection.cursor()
        return self._cursors[query]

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
