"""A TCP relay in front of Postgres, for watching and cutting its traffic, or for adding TLS."""

import select
import socket
import socketserver
import threading
from contextlib import ExitStack, contextmanager, suppress
from urllib.parse import urlsplit


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, database_url, tls):
        super().__init__(("127.0.0.1", 0), _Link)
        self.upstream = ("127.0.0.1", urlsplit(database_url).port)
        self.url = database_url.replace(f":{self.upstream[1]}/", f":{self.server_address[1]}/")
        self.tls = tls
        self.sent = []
        # This gets each answer from Postgres, and returns what to pass on, or None to hang up.
        self.on_answer = lambda data: data


class _Link(socketserver.BaseRequestHandler):
    def handle(self):
        client, relay = self.request, self.server
        with suppress(OSError), ExitStack() as cleanup:
            if relay.tls:
                client.recv(8)  # "may we use TLS?"
                client.sendall(b"S")
                client = cleanup.enter_context(relay.tls.wrap_socket(client, server_side=True))
            postgres = cleanup.enter_context(socket.create_connection(relay.upstream))
            for each in (client, postgres):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                source = select.select([client, postgres], [], [])[0][0]
                if not (data := source.recv(1 << 20)):
                    return
                if source is client:
                    relay.sent.append(data)
                    postgres.sendall(data)
                elif (answer := relay.on_answer(data)) is None:
                    return
                else:
                    client.sendall(answer)


@contextmanager
def relay_to(database_url, tls=None):
    with Relay(database_url, tls) as relay:
        threading.Thread(target=relay.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield relay
        finally:
            relay.shutdown()
