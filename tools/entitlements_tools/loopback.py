"""Serving a WSGI application on 127.0.0.1, from a thread."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from flask import Flask
from werkzeug.serving import WSGIRequestHandler, make_server

from entitlements_tools.errors import ToolError

HOST = "127.0.0.1"


class _Handler(WSGIRequestHandler):
    def send_response(self, code: int, message: str | None = None) -> None:
        """With no access log, and no Date of its own: the simulator sends Stripe's."""
        self.send_response_only(code, message)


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
    with listener:
        port = listener.getsockname()[1]
        server = make_server(
            HOST, port, app, threaded=True, request_handler=_Handler, fd=listener.fileno()
        )
        thread = threading.Thread(target=server.serve_forever, args=[0.02], daemon=True)
        thread.start()
        try:
            yield f"http://{HOST}:{port}"
        finally:
            server.shutdown()
            thread.join()
