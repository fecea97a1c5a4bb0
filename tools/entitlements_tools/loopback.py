"""Serving a WSGI application on 127.0.0.1, from a thread."""

import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from werkzeug.serving import WSGIRequestHandler, make_server

from entitlements_tools.errors import ToolError

HOST = "127.0.0.1"


class _Handler(WSGIRequestHandler):
    def send_response(self, code: int, message: str | None = None) -> None:
        """Send the status line without logging it or adding a Date header.

        The simulator sets that header itself, from the simulated Stripe's clock.
        """
        self.send_response_only(code, message)


def free_port(preferred: int = 0) -> int:
    """Return the preferred port if nothing listens on it, and otherwise any free one."""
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


def lazily(make: Callable[[], WSGIApplication]) -> WSGIApplication:
    """Return an application that calls `make` at its first request, and then forwards to it.

    This saves start-up time, because many local stacks never call their Stripe simulator.
    """
    made, lock = cache(make), threading.Lock()

    def app(environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        with lock:
            inner = made()
        return inner(environ, start)

    return app


@contextmanager
def serve(app: WSGIApplication, listener: socket.socket) -> Iterator[str]:
    """Serve `app` during the block and yield its base URL. Close `listener` at the end."""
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
