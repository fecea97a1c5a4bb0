"""Serving a WSGI application on 127.0.0.1, from a thread."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from flask import Flask
from werkzeug.serving import make_server

from entitlements_tools.errors import ToolError

HOST = "127.0.0.1"


def free_port(preferred: int = 0) -> int:
    """The preferred port if nothing listens on it, otherwise any free one."""
    with suppress(OSError, OverflowError), socket.create_server((HOST, preferred)) as probe:
        return int(probe.getsockname()[1])
    return free_port()


def listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise ToolError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another with --port."
        ) from None


@contextmanager
def serve(app: Flask, listener: socket.socket) -> Iterator[str]:
    """Yields the base URL, and closes `listener` at the end."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with listener:
        port = listener.getsockname()[1]
        server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
        thread = threading.Thread(target=server.serve_forever, args=[0.02], daemon=True)
        thread.start()
        try:
            yield f"http://{HOST}:{port}"
        finally:
            server.shutdown()
            thread.join()
